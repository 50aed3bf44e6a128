"""The order in which a fit holds its rows, whatever their order in the table."""

from dataclasses import replace

import numpy as np

from meerr._arrays import Array
from meerr.core.means import FactoredMean
from meerr.core.problem import Problem
from meerr.encoding.design import Coordinates


def in_order(problem: Problem, order: Array) -> Problem:
    """Sort the rows, with one copy of the columns that the mean and features share."""
    mean, features = problem.mean, problem.observations.features
    if not (
        isinstance(mean, FactoredMean) and np.may_share_memory(mean.columns, features)
    ):
        return problem.take(order)
    empty = replace(mean, columns=mean.columns[:, :0])
    problem = replace(problem, outcome=replace(problem.outcome, mean=empty)).take(order)
    columns = problem.observations.features[:, : mean.columns.shape[1]]
    mean = replace(mean, columns=columns, offset=mean.offset[order])
    return replace(problem, outcome=replace(problem.outcome, mean=mean))


def canonical_order(
    w: Array, y: Array, gradient: Array, coordinates: Coordinates, covariates: Array
) -> Array:
    """Sort by the measurement, settling ties by the rest of the row.

    Files of format 1 do not store this order, so it must never change.
    """
    order = np.argsort(w)
    if (np.diff(w[order]) > 0).all():
        return order
    parts = gradient @ coordinates.unwhiten, covariates
    rest = sum(np.abs(part) @ np.sqrt(2 + np.arange(part.shape[1])) for part in parts)
    return np.lexsort((np.round(rest, 7), y, w))
