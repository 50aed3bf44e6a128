"""Subsets of the rows."""

import numpy as np
import pytest

import meerr
from tests.helpers import (
    ERROR,
    line,
    refused,
)


def test_domain_with_too_few_clusters_is_refused():
    data = line().assign(psu=np.arange(400) // 10)
    with refused("too few clusters", "lie in 1 of them"):
        meerr.eiv("y ~ X" + ERROR, data, cluster="psu", subset=data["psu"] == 3)


@pytest.mark.parametrize("kind", [int, float, "Int64", "boolean"])
def test_subset_of_zeros_and_ones_is_a_mask(kind):
    data = line()
    mask = data["a"] > 0
    assert meerr.eiv("y ~ X" + ERROR, data, subset=mask.astype(kind)).nobs == mask.sum()
