"""Weighted subsamples that stand in for all the rows of a large sample."""

from typing import TypeVar

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from meerr._arrays import Array, by_row, row_dot, slices
from meerr._subsample import subsample
from meerr.core.problem import Problem
from meerr.core.whitening import Whitening, whitened

P = TypeVar("P", bound=Problem)

# Matching sums makes weights erratic, unless the rows far outnumber the sums.
_ROWS_PER_SUM = 16
_MOST_ROWS = 100_000  # which stand in well enough, however wide they are
_MATCHING_STEPS = 10  # which leave about a thirtieth of the sampling error
_MATCHING_TOLERANCE = 1e-3  # the share of it at which to stop sooner
_ROWS_AT_ONCE = 8192
# A level is rare if a plain subsample would expect fewer than this many of its rows.
_RARE = 30


def _draw(importance: Array, size: int) -> tuple[Array, Array]:
    """Return about ``size`` rows, and the inverse of each one's chance of selection.

    The sample is systematic along the rows, which are sorted by their measurement.
    """
    chance = np.minimum(importance * (size / importance.sum()), 1)
    index = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    return index, 1 / chance[index]


def representative(problem: P, size: int) -> tuple[Array, P]:
    """Return about ``size`` rows that keep rare levels and large weights."""
    index = subsample(problem.n, size)
    if len(index) == problem.n:
        return index, problem
    features = problem.observations.features
    leverage = np.sum(whitened(features) ** 2, axis=1)
    rare = leverage.max() > size / _RARE + 4 * leverage.mean()
    if not rare and not problem.sampling.weighted:
        return index, problem.take(index)
    index, inflation = _draw(problem.weights * (1 + leverage * _RARE / size * 4), size)
    return index, problem.take(index).with_weights(problem.weights[index] * inflation)


def telling_rows(values: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """Return about ``size`` rows, more if wide, with weights that reproduce sums.

    Rows with a large weight or extreme ``values`` are likelier to be drawn. The weights
    then match the values' means and products, as in Deville and Särndal,
    *Calibration estimators in survey sampling*, and so nearly match any smooth
    function.
    """
    whitening = Whitening.learn(values)
    width = whitening.rotation.shape[1]

    def columns(rows: Array | slice) -> Array:
        white = whitening.rotation.T @ (values[rows] - whitening.center).T
        return np.vstack([np.ones(white.shape[1]), white]).T  # rows along memory

    importance = np.empty(len(values))
    totals = np.zeros((width + 1, width + 1))
    for part in slices(len(values), _ROWS_AT_ONCE):
        own = columns(part)
        importance[part] = weights[part] * (width + row_dot(own, own))
        totals += own.T @ by_row(weights[part], own)
    sums = (width + 1) * (width + 2) // 2
    size = max(size, min(_ROWS_PER_SUM * sums, _MOST_ROWS))
    index, inflation = _draw(importance, size)
    # Rows that were certain to be drawn keep their weights.
    room = weights[index] * np.sqrt((inflation - 1) / importance[index])
    return index, _match(columns(index), weights[index] * inflation, room, totals)


def _match(rows: Array, weights: Array, room: Array, totals: Array) -> Array:
    """Move weights, least in units of ``room``, until the products sum to ``totals``.

    The products of a wide design are too many to store, so the solver is iterative.
    """
    gap = np.ravel(totals - rows.T @ by_row(weights, rows))
    # The moves need only a few digits, and single precision is twice as quick.
    columns, single = np.ascontiguousarray(rows.T, np.float32), np.float32

    def sums(move: Array) -> Array:
        return np.ravel((columns * (room * move).astype(single)) @ columns.T)

    def by_move(multipliers: Array) -> Array:
        moved = multipliers.reshape(totals.shape).astype(single) @ columns
        return room * row_dot(moved.T, columns.T)

    operator = LinearOperator((totals.size, len(rows)), sums, by_move, dtype=float)
    move = lsqr(operator, gap, btol=_MATCHING_TOLERANCE, iter_lim=_MATCHING_STEPS)[0]
    return np.asarray(weights + room * move)
