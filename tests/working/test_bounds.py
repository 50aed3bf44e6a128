"""Bounded steps, against the equations of the parameters that stay free."""

import numpy as np
import pytest

from meerr.working.bounds import Bounds
from tests.helpers import assert_close

INFORMATION = np.array([[2, 0.3, 0.2], [0.3, 1, -0.2], [0.2, -0.2, 3]])
BOUNDS = Bounds(
    lower=np.array([-1, 0, -np.inf]),
    upper=np.array([1, np.inf, np.inf]),
    positive=np.array([False, True, False]),
    stride=np.array([np.inf, np.inf, 2]),
)
X = np.array([0.5, 2.0, 7.0])


@pytest.mark.parametrize(
    ("k", "wanted", "allowed"),
    [(0, 1, 0.5), (0, -2, -1.5), (1, 7, 6), (1, -1.8, -1.5), (2, 3, 2), (2, -3, -2)],
)
def test_parameter_that_would_go_too_far_is_held_and_the_rest_adjust(
    k, wanted, allowed
):
    own = np.arange(3) == k
    score = INFORMATION @ np.where(own, wanted, 0.1)
    step, held = BOUNDS.step(INFORMATION, score, X)
    assert (held == own).all()
    assert_close(step[k], allowed)
    assert_close((INFORMATION @ step)[~own], score[~own])


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_touching_a_bound_does_not_depend_on_units(unit):
    bounds = Bounds(
        np.array([unit]), np.array([3 * unit]), np.ones(1, bool), np.ones(1)
    )
    x = unit * np.array([1 + 1e-12, 1 + 1e-6, 3 - 1e-6, 3 - 1e-12])
    assert bounds.touching(x).tolist() == [True, False, False, True]


def test_further_parameters_are_unbounded():
    bounds = BOUNDS.take(np.array([True, False, False]), 2)
    step, _ = bounds.step(np.eye(3), np.array([9, 50, -50.0]), X)
    assert_close(step, [0.5, 50, -50])
