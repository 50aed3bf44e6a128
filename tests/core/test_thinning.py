"""Weighted subsamples reproduce the sums over all the rows."""

import numpy as np

from meerr.core.thinning import telling_rows
from tests.helpers import rng


def test_telling_rows_reproduce_sums_of_products():
    values = rng().standard_t(5, (50_000, 3))
    weights = rng(1).lognormal(0, 1, 50_000)
    index, own = telling_rows(values, weights, 2000)
    assert len(index) <= 2000
    sums = (values.T * weights) @ values
    gap = (values[index].T * own) @ values[index] - sums
    assert np.abs(gap).max() < 1e-4 * sums.max()


def test_telling_rows_reproduce_the_products_of_a_wide_design():
    values = rng().exponential(size=(60_000, 30))
    index, own = telling_rows(values, np.ones(60_000), 2000)
    assert len(index) < 10_000
    gap = (values[index].T * own) @ values[index] - values.T @ values
    assert np.abs(gap).max() < 2e-3 * len(values)
