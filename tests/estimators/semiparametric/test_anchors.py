"""Interpolation between anchors, for functions that are known at every row."""

import numpy as np
import pytest

from meerr.estimators.semiparametric.anchors import MOST_ANCHORS, choose_anchors
from meerr.estimators.semiparametric.projection import System
from tests.helpers import assert_close, rng

FEATURES = rng().uniform(-1, 1, (400, 2)) * [3, 1] + [10, -5]
U, V = (FEATURES - [10, -5]).T


def interpolated(values, features=FEATURES, tolerance=1e-4, at_least=0):
    def solve(row):
        one = np.ones((1, 1))
        return System(one, one, values[row] * one, 4 * one, np.zeros(1))

    anchors = choose_anchors(features, solve, tolerance, at_least)
    assert_close(anchors.weights.sum(axis=0), 1)
    assert_close(anchors.weights[:, anchors.rows], np.eye(len(anchors.rows)))
    return anchors, np.sqrt(
        np.mean((values[anchors.rows] @ anchors.weights - values) ** 2)
    )


def test_quadratic_is_met_exactly_from_the_middle_row_on():
    anchors, miss = interpolated(U + V + (U - 2 * V) ** 2)
    # Each axis to the second power spans it, however the axes are turned.
    assert 6 <= len(anchors.rows) <= 9
    assert np.hypot(U / 3, V)[anchors.rows[0]] < 0.2
    assert_close([miss, anchors.error], 0)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_smooth_function_is_met_to_about_the_tolerance_in_its_sds(tolerance):
    anchors, miss = interpolated(np.exp(U / 3 + V / 2), tolerance=tolerance)
    assert tolerance / 10 < miss / 2 < 3 * tolerance
    assert np.abs(anchors.weights).max() < 3


def test_few_distinct_rows_are_each_an_anchor():
    groups = np.arange(400) % 4
    anchors, miss = interpolated(np.cos(groups), groups[:, None] * 1.0, at_least=20)
    assert sorted(groups[anchors.rows]) == [0, 1, 2, 3]
    assert_close(miss, 0)


def test_constant_takes_one_anchor_or_the_least_asked_for():
    assert [len(interpolated(0 * U, at_least=k)[0].rows) for k in (0, 7)] == [1, 7]


def test_noise_takes_the_most_anchors_and_says_what_is_left():
    anchors, miss = interpolated(rng(1).normal(size=400))
    assert len(anchors.rows) == MOST_ANCHORS
    assert 0.02 < anchors.error < miss
