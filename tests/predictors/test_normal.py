"""What moments, regression calibration and SIMEX share: sandwich and intervals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import meerr
from benchmarks.departures import draw
from tests.helpers import (
    coverage,
    jackknife,
    line,
    refused,
    rng,
)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("method", ["moments", "regression_calibration", "simex"])
def test_sandwich_carries_the_first_stage_as_the_jackknife_does(method, family):
    data = line(1200)
    data[["W", "W2"]] = rng(1).normal(data["x"], 0.7, (2, 1200)).T
    data["W2"] = data["W2"].where(data.index < 200)
    if family == "binomial":
        data["y"] = rng(2).binomial(1, special.expit(1.5 * data["x"]))

    def model(rows, **options):
        return meerr.eiv("y ~ X | W + W2 ~ X + N(0, s)", rows, family=family, **options)

    # The same groups serve as clusters, so the two estimates share their noise.
    results = model(data, cluster=np.arange(1200) % 15).fit(method, draws=100)
    expected = jackknife(
        lambda rows: model(rows).fit(method, draws=100).params["X"], data, 15
    )
    assert results.bse["X"] == pytest.approx(
        expected, rel=0.25 if method == "simex" else 0.12
    )


@pytest.mark.parametrize("method", ["moments", "regression_calibration", "simex"])
def test_intervals_cover_a_skewed_outcome(method):
    (data, formula), (new, _) = draw("B", rng()), draw("B", rng(1), n=5000)
    results = meerr.eiv(formula, data).fit(method, draws=10)
    for calibration in ("auto", "conformal"):
        intervals = results.predict_interval(new, 0.1, calibration=calibration)
        assert coverage(intervals, new["y"]) == pytest.approx(0.9, abs=0.03)
    if method != "moments":
        with refused("'empirical'"):
            results.calibrate(calibration="efficient")


def test_several_lines_predict_as_least_squares_on_the_readings():
    draw = np.random.default_rng(0)
    x = draw.normal(size=(2, 500))
    w, v = draw.normal(x, 0.5)
    data = pd.DataFrame({"y": draw.normal(x.sum(axis=0)), "w": w, "v": v})
    formula = "y ~ X + U | w ~ X + N(0, 0.5) | v ~ U + N(0, 0.5)"
    expected = smf.ols("y ~ w + v", data).fit().fittedvalues
    found = meerr.eiv(formula, data).fit("moments").predict(data)
    np.testing.assert_allclose(found, expected, atol=0.01)
