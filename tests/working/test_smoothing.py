"""The penalty's weight, against the marginal likelihood of a normal model."""

import numpy as np
import pytest
from scipy import optimize

from meerr.working.smoothing import next_weight
from tests.helpers import rng

ROUGH = np.array([0, 0, 0.5, 1, 2, 4, 8, 16])
ROOT = rng().normal(size=(40, 8))
INFORMATION = ROOT.T @ ROOT
SCORE = INFORMATION @ rng(1).normal(0, 1 / np.sqrt(2 * ROUGH + 1))


def maximum(weight):
    return np.linalg.solve(INFORMATION + np.diag(weight * ROUGH), SCORE)


def evidence(weight):
    volume = np.linalg.slogdet(INFORMATION + np.diag(weight * ROUGH))[1]
    return SCORE @ maximum(weight) + 6 * np.log(weight) - volume


BEST = optimize.minimize_scalar(lambda each: -evidence(each), bounds=(0.1, 100)).x


@pytest.mark.parametrize("factor", [0.1, 1, 4])
def test_the_rounds_reach_the_likeliest_weight(factor):
    start = factor * BEST
    weight, settled = next_weight(INFORMATION, ROUGH, start, maximum(start), 30)
    assert weight == pytest.approx(BEST, rel=1e-3)
    assert settled == (factor == 1)


def test_one_change_is_limited():
    start = BEST / 100
    assert next_weight(INFORMATION, ROUGH, start, maximum(start), 30)[0] == 20 * start
