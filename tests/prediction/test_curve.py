"""Curves at true values, with their errors."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import meerr
from tests.helpers import (
    CORRECTIONS,
    ERROR,
    EXACT,
    assert_close,
    fit,
    line,
    refused,
    rng,
    warned,
)

GRID = {"X": np.linspace(-2, 2, 9)}


@pytest.mark.parametrize("method", [*CORRECTIONS, "naive"])
def test_curve_does_not_depend_on_the_basis(data, method):
    a, b = (
        meerr.eiv(f"y ~ {terms} + gender{ERROR}", data)
        .fit(method, draws=10)
        .predict_curve(GRID)
        for terms in ("poly(X, 2)", "X + I(X^2)")
    )
    assert_close(a, b, 1e-4)


def test_curve_averages_over_what_is_not_set(data):
    results = fit("y ~ X + gender" + ERROR, data, weights="age")
    row = np.array([1, 0.5, np.average(data["gender"] == "m", weights=data["age"]), 0])
    curve, test = results.predict_curve({"X": [0.5]}), results.t_test(row)
    assert_close(curve.iloc[0], [test.effect[0], test.sd[0], *test.conf_int()[0]])


def test_simultaneous_band_of_a_line_is_working_and_hotellings():
    results = fit("y ~ X" + ERROR, line(), "moments")
    with warned("outside the range"):
        band = results.predict_curve(
            {"X": np.tan(np.linspace(-1.55, 1.55, 200))}, simultaneous=True
        )
    critical = (band["upper"] - band["estimate"]) / band["se"]
    assert_close(critical, np.sqrt(2 * stats.f.isf(0.05, 2, 398)), 0.01)


def test_misspelt_name_is_an_error(results):
    with refused("'agee'", "Did you mean 'age'"):
        results.predict_curve({"X": [0], "agee": 50})


@pytest.mark.parametrize(
    "method", ["semiparametric", "regression_calibration", "naive"]
)
def test_without_error_odds_ratios_and_means_are_statsmodels(method):
    data = line()
    data["y"] = rng().binomial(1, special.expit(data["W"] + data["a"]))
    glm = smf.glm("y ~ W + a", data, family=sm.families.Binomial()).fit(cov_type="HC0")
    model = meerr.eiv("y ~ X + a" + EXACT, data, family="binomial")
    results = model.fit(method, cov_type="HC0", use_t=False)
    ratio = results.predict_curve({"X": [1]}, reference={"X": 0}, exponentiate=True)
    expected = np.exp([glm.params["W"], *glm.conf_int().loc["W"]])
    assert_close(ratio.iloc[0][["estimate", "lower", "upper"]], expected, 1e-3)
    theirs = glm.get_prediction(data[:9]).summary_frame()
    assert_close(
        results.get_prediction(data[:9]).summary_frame()[theirs.columns], theirs, 1e-3
    )


def test_a_mean_that_rounds_to_its_bound_gets_no_small_error():
    data = line().assign(event=lambda d: d["y"] > 1)
    results = fit("event ~ X" + ERROR, data, "moments", family="binomial")
    with warned("extrapolation"):
        far = results.predict_curve({"X": [400.0]}).iloc[0]
    assert np.isnan(far["se"])
    assert_close(far[["lower", "upper"]].astype(float), [0, 1])
