"""Several noisy variables in one model."""

import numpy as np
import pytest

import meerr
from benchmarks.several import DESIGNS, known, lines
from tests.helpers import (
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    quietly,
    refused,
    rng,
)

# The skewed variables have some far values in thousands of new rows.
pytestmark = pytest.mark.filterwarnings("ignore:The measurement of X. is far outside")
FIRST, SECOND = " | w1 ~ X1 + N(0, 0.6)", " | w2 ~ X2 + N(0, 0.6)"


@pytest.fixture(scope="module")
def two():
    return lines(2).draw(1000)


@pytest.mark.parametrize("name", DESIGNS)
def test_design_recovers_the_truth_and_covers(name):
    scenario, truth = DESIGNS[name]
    results, new = scenario.model(scenario.draw(3000)).fit(), scenario.draw(3000, 1)
    assert_within_errors(results, truth)
    assert (
        0.875
        < coverage(results.predict_interval(new, 0.1), new["y"])
        < (0.97 if "logistic" in name else 0.925)
    )


def test_moments_subtract_the_errors_covariance(two):
    moments = two[["w1", "w2", "y"]].cov(ddof=0).to_numpy()
    errors = 0.36 * np.array([[1, 0.3], [0.3, 1]])
    results = fit("y ~ X1 + X2" + known(2), two, "moments", error_corr=0.3)
    assert_close(
        results.params[1:], np.linalg.solve(moments[:2, :2] - errors, moments[:2, 2])
    )


def test_moments_fit_a_product_that_the_efficient_score_refuses():
    data = lines(2).draw(20_000)
    model = meerr.eiv("y ~ X1 * X2 + z" + known(2), data, error_corr=0.3)
    assert_within_errors(model.fit("moments"), {"X1": 1, "X2": -0.6, "X1:X2": 0})
    with refused("linear index", "'moments'", "'simex'"):
        model.fit("semiparametric")
    assert model.fit().method == "moments"


def test_two_nutrients_agree_with_eivreg():
    # The slopes are from the R package eivtools 0.1-8.
    parts = "".join(
        f" | log({n}1) + log({n}2) ~ {n} + N(0, s_{n})" for n in ("fiber", "kcal")
    )
    formula, diet = (
        "bmi ~ fiber + kcal + age + female" + parts,
        meerr.datasets.load("nhanes_diet"),
    )
    moments, default = quietly(formula, diet, "moments"), quietly(formula, diet)
    assert_close(
        moments.params[["fiber", "kcal", "corr(fiber, kcal)"]],
        [-2.489, 2.815, 0.614],
        5e-4,
    )
    assert (abs(default.params - moments.params) / moments.bse)[
        ["fiber", "kcal"]
    ].max() < 0.5


def test_variable_without_error_is_a_covariate(two):
    both = fit(f"y ~ X1 + X2{FIRST} | w2 ~ X2 + N(0, 0)", two)
    plain = fit(f"y ~ X1 + w2{FIRST}", two)
    assert_close(both.params, plain.params)
    assert_close(both.predict_interval(two), plain.predict_interval(two))


@pytest.mark.parametrize("mean", ["X1 + X2", "X1 + I(X1^2) + X2"])
def test_order_of_parts_and_units_change_nothing(two, mean):
    plain = fit(f"y ~ {mean} + z{FIRST}{SECOND}", two, error_corr=0.3)
    moved = two.assign(w2=1000 * two["w2"] + 50)
    other = fit(f"y ~ {mean} + z | w2 ~ X2 + N(0, 600){FIRST}", moved, error_corr=0.3)
    assert_close(other.tvalues[1:], plain.tvalues[1:], 1e-3)
    assert_close(other.predict_interval(moved), plain.predict_interval(two), 1e-3)


@pytest.mark.parametrize("name", ["two, from replicates", "a curve and a line"])
def test_intervals_follow_another_device(name):
    scenario = DESIGNS[name][0]
    results, new = scenario.model(scenario.draw(3000)).fit(), scenario.draw(6000, 1)
    # More error with the same correlation doubles both variances.
    for letter in "wv":
        shared, *own = rng(ord(letter)).normal(0, 0.6, (3, 6000))
        new[[f"{letter}1", f"{letter}2"]] += (
            np.sqrt(0.3) * shared + np.sqrt(0.7) * np.array(own)
        ).T
    sds = dict.fromkeys(["X1", "X2"], 0.6 * np.sqrt(2))
    assert coverage(
        results.predict_interval(new, 0.1, error_sd=sds), new["y"]
    ) == pytest.approx(0.9, abs=0.025)
    assert list(results.predict_latent(new[:2]).columns.levels[0]) == ["X1", "X2"]


def test_impossible_error_covariances_name_their_variables(two):
    correlations = {("X1", "X2"): 0.9, ("X1", "X3"): 0.9, ("X2", "X3"): -0.9}
    with refused("positive semidefinite", "'X3'"):
        meerr.eiv(
            "y ~ X1 + X2 + X3" + known(3), lines(3).draw(300), error_corr=correlations
        )
    with refused("exceeds", "'X1', 'X2'"):
        meerr.eiv("y ~ X1 + X2" + known(2).replace("0.6", "0.9"), two, error_corr=-0.9)
