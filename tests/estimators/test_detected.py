"""A reading with limits and no other error, against least squares."""

import numpy as np
import statsmodels.api as sm

from tests.derivatives import assorted
from tests.helpers import assert_close, fit, refused

DATA = assorted(150).eval("lo = x < -1").eval("hi = x > 1.2")
DATA["v"] = DATA["x"].clip(-1, 1.2)
PART = " | censored(v, left=lo, right=hi) ~ X + N(0, 0)"


def test_rows_beyond_each_limit_are_predicted_with_their_own_mean_residual():
    own, side = fit("y ~ X + a" + PART, DATA, "moments"), DATA["hi"] * 1 - DATA["lo"]
    design = sm.add_constant(DATA[["v", "a"]])
    line = sm.OLS(DATA["y"][side == 0], design[side == 0]).fit().predict(design)
    assert_close(
        own.predict(), line + (DATA["y"] - line).groupby(side).transform("mean")
    )
    assert f"from the {np.sum(side == 0)} detected rows" in " ".join(
        str(own.summary()).split()
    )


def test_shift_of_a_count_is_on_the_links_scale():
    own = fit("count ~ X" + PART, DATA, "moments", family="poisson")
    assert_close(own.predict()[DATA["lo"]], DATA["count"][DATA["lo"]].mean())


def test_what_the_detected_rows_cannot_tell():
    own = fit("y ~ X" + PART, DATA[~DATA["hi"]], "moments")
    with refused("beyond this limit"):
        own.predict(DATA[DATA["hi"]])
    with refused("beyond its limit"):
        own.predict_latent()
    with refused("no standard errors"):
        own.get_prediction()
    with refused("cannot determine every coefficient"):
        fit("y ~ X + lo" + PART, DATA, "moments")
