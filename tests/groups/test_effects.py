"""The projection off some factors, against dense dummies."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from meerr.groups.effects import Factors, Within
from meerr.groups.sums import Groups
from tests.helpers import assert_close, rng


def dummies(levels):
    return np.hstack([np.eye(c.max() + 1)[c] for c in levels.T])


def residual_maker(levels, weights):
    d = dummies(levels)
    inverse = np.linalg.pinv(d.T * weights @ d, 1e-10, hermitian=True)
    return np.eye(len(d)) - d @ inverse @ d.T * weights


def drawn(seed, sizes, n=60):
    draw = rng(seed)
    levels = np.column_stack([Groups.of(draw.integers(k, size=n)).codes for k in sizes])
    return levels, draw.uniform(0.2, 3, n), draw.normal(size=n)


@given(st.integers(0, 10**6), st.lists(st.integers(1, 40), min_size=1, max_size=3))
def test_it_is_the_regression_on_dummies_however_sparse(seed, sizes):
    levels, weights, y = drawn(seed, sizes)
    within = Within(weights, None, Factors.of(levels))
    left = residual_maker(levels, weights) @ y
    assert_close(within(y), left)
    assert_close(dummies(levels) @ np.concatenate(within.effects(y)), y - left)
    rank = np.linalg.matrix_rank(dummies(levels))
    assert within.factors.rank == rank or (
        len(sizes) > 2 and within.factors.rank > rank
    )
    assert within.own_leverage.sum() == pytest.approx(within.factors.rank)


def balanced(units=6, times=4):
    return np.indices((units, times)).reshape(2, -1).T


def test_leverage_is_exact_for_one_factor_and_for_a_balanced_panel():
    for levels, weights in drawn(0, [9])[:2], (balanced(), np.ones(24)):
        own = Within(weights, None, Factors.of(levels)).kept
        assert_close(own, np.diag(residual_maker(levels, weights)))


@pytest.mark.parametrize("subject", ["unit", "cell"])
def test_rows_that_share_an_error_keep_their_block_of_the_projection(subject):
    levels = np.repeat(balanced(), 2, axis=0)
    codes = levels[:, 0] if subject == "unit" else np.arange(48) // 2
    block = residual_maker(levels, np.ones(48)) * (codes == codes[:, None])
    values = 2000 + rng().normal(size=(48, 1))
    own = Within(np.ones(48), codes, Factors.of(levels)).own(values)
    exact = (values.T @ block @ values).item()
    # The smaller factor's share is right to one over the number of cells.
    assert (values.T @ own).item() == pytest.approx(exact, rel=1 / 24)


def test_an_error_is_spread_as_it_shows_in_the_squared_residuals():
    levels, weights, y = drawn(1, [9])
    maker, variances = residual_maker(levels, weights), y**2
    own = weights * np.diag(maker) * variances
    spread = Within(weights, None, Factors.of(levels)).spread(own)
    assert_close(spread, weights * (maker**2 @ variances))
