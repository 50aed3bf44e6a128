"""The solver's other roads lead to the root that Newton's method finds."""

from dataclasses import replace

import numpy as np
import pytest

from meerr import _subsample
from meerr.core.integrable import integrable
from meerr.estimators.semiparametric import jacobian, solver
from meerr.estimators.semiparametric.estimate import estimate, find_start
from meerr.resources import computing
from tests.derivatives import assorted, problem_of
from tests.helpers import ERROR, assert_close

DATA = assorted(150)


@pytest.fixture(autouse=True)
def as_in_a_fit():
    with computing(""):
        yield


def solved(data=DATA, formula="y ~ X" + ERROR, **options):
    problem = integrable(problem_of(formula, data, **options))
    start = find_start(problem, None)
    return problem, start, estimate(problem, start, "auto")


def with_sigma(problem, state, factor):
    variance = factor * problem.scatter(state.theta)
    return replace(state, theta=problem.layout.put(state.theta, "sigma", variance))


def errors(fit):
    return fit.influence.rows.std(axis=0) / np.sqrt(fit.problem.n) + 1e-300


def test_distance_is_the_mean_score_in_its_standard_errors():
    problem, start, _ = solved(weights="weight")
    root = solver.find_root(
        replace(problem, iterations=0),
        with_sigma(problem, start.state, 1.2),
        start.bounds,
    )
    scores = root.evaluation.scores
    total, meat = scores.sum(axis=0), scores.T @ (scores / problem.weights[:, None])
    assert_close(root.distance**2, total @ np.linalg.solve(meat, total))
    assert not root.converged


@pytest.mark.parametrize("factor", [0.25, 4])
@pytest.mark.parametrize("road", [solver.profile_sigma, solver.find_root])
def test_root_is_reached_from_a_sigma_that_is_far_off(road, factor):
    problem, start, fit = solved()
    root = road(problem, with_sigma(problem, start.state, factor), start.bounds)
    assert root.converged and not root.at_bound.any()
    assert np.abs((root.state.theta - fit.state.theta) / errors(fit)).max() < 0.02


def test_profile_is_held_at_a_lower_bound_and_gives_up_at_an_upper_one():
    problem, start, fit = solved()
    layout, variance = problem.layout, problem.scatter(fit.state.theta)
    above = start.bounds.limited(layout, "sigma", 1.5 * variance, 4 * variance)
    root = solver.profile_sigma(problem, start.state, above)
    assert root.converged and (root.at_bound == layout.marks("sigma")).all()
    assert_close(problem.scatter(root.state.theta), 1.5 * variance)
    below = start.bounds.limited(layout, "sigma", variance / 100, variance / 2)
    assert solver.profile_sigma(problem, start.state, below) is None


def test_root_is_spurious_if_it_predicts_twice_as_badly():
    problem, start, fit = solved()
    mean = fit.fitted.mean
    beta, error = problem.beta(fit.state.theta), np.mean((problem.y - mean) ** 2)

    def spurious(excess):
        """Stretch the line until its squared error is so many times larger."""
        stretch = 1 + np.sqrt(excess * error / np.mean(mean**2))
        theta = problem.layout.put(fit.state.theta, "mean", stretch * beta)
        state = with_sigma(problem, replace(fit.state, theta=theta), 0.2)
        return solver.is_spurious_root(
            problem, fit.state, replace(fit.root, state=state)
        )

    assert [spurious(0.7), spurious(1.4)] == [False, True]


def test_large_samples_shortcuts_keep_the_root_and_its_errors(monkeypatch):
    data, formula = assorted(3000), "y ~ X + I(X^2) + a" + ERROR
    plain = solved(data, formula, weights="weight")[2]
    usual = errors(plain)
    monkeypatch.setattr(_subsample, "MANY_ROWS", 500)
    monkeypatch.setattr(solver, "_ROUGH_ROWS", 600)
    monkeypatch.setattr(jacobian, "JACOBIAN_ROWS", 1500)
    monkeypatch.setattr(jacobian, "_ROWS_PER_NODE", 1)
    quick = solved(data, formula, weights="weight")[2]
    assert quick.root.converged
    assert np.abs((quick.state.theta - plain.state.theta) / usual).max() < 0.02
    assert_close(errors(quick) / usual, 1, 0.04)
