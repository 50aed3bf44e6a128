"""The equation for the half-width, against closed forms, derivatives and refits."""

import numpy as np
import pytest
from scipy import stats

from meerr.estimators.semiparametric.coverage import Coverage
from meerr.estimators.semiparametric.threshold import Solved, check_coverage, solve
from meerr.intervals.shapes import Constant
from meerr.resources import computing
from tests.derivatives import assert_errors_follow_the_weights, assorted, jacobian
from tests.helpers import ERROR, assert_close, quietly, refused

DATA = assorted(150)
MODELS = {
    "normal": ("y ~ X + a | W + W2 ~ X + N(0, s)", {}),
    "gamma": ("amount ~ X" + ERROR, {"family": "gamma"}),
    "Poisson": ("count ~ X" + ERROR, {"family": "poisson"}),
}


def fitted(name):
    formula, options = MODELS[name]
    return quietly(formula, DATA, "semiparametric", **options)


@pytest.mark.parametrize("guess", [0.01, 1.6, 6])
def test_root_is_found_from_either_side(guess):
    assert_close(
        solve(stats.norm.cdf, 0.95, guess, 0.1, 0.0), stats.norm.ppf(0.95), 1e-6
    )


def test_root_lies_just_past_a_jump_and_never_below_the_least():
    assert (
        1 < solve(lambda zeta: 0.8 + 0.19 * (zeta > 1), 0.9, 3.0, 0.1, 0.0) < 1 + 1e-6
    )
    assert solve(stats.norm.cdf, 0.5, 3.0, 0.1, 0.7) == 0.7
    with refused("never reaches 0.9"):
        solve(lambda zeta: 0.8, 0.9, 3.0, 0.1, 0.0)


@pytest.mark.parametrize("name", MODELS)
def test_probabilities_add_up_and_are_the_rows_mean_term(name):
    fit = fitted(name)._analysis.fit
    with computing(""):
        coverage = Coverage(fit.solved, fit.problem)
        middle = coverage.predictive.mean[:, None] + 0.01
        far, absent = np.full(middle.shape, np.inf), np.where(middle > 3, 0, np.nan)
        below, above = coverage(-far, middle), coverage(middle, far)
        assert_close(below + above, 1, 1e-5)
        assert_close(coverage.linearize(-far, middle)[0].mean(), below)
        pieces = np.hstack([-far, middle + absent]), np.hstack([middle, far + absent])
        assert_close(
            coverage(*pieces), coverage(-far, np.where(middle > 3, 1e4, middle))
        )
        assert (
            abs(below - np.mean(fit.problem.y < fit.predictor.fitted.mean + 0.01))
            < 0.06
        )
        if name != "Poisson":
            slope = jacobian(lambda shift: coverage(-far, middle + shift), [0])
            assert_close(coverage.end_densities(middle).sum(), slope, 1e-6)


@pytest.mark.parametrize("misses", [4, 15, 30])
def test_check_is_a_binomial_test_where_nothing_is_estimated(misses):
    solved, rows = fitted("normal")._analysis.fit.solved, np.arange(150)
    solution = Solved(None, 1.0, np.full(150, 0.9), np.zeros(len(solved.state.theta)))
    check, share = check_coverage(solved, solution, rows >= misses, rows), misses / 150
    z = max(abs(misses - 15) - 0.5, 0) / np.sqrt(150 * max(0.09, share * (1 - share)))
    assert_close(
        [check.observed, check.expected, check.pvalue],
        [1 - share, 0.9, 2 * stats.norm.sf(z)],
    )


@pytest.mark.parametrize("side", ["both", "upper"])
def test_width_has_the_error_that_refits_show(side):
    def width(results):
        rule = results.calibrate(0.1, side=side, calibration="efficient")
        return np.array([rule.zeta]), np.array([rule.bse])

    formula, data = "y ~ X + I(X^2) | W + W2 ~ X + N(0, s)", assorted(1500)
    assert_errors_follow_the_weights(
        formula, data, "semiparametric", width, 0.1, working_model="normal"
    )


def test_allowance_is_that_of_a_regressions_t_interval():
    data = DATA[:60]
    results = quietly("y ~ X + a + b | x ~ X + N(0, 0.01)", data, "semiparametric")
    threshold = results.calibrate(
        0.1, calibration="efficient"
    )._rule.calibration.main.threshold
    root = threshold.zeta - threshold.allowance
    assert_close(root, stats.norm.ppf(0.95) * results.params["sigma"], 0.002)
    exact = (
        stats.t.ppf(0.95, 56) * np.sqrt(60 / 56 * (1 + 4 / 60)) / stats.norm.ppf(0.95)
    )
    assert_close(threshold.allowance / root / (exact - 1), 1, 0.15)


def test_held_out_residuals_are_near_those_of_refits():
    formula = "y ~ X + a" + ERROR
    results = quietly(formula, DATA[:80], "semiparametric", working_model="uniform")
    fit = results._analysis.fit
    with computing(""):
        rise = fit.predictor.held_out(Constant()) - np.abs(
            fit.problem.y - fit.predictor.fitted.mean
        )
    row = DATA.index[DATA["y"] == fit.problem.y[rise.argmax()]]
    refit = quietly(
        formula, DATA[:80].drop(row), "semiparametric", working_model="uniform"
    )
    residual = DATA["y"][row] - refit.predict(DATA.loc[row])
    assert_close(rise.max() / (residual.abs() - results.resid[row].abs()), 1, 0.15)
