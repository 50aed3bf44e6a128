"""The sandwich's middle, against its formulas written out."""

import numpy as np
import pytest

from meerr.core.influence import Influence
from meerr.core.observations import Replicates, Sampling
from meerr.inference.covariance import (
    SmallSample,
    covariance,
    degrees_of_freedom,
    variance,
    variance_df,
)
from tests.helpers import assert_close, rng

N = 24
ROWS, EXTERNAL = rng().normal(0.5, 1, (N, 2)), rng(1).normal(0, 0.1, (5, 2))
CLUSTER = np.arange(N) // 3
STRATUM = np.array([0, 0, 0, 1, 1, 1, 1, 2])[CLUSTER]


def design(**fields):
    given = {"cluster": CLUSTER, "stratum": STRATUM, "units": np.array([3, 4, 1])}
    return Sampling(np.ones(N), **(given | fields))


def test_independent_rows_and_another_study_add_up():
    found = covariance(Influence(ROWS, {"study": EXTERNAL}), Sampling.simple(N))
    assert_close(found, np.cov(ROWS.T, ddof=0) / N + EXTERNAL.T @ EXTERNAL)


@pytest.mark.parametrize("centers_lonely", [True, False])
def test_strata_with_absent_units_a_finite_population_and_a_lonely_unit(centers_lonely):
    sampled = np.array([0.3, 0.1, 0.2])
    sampling = design(
        units=np.array([5, 4, 1]), sampled=sampled, centers_lonely=centers_lonely
    )
    totals = ROWS.reshape(8, 3, 2).sum(axis=1)
    first = np.vstack([totals[:3], np.zeros((2, 2))])
    expected = 0.7 * 5 * np.cov(first.T) + 0.9 * 4 * np.cov(totals[3:7].T)
    if not centers_lonely:
        expected += 0.8 * np.outer(totals[7], totals[7])
    assert_close(covariance(Influence.of_rows(ROWS), sampling), expected / N**2)


def test_jackknife_replicates_give_the_variance_of_a_mean():
    factors = (1 - np.eye(N)) * N / (N - 1)
    replicates = Replicates(factors, np.full(N, (N - 1) / N), 7.0)
    sampling = Sampling(np.ones(N), replicates=replicates)
    assert_close(covariance(Influence.of_rows(ROWS), sampling), np.cov(ROWS.T) / N)
    assert degrees_of_freedom(sampling, 2) == 7


@pytest.mark.parametrize(
    ("sampling", "expected"),
    [
        (Sampling.simple(N), N - 4),
        (design(), 8 - 3),
        (design(units=np.array([5, 4, 1, 2])), 8 - 3),
        (design(units=np.array([5, 4, 1, 2]), in_domain=False), 12 - 4),
        (design(stratum=None, units=np.array([8])), 8 - 1),
        (design(stratum=CLUSTER, units=np.full(8, 2)), 1),
        (design(cluster=None, units=np.array([9, 12, 3])), N - 4),
        (design(cluster=None, stratum=CLUSTER, units=np.full(8, 3)), N - 8),
    ],
)
def test_degrees_of_freedom(sampling, expected):
    assert degrees_of_freedom(sampling, 4) == expected


@pytest.mark.parametrize(
    ("kind", "power", "factor"),
    [
        ("HC0", 0, 1),
        ("HC1", 0, N / (N - 3)),
        ("HC2", 0.5, 1),
        ("HC3", 1, 1),
    ],
)
def test_small_sample_kinds_with_leverage_held_below_one(kind, power, factor):
    leverage = np.linspace(0, 1, N)
    rows = ROWS / (1 - np.minimum(leverage, 0.9)[:, None]) ** power
    found = SmallSample(kind, 3, leverage).covariance(
        Influence.of_rows(ROWS), Sampling.simple(N)
    )
    assert_close(found, factor * np.cov(rows.T, ddof=0) / N)


def test_one_variance_and_satterthwaites_degrees_of_freedom():
    column, sampling = ROWS[:, 0], Sampling.simple(N)
    assert_close(variance(Influence.of_rows(column), sampling), column.var() / N)
    squares = (column - column.mean()) ** 2
    expected = 2 * squares.sum() ** 2 / (N * squares.var())
    assert_close(variance_df(Influence.of_rows(column), sampling), expected)
