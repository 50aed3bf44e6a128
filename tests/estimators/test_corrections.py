"""Moments, regression calibration and SIMEX, against their textbook forms."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import special

import meerr
from benchmarks.departures import draw
from tests.helpers import (
    ERROR,
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    jackknife,
    line,
    quietly,
    refused,
    rng,
    simulated,
)

FIBER = " + age + female | log(fiber1) + log(fiber2) ~ X + N(0, s)"


def test_moments_are_the_corrected_normal_equations():
    data = simulated()
    w, y, v = data["W"], data["y"], 0.16
    powers = [w**0, w, w**2 - v, w**3 - 3 * v * w, w**4 - 6 * v * w**2 + 3 * v**2]
    matrix = [[powers[j + k].mean() for k in range(3)] for j in range(3)]
    expected = np.linalg.solve(matrix, [(y * each).mean() for each in powers[:3]])
    assert_close(fit("y ~ X + I(X^2)" + ERROR, data, "moments").params, expected)


def test_moments_on_the_diet_data_agree_with_eivreg():
    # The figures are from the R package eivtools 0.1-8, and a textbook estimator.
    diet = meerr.datasets.load("nhanes_diet")
    straight = quietly("bmi ~ X" + FIBER, diet, "moments")
    assert straight.params["X"] == pytest.approx(-1.408, abs=5e-4)
    assert straight.bse["X"] == pytest.approx(0.343, rel=0.02)
    curved = quietly("bmi ~ X + I(X^2)" + FIBER, diet, "moments")
    assert curved.params["I(X ** 2)"] == pytest.approx(-1.32, abs=5e-3)


@pytest.mark.parametrize(
    ("mean", "options", "truth"),
    [
        ("X * z + I(X^2)", {}, {"X": 0.7, "X:z": 0, "I(X ** 2)": 0}),
        ("X + sin(X) + z", {}, {"X": 0.7, "sin(X)": 0}),
        (
            "a + b*X + c*tanh(X) + d*z",
            {"parameters": dict.fromkeys("abcd", 1)},
            {"b": 0.7, "c": 0},
        ),
    ],
)
def test_moments_need_nothing_of_the_outcome_but_its_mean(mean, options, truth):
    data, _ = draw("BC", rng(), n=10_000)
    assert_within_errors(
        fit(f"y ~ {mean} | W ~ X + N(0, 0.6)", data, "moments", **options), truth
    )


def test_moments_with_a_spline_and_an_sd_column():
    data = line(4000)
    data["s"] = rng(1).uniform(0.2, 0.8, 4000)
    data["W"] = rng(2).normal(data["x"], data["s"])
    results = fit("y ~ ns(X, 3) | W ~ X + N(0, s)", data, "moments")
    curve = results.predict_curve({"X": [-1, 0, 1.5]})
    assert (abs(curve["estimate"] - [-1, 1, 4]) < 3 * curve["se"]).all()


def test_calibration_uses_each_terms_expectation():
    data = simulated()
    share = 1 - 0.16 / data["W"].var()
    data["m"] = data["W"].mean() + share * (data["W"] - data["W"].mean())
    data["square"] = data["m"] ** 2 + share * 0.16
    results = fit("y ~ X + I(X^2)" + ERROR, data, "regression_calibration")
    assert_close(results.params, smf.ols("y ~ m + square", data).fit().params)
    assert "approximate" in str(results.summary())


def test_simex_follows_the_known_path_of_a_line():
    data = line(2000)
    spread, product = data["W"].var(), data["W"].cov(data["y"])
    multiples = np.linspace(0, 2, 5)
    path = product / (spread + 0.16 * multiples)
    expected = {
        "linear": np.polyval(np.polyfit(multiples, path, 1), -1),
        "quadratic": np.polyval(np.polyfit(multiples, path, 2), -1),
        "rational": product / (spread - 0.16),
    }
    model = meerr.eiv("y ~ X" + ERROR, data)
    for extrapolant, slope in expected.items():
        results = model.fit("simex", extrapolant=extrapolant)
        assert results.params["X"] == pytest.approx(slope, abs=0.1 * results.bse["X"])


def test_simex_is_seeded():
    model = meerr.eiv("y ~ X" + ERROR, line())
    a, b, c = (model.fit("simex", draws=10, random_state=k).params for k in (1, 1, 2))
    assert a.equals(b) and not a.equals(c)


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
