"""Rules that integrate over a normal, against its moments."""

import numpy as np
import pytest
from scipy import stats

from meerr.quadrature.points import normal_points, standard_points
from tests.derivatives import assorted, problem_of
from tests.helpers import ERROR, assert_close, fit

DATA = assorted(150)


@pytest.mark.parametrize("halved", [False, True])
@pytest.mark.parametrize(("d", "nodes"), [(1, None), (1, 12), (2, 12), (3, None)])
def test_even_moments(d, nodes, halved):
    points, shares = standard_points(d, nodes, halved=halved)
    assert_close(shares.sum(), 1)
    assert_close(points.T @ (shares[:, None] * points), np.eye(d))
    assert_close(shares @ points**4, 3)
    assert halved or np.allclose(shares @ points, 0)
    assert (len(points) == (6 if halved else 12)) == ((d, nodes) == (1, 12))


def test_many_variables_have_opposite_points_of_equal_weight():
    points, shares = standard_points(5)
    assert_close(points, -points[::-1])
    assert_close(shares, 1 / len(points))
    assert_close(shares @ points**4, 3, 0.15)
    assert_close(np.cov(points.T, ddof=0), np.eye(5), 1e-3)


def test_many_variables_have_exact_second_moments():
    assert_close(np.cov(standard_points(5)[0].T, ddof=0), np.eye(5))


def test_step_is_found_to_half_a_percent():
    problem = problem_of("y ~ I(X > 0)" + ERROR, DATA)
    mean, covariance = np.linspace(-1, 1, 30)[:, None], np.full((1, 1, 1), 0.25)
    above = sum(
        share * (x > 0) for x, share in normal_points(problem, mean, covariance)
    )
    assert np.abs(above - stats.norm.sf(0, mean, 0.5)).max() <= 0.005


def test_calibration_of_a_log_has_the_lognormals_moments():
    data = DATA.assign(v=np.exp(DATA["W"]))
    own = fit(
        "y ~ log(X) | log(v) ~ log(X) + N(0, 0.4)", data, "regression_calibration"
    )
    reliability, center = 1 - 0.16 / DATA["W"].var(), DATA["W"].mean()
    true = stats.lognorm(
        0.4 * reliability**0.5, scale=np.exp(center + reliability * (1 - center))
    )
    assert_close(own.predict_latent({"v": [np.e]}), [[true.mean(), true.std()]])
