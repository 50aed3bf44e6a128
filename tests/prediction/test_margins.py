"""Average marginal effects."""

import statsmodels.formula.api as smf

from tests.helpers import (
    EXACT,
    assert_close,
    fit,
    line,
    refused,
)


def test_marginal_effects_are_those_of_statsmodels():
    data = line().assign(high=lambda d: (d["y"] > 1) * 1)
    results = fit("high ~ X + a" + EXACT, data, family="binomial")
    theirs = smf.logit("high ~ W + a", data).fit(disp=0, cov_type="HC3").get_margeff()
    frame = results.get_margeff().summary_frame()
    assert_close(frame["dy/dx"], theirs.margeff, 1e-4)
    assert_close(frame["Std. Err."] / theirs.margeff_se, 1, 0.03)
    with refused("no derivative"):
        fit("y ~ X + I(a > 0)" + EXACT, data).get_margeff()
