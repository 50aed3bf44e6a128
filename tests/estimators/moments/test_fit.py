"""The method of moments, against its textbook forms."""

import numpy as np
import pytest

import meerr
from benchmarks.departures import draw
from tests.helpers import (
    ERROR,
    assert_close,
    assert_within_errors,
    fit,
    line,
    quietly,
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
