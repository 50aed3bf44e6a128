"""The kernel's weights, averaged over the error by a fine rule."""

import numpy as np
import pytest
from scipy import stats

from meerr.core.calibration import NormalCalibration
from meerr.corrected.kernel import Kernel
from tests.derivatives import assorted, problem_of
from tests.helpers import assert_close

DATA = assorted(200).assign(positive=lambda d: 5 + d["W"])
Z = np.linspace(-5, 5, 41)


def functions(x):
    return np.column_stack([np.ones(len(x)), x, x**2, x**3, np.tanh(x)])


@pytest.mark.parametrize(
    ("part", "center", "sd"),
    [
        ("W ~ X + N(0, 0.4)", 0, lambda x: 0.4),
        ("W ~ X + N(0, size)", 0, lambda x: DATA["size"][0]),
        ("positive ~ X + N(0, 0.06*X)", 5, lambda x: 0.06 * x),
    ],
)
def test_estimates_are_unbiased_given_x(part, center, sd):
    problem = problem_of("y ~ X | " + part, DATA)
    theta = problem.layout.start
    kernel = Kernel.lay_out(problem, theta, NormalCalibration.fit(problem, theta))
    row = np.flatnonzero(problem.y == DATA["y"][0])
    rows = problem.take(np.append(np.repeat(row, len(Z)), np.arange(problem.n)))
    for x in center + np.array([-1, 0.2, 0.9]):
        w = np.append(x + sd(x) * Z, problem.locate(theta)[0])
        found = kernel.unbiased(
            rows.placed_at(w, theta), theta, lambda t: functions(t - center)
        )
        mean = np.average(found[: len(Z)], 0, stats.norm.pdf(Z))
        assert_close(mean, functions(np.array([x - center]))[0], 0.003)


def test_density_is_near_that_of_x_and_a_tiny_error_needs_no_undoing():
    problem = problem_of("y ~ X | W ~ X + N(0, 0.6)", DATA)
    theta, w = problem.layout.start, problem.measured.readings.mean
    kernel = Kernel.lay_out(problem, theta, NormalCalibration.fit(problem, theta))
    assert_close(kernel.density.sum(), 1, 1e-4)
    assert_close(kernel.density @ kernel.x, w.mean(), 0.002)
    assert_close(
        np.cov(kernel.x, aweights=kernel.density, ddof=0),
        1.05 * (w.var() - 0.36),
        0.005,
    )
    assert_close(
        kernel.unbiased(problem.restated((1e-4,)), theta, functions), functions(w)
    )
