"""Weighted subsamples that stand in for all the rows of a large sample."""

import numpy as np

from meerr._arrays import Array, by_row, row_dot, slices
from meerr._subsample import subsample
from meerr.core.problem import Problem
from meerr.core.whitening import Whitening

_MOST_MATCHED = (
    14  # columns whose products are all matched; of more, only their squares
)
_ROWS_AT_ONCE = 8192
# A level is rare if a plain subsample would expect fewer than this many of its rows.
_RARE = 30


def _squared_distances(white: Array) -> Array:
    return row_dot(white, white)


def _draw(importance: Array, size: int) -> tuple[Array, Array]:
    """Return about ``size`` rows, and the inverse of each one's chance of selection.

    The sample is systematic along the rows, which are sorted by their measurement.
    """
    chance = np.minimum(importance * (size / importance.sum()), 1)
    index = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    return index, 1 / chance[index]


def representative(problem: Problem, size: int) -> tuple[Array, Problem]:
    """Return about ``size`` rows that keep rare levels and large weights."""
    index = subsample(problem.n, size)
    if len(index) == problem.n:
        return index, problem
    features = problem.observations.features
    leverage = _squared_distances(Whitening.learn(features)(features))
    rare = leverage.max() > size / _RARE + 4 * leverage.mean()
    if not rare and not problem.sampling.weighted:
        return index, problem.take(index)
    index, inflation = _draw(problem.weights * (1 + leverage * _RARE / size * 4), size)
    return index, problem.take(index).with_weights(problem.weights[index] * inflation)


def telling_rows(values: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """Return about ``size`` rows, with weights that reproduce sums over all rows.

    Rows with a large weight or extreme ``values`` are likelier to be drawn. The weights
    then match the values' means and products exactly, as in Deville and Särndal,
    *Calibration estimators in survey sampling*, and so nearly match any smooth
    function.
    """
    whitening = Whitening.learn(values)
    width = whitening.rotation.shape[1]

    def columns(rows: Array | slice) -> Array:
        white = whitening(values[rows])
        return np.column_stack([np.ones(len(white)), white])

    importance = np.empty(len(values))
    totals = np.zeros((width + 1, width + 1))
    for part in slices(len(values), _ROWS_AT_ONCE):
        own = columns(part)
        importance[part] = weights[part] * (width + _squared_distances(own))
        totals += own.T @ by_row(weights[part], own)
    index, inflation = _draw(importance, size)

    j, k = np.triu_indices(width + 1)
    if width > _MOST_MATCHED:
        simple = (j == 0) | (j == k)
        j, k = j[simple], k[simple]
    drawn = columns(index).T.copy()
    matched = drawn[j] * drawn[k]
    rough = weights[index] * inflation
    # Rows that were certain to be drawn keep their weights.
    room = weights[index] * (inflation - 1) / importance[index] * weights[index]
    gram = (matched * room) @ matched.T
    gram += 1e-6 * np.trace(gram) / len(gram) * np.eye(len(gram))
    shift = np.linalg.solve(gram, totals[j, k] - matched @ rough)
    return index, rough + room * (shift @ matched)
