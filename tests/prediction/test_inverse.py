"""Reading a true value off a calibration curve."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from meerr.errors import collecting_warnings
from tests.helpers import assert_close, fit, quietly, refused, rng, warned

LINE = "y ~ X | x ~ X + N(0, 0)"
SATURATING = "y ~ top * X / (half + X) | x ~ X + N(0, 0)"
START = {"top": 8, "half": 1}


def standards(n=12, seed=0, mean=lambda x: 1 + 2 * x, error=0.0):
    draw, x = rng(seed), np.linspace(0.5, 10, n)
    y = draw.normal(mean(x), 0.3)
    return pd.DataFrame({"y": y, "x": draw.normal(x, error), "g": np.arange(n) % 2})


def saturating(x):
    return 10 * x / (2 + x)


@pytest.mark.parametrize("method", ["naive", "semiparametric", "moments"])
@pytest.mark.parametrize(("n", "repeats"), [(6, 1), (30, 3)])
def test_exact_standards_give_eisenharts_limits(n, repeats, method):
    data = standards(n)
    ols = smf.ols("y ~ x", data).fit(cov_type="HC3")

    def excess(x):
        found = ols.get_prediction(pd.DataFrame({"x": [x]}))
        sd = np.sqrt(ols.mse_resid / repeats + found.var_pred_mean[0])
        return abs(9 - found.predicted_mean[0]) - stats.t.ppf(0.95, n - 2) * sd

    middle = (9 - ols.params["Intercept"]) / ols.params["x"]
    ends = [optimize.brentq(excess, middle, middle + reach) for reach in (-3, 3)]
    found = fit(LINE, data, method).predict_inverse({"y": 9}, 0.1, repeats)
    assert_close(found.iloc[0], [middle, *ends], 3e-4)


@pytest.mark.parametrize("repeats", [1, 10])
def test_noisy_standards_are_corrected(repeats):
    results = fit("y ~ X | x ~ X + N(0, 0.3)", standards(20_000, error=0.3), "moments")
    found = results.predict_inverse(19, repeats=repeats).iloc[0]
    assert found["estimate"] == pytest.approx(9, abs=0.012)
    width = 2 * 1.96 * 0.15 / repeats**0.5
    assert found["upper"] - found["lower"] == pytest.approx(width, rel=0.08)


def test_few_noisy_standards_cover():
    """With sigma taken as estimated, under 90% would; 200 data sets give 1.5%."""
    covered = []
    for seed in range(200):
        data = standards(10, seed, error=0.3)
        results = quietly("y ~ X | x ~ X + N(0, 0.3)", data, "moments")
        found = results.predict_inverse(rng([seed, 1]).normal(11, 0.3)).iloc[0]
        covered.append(found["lower"] < 5 < found["upper"])
    assert np.mean(covered) > 0.92


def test_the_limits_average_over_what_the_scatter_may_be():
    """Weerahandi's test, by simulation. Only the error's variance is known."""
    n, blurred = 12, standards(12, 3, error=0.1)
    results = quietly("y ~ X | x ~ X + N(0, 0.1)", blurred, "semiparametric")
    level, slope, sigma = results.params
    covariance = results.cov_params().iloc[:2, :2].to_numpy()
    ratios = (n - 2) / rng().chisquare(n - 2, 400_000)
    blur = (0.1 * slope) ** 2
    scatters = np.maximum((sigma**2 * n / (n - 2) + blur) * ratios - blur, 0)
    for x in results.predict_inverse(9, 0.01).iloc[0, 1:]:
        sds = np.sqrt(scatters + ratios * ([1, x] @ covariance @ [1, x]))
        tails = 2 * stats.norm.sf(abs(9 - level - slope * x) / sds)
        assert tails.mean() == pytest.approx(0.01, rel=0.02)


@given(st.floats(2.5, 8))
def test_the_estimate_lies_on_the_curve(y):
    results = fit(SATURATING, standards(20, mean=saturating), "naive", parameters=START)
    found = results.predict_inverse(y).iloc[0]
    top, half = results.params[:2]
    assert found["estimate"] == pytest.approx(half * y / (top - y))
    assert found["lower"] < found["estimate"] < found["upper"]


def test_a_limit_that_a_plateau_leaves_open_is_infinite():
    data = standards(20, mean=lambda x: 10 * x / (0.3 + x))
    results = fit(SATURATING, data, "naive", parameters=START)
    found = results.predict_inverse(9.6).iloc[0]
    assert 0 < found["lower"] < found["estimate"] < 10 and found["upper"] == np.inf
    with refused("beyond the curve's range", "row 1"):
        results.predict_inverse([9, 10.5])


def test_covariates_transforms_and_gaps():
    data = standards(40).eval("y = exp(0.1 * y + g)")
    results = fit("log(y) ~ X + g | x ~ X + N(0, 0)", data, "naive")
    new = pd.DataFrame(
        {"y": np.exp([1.1, 2.1, np.nan, 1]), "g": [0, 1, 0, None]}, [*"abcd"]
    )
    found = results.predict_inverse(new)
    assert list(found.index) == [*"abcd"] and found.loc["c":].isna().all(axis=None)
    assert_close(found["estimate"][:2], 5, 0.02)
    with refused("It lacks", "'g'"):
        results.predict_inverse({"y": 3})


def test_a_model_of_the_scatter_sets_the_width():
    data = standards(3000)
    data["y"] = rng(1).normal(2 * data["x"], np.exp(-2 + 0.2 * data["x"]))
    found = fit(LINE, data, sigma_formula="X").predict_inverse([4, 16])
    np.testing.assert_allclose(
        found.eval("upper - lower"), 1.96 * np.exp([-1.6, -0.4]), 0.08
    )
    with warned("outcome variance.*sigma_formula"):
        fit(LINE, data).predict_inverse(4)


def test_an_outcomes_own_error_bar_counts():
    data = standards(2000).assign(se=0.2)
    results = fit("Y ~ x | y ~ Y + N(0, se)", data)
    found = results.predict_inverse({"y": 9, "se": [0.2, 1]})
    sds = np.sqrt(0.05 + np.array([0.04, 1]))
    np.testing.assert_allclose(found.eval("upper - lower"), 1.96 * sds, 0.04)


def test_a_new_outcome_is_as_precise_as_its_replicates_or_the_usual_error_bar():
    data = standards(3000).assign(se=[0.1, 0.25] * 1500)
    data["a"], data["b"] = rng(1).normal(data["y"], 0.5, (2, 3000))
    results = fit("Y ~ x | a + b ~ Y + N(0, s)", data)
    for new, variance in ({"a": 9}, 0.25), ({"a": 9, "b": 9}, 0.125):
        width = results.predict_inverse(new).eval("upper - lower").item()
        assert width == pytest.approx(1.96 * np.sqrt(0.09 + variance), rel=0.05)
    results = fit("Y ~ x | y ~ Y + N(0, se)", data)
    usual = results.predict_inverse({"y": 9, "se": np.sqrt(np.mean(data["se"] ** 2))})
    assert_close(results.predict_inverse(9), usual)


def test_beyond_the_standards():
    results = fit(LINE, standards())
    with warned("outside the standards' range"):
        assert results.predict_inverse(25)["estimate"][0] == pytest.approx(12, abs=0.3)
    with refused("beyond the curve's range"):
        results.predict_inverse(100)


def test_curves_with_no_inverse():
    with refused("does not differ from zero"):
        quietly(LINE, standards(mean=np.zeros_like)).predict_inverse(0)
    bowl = quietly(
        "y ~ X + I(X^2) | x ~ X + N(0, 0)", standards(mean=lambda x: (x - 4) ** 2)
    )
    for y in 5, 0.1, 12.5:  # two roots; the turn within the limits; a second near-root
        with refused("not monotone"), collecting_warnings([]):
            bowl.predict_inverse(y)
    assert bowl.predict_inverse(25)["estimate"][0] == pytest.approx(9, abs=0.1)


def test_fits_with_no_inverse():
    data = standards(60, error=0.2)
    noisy = "y ~ X | x ~ X + N(0, 0.2)"
    with refused("does not estimate", "default"):
        fit(noisy, data, "regression_calibration").predict_inverse(9)
    with refused("normal outcome"):
        fit(noisy, data, "naive", family="gamma").predict_inverse(9)
    by_kind = fit("Y ~ kind | y ~ Y + N(0, 0.1)", data.assign(kind=[*"ab"] * 30))
    with refused("kind is a category"):
        by_kind.predict_inverse(9)
    items = data.assign(a=rng(1).normal(data["y"]), b=rng(2).normal(data["y"]))
    with refused("normal outcome"):
        quietly("Y ~ x | y + a + b ~ indicators(Y)", items).predict_inverse(9)
    with refused("repeats"):
        fit(noisy, data, "naive").predict_inverse(9, repeats=0)


@pytest.mark.parametrize("method", [None, "moments"])
@pytest.mark.parametrize("sd", [0, 1e-5])
def test_standards_over_many_orders_of_magnitude(method, sd):
    x = np.geomspace(0.001, 1200, 28)
    data = {"x": x, "y": 5 * x * rng().lognormal(0, 0.05, len(x))}
    results = fit(f"log(y) ~ log(X) | x ~ X + N(0, {sd})", data, method)
    assert_close(
        results.params[:2], np.polyfit(np.log(x), np.log(data["y"]), 1)[::-1], 1e-3
    )
    found = results.predict_inverse([0.05, 500]).to_numpy() / [[0.01], [100]]
    assert_close(found, [[1, 0.91, 1.1]] * 2, 0.02)


def test_weights_are_not_taken_for_precision():
    data = standards()
    with warned("sampling weights"):
        fit(LINE, data, "naive", weights=data["x"] ** -2).predict_inverse(9)
