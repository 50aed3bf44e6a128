"""Meta-regression, and Deming's line with a constant coefficient of variation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from tests.helpers import (
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    jackknife,
    notes,
    quietly,
    refused,
    rng,
    warned,
)

META = "Y ~ z | y ~ Y + N(0, se)"
DEMING = "Y ~ X | a ~ X + N(0, c*X) | b ~ Y + N(0, c*Y)"
NO_SCATTER = {"sigma": 0}


def studies(n=25, seed=0, scatter=0.3):
    draw = rng(seed)
    z, se = draw.normal(size=n), draw.lognormal(-1.2, 0.6, n)
    return pd.DataFrame(
        {"z": z, "se": se, "y": draw.normal(0.5 * z, np.hypot(scatter, se))}
    )


def methods(n=200, seed=0, cv=0.1):
    draw = rng(seed)
    x = np.exp(draw.uniform(0, 5, n))
    a, b = np.array([x, 0.5 + 1.2 * x]) * (1 + cv * draw.normal(size=(2, n)))
    return pd.DataFrame({"a": a, "b": b})


def test_a_meta_regression_is_that_of_metafor():
    """The figures are from rma, by REML and with no scatter, in metafor 3.8."""
    assert_close(fit(META, studies()).params, [-0.008788936, 0.456347224, 0.295225581])
    common = fit(META, studies(), known=NO_SCATTER)
    assert_close(common.params, [-0.034269883, 0.468171118])


def test_its_standard_errors_are_those_of_weighted_least_squares():
    data = studies()
    other = smf.wls("y ~ z", data, weights=data["se"] ** -2).fit(cov_type="HC3")
    np.testing.assert_allclose(fit(META, data, known=NO_SCATTER).bse, other.bse, 0.01)


def test_they_are_at_least_what_the_error_bars_imply():
    data = studies(6, scatter=0).eval("y = y / 10")
    results = fit("Y ~ 1 | y ~ Y + N(0, se)", data)
    assert_close(results.bse["Intercept"], np.sum(data["se"] ** -2) ** -0.5)
    data = studies(8).assign(y=[1, -1] * 4, se=0.5)
    results = fit("Y ~ 1 | y ~ Y + N(0, se)", data)
    sigma = results.params["sigma"]
    assert_close(results.bse["sigma"], (sigma**2 + 0.25) / (4 * sigma))


def test_inverse_variances_as_weights_are_warned_of():
    with warned("already weighs"):
        fit(META, studies(), weights=studies()["se"] ** -2)


def test_a_new_studys_effect_has_higgins_interval():
    """metafor predicts 0.447558, with the standard error 0.146173."""
    half = stats.t.ppf(0.975, 22) * np.hypot(0.295226, 0.146173)
    results = fit(META, studies())
    for error_sd in 0, {"Y": 0}:
        found = results.predict_interval({"z": 1}, shape="adaptive", error_sd=error_sd)
        assert_close(found.iloc[0], 0.447558 + half * np.array([0, -1, 1]), 1e-5)


@pytest.mark.parametrize("shape", ["constant", "adaptive", "quantile"])
def test_intervals_cover_new_studies(shape):
    new = studies(20_000, 1)
    found = fit(META, studies(3000)).predict_interval(new, 0.1, shape=shape)
    assert coverage(found, new["y"]) == pytest.approx(0.9, abs=0.012)


@pytest.mark.parametrize("scatter", [0, 0.3])
def test_the_error_of_zeta_allows_for_sigma_and_the_error_bars(scatter):
    """60 data sets give an sd to 9%."""
    known = {} if scatter else NO_SCATTER
    each = (quietly(META, studies(200, k, scatter), known=known) for k in range(60))
    rules = [results.calibrate(0.1) for results in each]
    zetas, errors = np.transpose([(rule.zeta, rule.bse) for rule in rules])
    assert errors.mean() == pytest.approx(zetas.std(), rel=0.2)


def test_skewed_effects_fail_the_coverage_check():
    data = studies(3000, scatter=0)
    data["y"] += rng(1).lognormal(0, 1.2, 3000)
    with pytest.warns(match="coverage check rejects"):
        assert quietly(META, data).calibrate(0.2).calibration == "empirical"


def test_sigma_stops_at_0_if_the_errors_explain_all():
    data = studies(scatter=0).eval("se = 2 * se")
    results = fit(META, data)
    assert results.params["sigma"] == 0 and np.isnan(results.bse["sigma"])
    assert_close(results.params[:2], fit(META, data, known=NO_SCATTER).params)
    assert "sigma is 0" in notes(results)


def test_a_curve_with_errors_in_the_outcome_alone():
    data = studies(300).eval("y = y - 0.5 * z + exp(0.4 * z)")
    results = fit(
        "Y ~ k * exp(m * z) | y ~ Y + N(0, se)", data, parameters={"k": 2, "m": 0.1}
    )
    sd = np.hypot(results.params["sigma"], data["se"])
    other = optimize.curve_fit(
        lambda z, k, m: k * np.exp(m * z), data["z"], data["y"], sigma=sd
    )
    assert_close(results.params[:2], other[0], 1e-4)


def test_the_line_minimises_the_distances_in_each_errors_sd():
    """Hold the sds at the estimated true values, as Linnet does, and minimise."""
    data = methods()
    a, b = data["a"].to_numpy(), data["b"].to_numpy()
    line, x = np.array([0.0, 1.0]), a
    for _ in range(15):
        of_a, of_b = x**2, (line[0] + line[1] * x) ** 2

        def scaled(p, of_a=of_a, of_b=of_b):
            return (b - p[0] - p[1] * a) / np.sqrt(of_b + p[1] ** 2 * of_a)

        line = optimize.least_squares(scaled, line, xtol=1e-14, ftol=1e-14).x
        x = a + line[1] * of_a * scaled(line) / np.sqrt(of_b + line[1] ** 2 * of_a)
    assert_close(fit(DEMING, data, known=NO_SCATTER).params[:2], line, 1e-4)


def test_a_large_cv_is_found_without_bias():
    results = fit(DEMING, methods(100_000, cv=0.2), known=NO_SCATTER)
    assert_within_errors(results, {"X": 1.2, "c": 0.2}, 3)


def test_its_standard_errors_agree_with_a_jackknife():
    data = methods(120)
    spread = jackknife(lambda d: fit(DEMING, d, known=NO_SCATTER).params, data, 120)
    np.testing.assert_allclose(fit(DEMING, data, known=NO_SCATTER).bse, spread, 0.05)


@given(st.floats(1e-4, 1e4))
def test_the_two_methods_can_change_places_and_units(unit):
    data = methods(40)
    own = fit(DEMING, data, known=NO_SCATTER).params
    swapped = fit(
        DEMING, {"a": unit * data["b"], "b": data["a"]}, known=NO_SCATTER
    ).params
    assert_close([1 / (unit * swapped["X"]), swapped["c"]], own[["X", "c"]], 2e-3)


def test_a_known_ratio_and_stated_cvs():
    data = methods(3000, cv=0.05)
    data["b"] *= 1 + 0.05 * 3**0.5 * rng(1).normal(size=3000)
    results = fit(DEMING.replace("c*Y", "2*c*Y"), data, known=NO_SCATTER)
    assert_within_errors(results, {"X": 1.2, "c": 0.05})
    stated = "Y ~ X | a ~ X + N(0, cv=0.05) | b ~ Y + N(0, 0.1*Y)"
    assert_close(fit(stated, data, known=NO_SCATTER).params, results.params[:2], 1e-5)


def test_intervals_grow_with_the_reading():
    new = methods(20_000, 1)
    results = fit(DEMING, methods(2000), known=NO_SCATTER)
    found = results.predict_interval(new, 0.1, shape="adaptive")
    for rows in new["a"] < 5, new["a"].between(50, 100):
        assert coverage(found[rows], new["b"][rows]) == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize(
    ("formula", "known", "words"),
    [
        (DEMING, {}, ["known={'sigma': 0}"]),
        (DEMING.replace("c*Y", "d*Y"), NO_SCATTER, ["only one coefficient"]),
        (DEMING.replace("c*Y", "c*Y^2"), NO_SCATTER, ["only as in"]),
        (DEMING.replace("c*X", "0.1 + c*X"), NO_SCATTER, ["only as in"]),
        (DEMING.replace("~ X |", "~ X + I(X^2) |"), NO_SCATTER, ["straight", "logs"]),
        (DEMING.replace("a ~", "I(a - 2) ~"), NO_SCATTER, ["0 or less", "Drop"]),
        (DEMING.replace("b ~", "I(b - 2) ~"), NO_SCATTER, ["0 or less", "Drop"]),
    ],
)
def test_refusals(formula, known, words):
    with refused(*words):
        fit(formula, methods(), known=known)


BARS = "Y ~ X + z | a ~ X + N(0, a_sd) | b ~ Y + N(0, b_sd)"


def with_wide_bars(n=400, seed=0, scatter=0.05):
    draw = rng(seed)
    x, (a_sd, b_sd) = draw.gamma(2, size=n), np.exp(draw.uniform(-5, 0.5, (2, n)))
    z = draw.normal(size=n)
    a, b = draw.normal(x, a_sd), draw.normal(1 + 2 * x + z, np.hypot(scatter, b_sd))
    return pd.DataFrame({"a": a, "b": b, "z": z, "a_sd": a_sd, "b_sd": b_sd})


def test_wide_error_bars_give_nearly_yorks_line():
    data = with_wide_bars(scatter=0)

    def scaled(p):
        residual = data["b"] - p[0] - p[1] * data["a"] - p[2] * data["z"]
        return residual / np.hypot(data["b_sd"], p[1] * data["a_sd"])

    york = optimize.least_squares(scaled, [1, 2, 1]).x
    results = fit(BARS, data, known=NO_SCATTER)
    assert (np.abs(results.params - york) < 0.1 * results.bse).all()


def test_wide_error_bars_keep_their_precision():
    data = with_wide_bars(3000)
    results = fit(BARS, data)
    assert_within_errors(results, {"X": 2, "z": 1, "sigma": 0.05})
    assert results.bse["X"] < 0.2 * fit(BARS, data, "moments").bse["X"]
    new = with_wide_bars(5000, 1).query("a < 11")
    found = results.predict_interval(new, 0.1, shape="adaptive")
    assert coverage(found, new["b"]) == pytest.approx(0.9, abs=0.025)


def test_weights_that_change_the_target_are_given_up():
    data = with_wide_bars(3000)
    data["b"] += np.where(data.eval("a_sd + b_sd < 0.1"), 0, 0.5 * data["z"])
    assert quietly(BARS, data).method == "moments"
