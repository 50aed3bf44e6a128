"""The checks of the assumptions, and the remedies that they name."""

import numpy as np
import pytest
from scipy import stats

import meerr
from benchmarks.departures import SQUARE, draw, follow
from benchmarks.replicate import fit_noting
from tests.helpers import (
    ERROR,
    assert_within_errors,
    coverage,
    fit,
    line,
    quietly,
    rng,
    warned,
)

NAMES = {
    "B": "outcome shape",
    "C": "outcome variance",
    "D": "outcome variance",
    "E": "error shape",
    "F": "error variance",
}


@pytest.mark.parametrize("design", NAMES)
def test_one_warning_names_the_departure_and_a_remedy_that_works(design):
    data, formula = draw(design, rng(), n=8000)
    with warned(f"{NAMES[design]} fails.*standard errors. Use") as caught:
        results = meerr.eiv(formula, data).fit("semiparametric")
    assert len(caught) == 1
    assert results.diagnostics().loc[NAMES[design], "remedy"] in str(caught[0].message)
    assert_within_errors(
        follow(str(caught[0].message), formula, data), {"X": 0.7, SQUARE: 0}, 3
    )


def test_implied_bias_is_about_the_real_one():
    data, formula = draw("C", rng(), n=10_000)
    results = quietly(formula, data, "semiparametric")
    implied = results.diagnostics().loc["outcome variance", "bias"]
    assert implied == pytest.approx(results.tvalues[SQUARE], rel=0.35)


def test_harmless_departure_is_shown_without_a_warning():
    data, formula = draw("B", rng(), error_sd=0.1425)
    results = fit(formula, data, "semiparametric")
    assert results.diagnostics().loc["outcome shape", "pvalue"] < 1e-6
    assert "outcome shape" in str(results.summary())


def test_checks_keep_their_size_under_a_true_model():
    formula = "y ~ X + I(X^2) + a | W + W2 ~ X + N(0, s)"
    fits = [fit_noting(meerr.eiv(formula, line(500, seed))) for seed in range(60)]
    pvalues = np.array([results.diagnostics()["pvalue"] for results, _ in fits])
    assert (pvalues < 0.05).sum(axis=0).max() <= stats.binom.isf(0.002, 60, 0.05)
    assert sum(bool(message) for _, message in fits) <= 1


@pytest.fixture(scope="module")
def richer():
    data, formula = draw("BC", rng(), n=4000)
    return quietly(formula, data, family="shash", sigma_formula="X")


def test_shash_with_a_variance_model_finds_the_mean_and_the_sd(richer):
    assert_within_errors(richer, {"X": 0.7, SQUARE: 0, "sigma:X": 0.35})
    assert list(richer.params.index[-4:]) == [
        "sigma:Intercept",
        "sigma:X",
        "skew",
        "tail",
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"shape": shape}
        for shape in ("constant", "shortest", "adaptive", "quantile", "set")
    ]
    + [{"error_sd": 0.3}],
    ids=str,
)
def test_its_intervals_cover(richer, options):
    new, _ = draw("BC", rng(1), error_sd=options.get("error_sd", 0.6), n=4000)
    rule = richer.calibrate(0.1, calibration="efficient", **options)
    assert coverage(rule.predict_set(new), new["y"]) == pytest.approx(0.9, abs=0.02)
    assert 0 < rule.bse < 0.05


@pytest.mark.parametrize("calibration", ["efficient", "empirical", "conformal"])
def test_equal_tails_and_single_limits_have_their_closed_form(calibration):
    results = fit("y ~ X" + ERROR, line(4000))
    sd = np.sqrt(0.64 + 4 * 0.16 / 1.16)
    options = {"shape": "quantile", "calibration": calibration}
    both = results.predict_interval({"W": 0}, 0.1, **options).iloc[0]
    upper = results.predict_interval({"W": 0}, 0.1, side="upper", **options).iloc[0]
    np.testing.assert_allclose(
        both[["lower", "upper"]], stats.norm.interval(0.9, 1, sd), atol=0.12
    )
    assert upper["upper"] == pytest.approx(stats.norm.isf(0.1, 1, sd), abs=0.12)
    assert upper["lower"] == -np.inf


@pytest.mark.parametrize("family", ["gaussian", "t", "gamma"])
def test_sigma_formula_finds_the_log_sd(family):
    data = line(3000)
    size, mean = np.exp(-1 + 0.3 * data["x"] + 0.2 * data["a"]), 1 + data["x"] / 2
    data["y"] = {
        "gaussian": rng(1).normal(mean, size),
        "t": mean + size * rng(1).standard_t(4, 3000) / np.sqrt(2),
        "gamma": rng(1).gamma(size**-2, np.exp(mean) * size**2),
    }[family]
    results = fit("y ~ X" + ERROR, data, family=family, sigma_formula="X + a")
    assert_within_errors(
        results, {"X": 0.5, "sigma:Intercept": -1, "sigma:X": 0.3, "sigma:a": 0.2}
    )


@pytest.mark.parametrize("method", ["semiparametric", "moments"])
@pytest.mark.parametrize(
    ("error", "truth"),
    [
        ("0.15*X", {}),
        ("cv=0.15", {}),
        ("cv=b", {"b": 0.15}),
        ("sqrt(a^2 + (b*X)^2)", {"b": 0.15}),
    ],
)
def test_error_that_grows_with_the_value(error, truth, method):
    x = rng().uniform(1, 10, 3000)
    w1, w2 = rng(1).normal(x, 0.15 * x, (2, 3000))
    data = {"y": rng(2).normal(1 + 2 * x, 0.8), "w1": w1, "w2": w2}
    results = fit(f"y ~ X | w1 + w2 ~ X + N(0, {error})", data, method)
    assert_within_errors(results, {"Intercept": 1, "X": 2} | truth)


@pytest.mark.parametrize(
    ("part", "truth"),
    [
        ("boxcox(w1) + boxcox(w2) ~ boxcox(X) + N(0, s)", {"boxcox": 1 / 3}),
        ("boxcox(w1, 1/3) ~ boxcox(X) + N(0, 0.5)", {}),
    ],
)
def test_error_that_is_additive_after_a_power(part, truth):
    t = rng().normal(4, 1, 3000)
    w1, w2 = (1 + rng(1).normal(t, 0.5, (2, 3000)) / 3) ** 3
    data = {"y": rng(2).normal(1 + 0.2 * (1 + t / 3) ** 3, 0.5), "w1": w1, "w2": w2}
    assert_within_errors(
        fit(f"y ~ X | {part}", data), {"Intercept": 1, "X": 0.2} | truth
    )


def test_remedy_that_changes_the_scale_says_so():
    formula = "bmi ~ X | log(fiber1) + log(fiber2) ~ X + N(0, s)"
    with warned(r"bmi ~ log\(X\) \| boxcox\(fiber1\)"):
        fit(formula, meerr.datasets.load("nhanes_diet"), "semiparametric")
