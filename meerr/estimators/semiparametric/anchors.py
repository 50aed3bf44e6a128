"""Interpolation of the projection across rows, from a few anchor rows."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from meerr._arrays import Array
from meerr.estimators.semiparametric.projection import System

MOST_ANCHORS = 150
_MOST_DIRECTIONS = 12


@dataclass(frozen=True)
class Anchors:
    """Rows at which the system is solved, and every row's weights on them."""

    rows: Array  # (M,), positions among the group's rows
    weights: Array  # (M, n), each column sums to 1
    systems: list[System]
    error: float  # what interpolation may have left, in sds of the scores


def choose_anchors(
    features: Array, solve: Callable[[int], System], tolerance: float, at_least: int
) -> Anchors:
    """Grow a polynomial interpolant in the rows' features until it stops changing.

    Each new polynomial term is anchored at the row where the present terms imitate
    it worst, which keeps the weights small on a cloud of any shape, and makes them
    exact when the rows take few distinct values. A term that changes the solution by
    less than ``tolerance`` is dropped, and its multiples are never tried.
    """
    axes, costs = _principal_axes(features)
    n, dimension = axes.shape
    rows = [int(np.argmin(((axes - axes.mean(axis=0)) ** 2).sum(axis=1)))]
    systems = [solve(rows[0])]
    # Memory is taken only as each row of the store is set.
    store = np.empty((MOST_ANCHORS if dimension else 1, n))
    store[0] = 1
    weights = store[:1]
    # Chebyshev's polynomials of each axis, as far as they have been needed.
    polynomials = [[np.ones(1), axis] for axis in axes.T]
    accepted: set[tuple[int, ...]] = set()
    queue: list[tuple[float, tuple[int, ...], float]] = []

    def accept(degrees: tuple[int, ...], change: float) -> None:
        accepted.add(degrees)
        for axis in range(dimension):
            child = _bump(degrees, axis, 1)
            parents = (_bump(child, k, -1) for k in range(dimension) if child[k])
            if all(parent in accepted for parent in parents):
                heapq.heappush(queue, (float(costs @ child), child, change))

    accept((0,) * dimension, 0.0)
    while queue and len(rows) < MOST_ANCHORS:
        _, degrees, _ = heapq.heappop(queue)
        term = np.ones(n)
        for axis in np.flatnonzero(degrees):
            own = polynomials[axis]
            if len(own) == degrees[axis]:
                own.append(2 * own[1] * own[-1] - own[-2])
            term *= own[degrees[axis]]
        term -= term[rows] @ weights
        row = int(np.argmax(np.abs(term)))
        if abs(term[row]) < 1e-7:
            continue
        term /= term[row]
        system = solve(row)
        change = _surprise(system, systems, weights[:, row]) * np.sqrt(term @ term / n)
        if change > tolerance or len(rows) < at_least:
            blas.dger(-1.0, term, weights[:, row].copy(), a=weights.T, overwrite_a=True)
            store[len(rows)] = term
            weights = store[: len(rows) + 1]
            rows.append(row)
            systems.append(system)
            accept(degrees, change)
    error = float(np.median([entry[2] for entry in queue])) if queue else 0.0
    del weights  # the last view of the store, which can then shrink in place
    store.resize((len(rows), n), refcheck=False)
    return Anchors(np.array(rows), store, systems, error)


def _bump(degrees: tuple[int, ...], axis: int, by: int) -> tuple[int, ...]:
    return (*degrees[:axis], degrees[axis] + by, *degrees[axis + 1 :])


def _principal_axes(features: Array) -> tuple[Array, Array]:
    """Return the directions in which rows differ, on [-1, 1], and a cost for each."""
    centered = features - features.mean(axis=0)
    variances, vectors = np.linalg.eigh(centered.T @ centered / len(centered))
    keep = np.flatnonzero(variances > max(1e-12, 1e-10 * variances[-1]))
    keep = keep[::-1][:_MOST_DIRECTIONS]
    axes = (vectors[:, keep].T @ centered.T).T
    lower, upper = axes.min(axis=0), axes.max(axis=0)
    costs = 1 + np.log(variances[-1] / variances[keep]) / 2
    return (2 * axes - lower - upper) / (upper - lower), costs


def _surprise(system: System, known: list[System], weights: Array) -> float:
    """Return how far a solution lies from its interpolation, in sds of the scores."""
    miss = np.column_stack([system.score, system.closeness])
    for other, weight in zip(known, weights):
        miss -= weight * np.column_stack([other.score, other.closeness])
    squares = np.einsum("kq,kl,lq->q", miss, system.gram, miss)
    # A row far out in Z may carry next to no information of its own.
    variance = np.maximum(np.diag(system.covariance), np.diag(known[0].covariance))
    return float(np.sqrt(np.max(squares / np.append(variance + 1e-300, 1.0))))
