"""The search for start values, where the best fit is known."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from meerr.estimators.search import search_coefficients, size_penalty
from tests.derivatives import assorted, problem_of
from tests.helpers import ERROR, assert_close, refused

DATA = assorted(100).assign(y=lambda d: np.sin(0.5 + 1.5 * d["W"]) + 0.05 * d["c"])


def searched(function):
    problem = problem_of("y ~ X" + ERROR, DATA, mean_function=np.sin)
    link = replace(problem.link, mean=function)
    problem = replace(problem, outcome=replace(problem.outcome, link=link))
    w = problem.measured.readings.mean[:, None]
    return problem, w, search_coefficients(problem, w, np.full(w.shape, 0.1))


def test_first_minimises_the_error_of_a_mean_over_three_values_and_the_rest_differ():
    problem, w, found = searched(np.sin)

    def fitted(beta):
        return np.sin(beta[0] + beta[1] * (w + [-0.12, 0, 0.12])).mean(axis=1)

    best = optimize.least_squares(lambda beta: problem.y - fitted(beta), [0.5, 1.5])
    curves = np.array([fitted(problem.mean.unwhiten @ beta) for beta in found])
    assert_close(curves[0], fitted(best.x), 1e-5)
    assert len(found) > 1
    assert np.sum((curves[1:] - curves[0]) ** 2, axis=1).min() > 2e-3 * best.cost


def test_penalty_grows_as_the_log_of_the_coefficients_length():
    assert_close(
        size_penalty(np.array([[0, 0, 0], [1, 2, 2.0]])), [0, 1.5 * np.log(10)]
    )


def test_mean_that_is_nowhere_defined():
    with refused("no finite value"):
        searched(lambda eta: eta * np.nan)
