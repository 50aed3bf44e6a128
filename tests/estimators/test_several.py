"""Several noisy variables, error in the outcome, Berkson error and a substudy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize

import meerr
from benchmarks.several import DESIGNS, known, lines
from tests.helpers import (
    EXACT,
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    line,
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


@pytest.mark.parametrize("n", [30, 1000])
def test_deming_regression_has_its_closed_form(n):
    data = line(n)
    (xx, xy), (_, yy) = data[["W", "y"]].cov().to_numpy()
    slope = (yy - 4 * xx + np.sqrt((yy - 4 * xx) ** 2 + 16 * xy**2)) / (2 * xy)
    results = fit("y ~ X | W ~ X + N(0, 0.5*sigma)", data)
    assert results.params["X"] == pytest.approx(slope, abs=0.1 * results.bse["X"])


@pytest.mark.parametrize("n", [12, 300])
def test_no_intrinsic_scatter_gives_yorks_line(n):
    x = np.linspace(0, 8, n)
    x_err, y_err = np.geomspace(0.03, 1, n), np.geomspace(1, 0.05, n)
    data = {
        "x": rng().normal(x, x_err),
        "y": rng(1).normal(5 - x / 2, y_err),
        "x_err": x_err,
        "y_err": y_err,
    }

    def distances(line):
        return (data["y"] - line[0] - line[1] * data["x"]) / np.hypot(
            y_err, line[1] * x_err
        )

    york = optimize.least_squares(distances, [5, -0.5])
    error = np.sqrt(np.linalg.inv(york.jac.T @ york.jac)[1, 1])
    results = fit(
        "Y ~ X | x ~ X + N(0, x_err) | y ~ Y + N(0, y_err)", data, known={"sigma": 0}
    )
    assert results.params["X"] == pytest.approx(york.x[1], abs=error / 2)


def test_error_in_the_outcome_comes_off_sigma_and_off_the_true_outcomes_interval():
    data = line(2000)
    plain = fit("y ~ X | W ~ X + N(0, 0.4)", data)
    latent = fit("Y ~ X | W ~ X + N(0, 0.4) | y ~ Y + N(0, 0.5)", data)
    assert latent.params["sigma"] ** 2 + 0.25 == pytest.approx(
        plain.params["sigma"] ** 2, rel=2e-3
    )
    measured, true = (
        latent.calibrate(error_sd=sd).zeta / 1.96 for sd in (None, {"Y": 0})
    )
    assert measured**2 - true**2 == pytest.approx(0.25, rel=0.03)


def test_berkson_line_is_least_squares_with_less_scatter():
    data = line(1000)
    results, ols = fit("y ~ X | X ~ W + N(0, 0.3)", data), smf.ols("y ~ W", data).fit()
    assert_close(results.params[:2], ols.params, 1e-3)
    left = ols.ssr / 1000 - (0.3 * ols.params["W"]) ** 2
    assert results.params["sigma"] ** 2 == pytest.approx(left, rel=2e-3)


def test_berkson_poisson_shifts_the_intercept():
    w = rng().normal(size=3000)
    data = {"W": w, "y": rng(1).poisson(np.exp(0.5 + 0.6 * rng(2).normal(w, 0.7)))}
    results = fit("y ~ X | X ~ W + N(0, 0.7)", data, family="poisson")
    assert_within_errors(results, {"Intercept": 0.5, "X": 0.6})


@pytest.mark.parametrize(
    "method", ["semiparametric", "moments", "regression_calibration"]
)
def test_substudy_adds_its_variance_by_the_delta_method(method):
    data, other = line(3000).drop(columns="W2"), line(150, 1)[["W", "W2"]]
    results = fit("y ~ X | W + W2 ~ X + N(0, s)", data, method, external=other)
    squares = (other["W"] - other["W2"]) ** 2 / 2
    assert results.params["s"] ** 2 == pytest.approx(squares.mean())
    stated = fit(f"y ~ X | W ~ X + N(0, var={squares.mean()})", data, method)
    extra = results.params["X"] / (data["W"].var() - squares.mean()) * squares.sem()
    assert results.bse["X"] ** 2 - stated.bse["X"] ** 2 == pytest.approx(
        extra**2, rel=0.1
    )


def test_binomial_counts_without_error_are_a_glm():
    data = line()
    data["yes"] = rng().binomial(9, 1 / (1 + np.exp(-data["W"])))
    data["no"] = 9 - data["yes"]
    glm = smf.glm("yes + no ~ W", data, family=sm.families.Binomial()).fit()
    assert_close(
        fit("cbind(yes, no) ~ X" + EXACT, data, family="binomial").params,
        glm.params,
        1e-3,
    )


def test_negative_binomial_without_error_is_statsmodels():
    data = line()
    data["y"] = rng().negative_binomial(2, 2 / (2 + np.exp(1 + data["W"] / 2)))
    theirs = smf.negativebinomial("y ~ W", data).fit(disp=False)
    ours = fit("y ~ X" + EXACT, data, family="negativebinomial")
    assert_close(ours.params, theirs.params, 1e-3)
    assert isinstance(ours.predict_set(data[:2]), pd.DataFrame)
