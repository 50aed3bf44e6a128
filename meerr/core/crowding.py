"""Designs whose error-free columns take up much of the rows, as fixed effects do."""

import numpy as np

from meerr._arrays import Array
from meerr.core.means import FactoredMean
from meerr.core.problem import Problem

_MANY_COLUMNS = 10
_LARGE_SHARE = 0.1  # of the rows


def error_free(problem: Problem) -> Array:
    """Mark the design's columns that hold no latent variable."""
    if not isinstance(problem.mean, FactoredMean):
        return np.zeros(problem.p, bool)
    return np.asarray(~problem.mean.mixing[:, 1:].any(axis=1))


def error_free_columns(problem: Problem) -> Array:
    """Return those columns, for a design that is `is_crowded`."""
    assert isinstance(problem.mean, FactoredMean)
    return problem.mean.columns[:, error_free(problem)]


def is_crowded(problem: Problem) -> bool:
    """Whether those columns absorb a share of the error that could matter."""
    count = int(error_free(problem).sum())
    return count > _MANY_COLUMNS or count > max(2, _LARGE_SHARE * problem.n)


def nested_in_clusters(problem: Problem) -> int:
    """Count the columns that belong to one cluster, and so cost it no freedom."""
    cluster = problem.sampling.cluster
    if cluster is None or not problem.crowded:
        return 0
    columns = error_free_columns(problem).T
    return sum(len(np.unique(cluster[column != 0])) == 1 for column in columns)


def crowding_of_scatter(problem: Problem) -> float:
    """Return the factor by which many columns enlarge the error of ``sigma**2``."""
    if not problem.crowded:
        return 1.0
    ratio = problem.n / (problem.n - problem.p)
    # Leverage shrinks the residuals, and those of a small group repeat each other. The
    # sandwich of rows allows for the first, and that of clusters for the second.
    return float(np.sqrt(ratio)) if problem.sampling.units is None else ratio
