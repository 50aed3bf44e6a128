"""Raking: weights for a second phase that reproduce the first phase's totals."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from meerr._arrays import Array, by_row, row_dot, with_constant
from meerr.core.influence import Influence
from meerr.core.whitening import Whitening
from meerr.numerics.newton import OfLikelihood, newton

ROWS_PER_COLUMN = 12  # validated rows, for each column of a regression on them
_MOST_LEVERAGE = 0.75
_STEADYING_ROUNDS = 5
_FARTHEST = 0.1  # the most leverage that a row may have among the validated ones


class _Dual(OfLikelihood):
    """The function whose minimum matches the raked totals to the true ones."""

    def __init__(
        self, own: Array, base: Array, ease: Array, totals: Array, x: Array
    ) -> None:
        self.weights = base * np.exp(np.minimum(ease * (own @ x), 30))
        self.loss = float(np.sum(self.weights / ease) - totals @ x)
        self.score = totals - self.weights @ own
        self.information = own.T @ by_row(self.weights * ease, own)


@dataclass(frozen=True)
class Raking:
    """Weights for the validated rows that reproduce some totals of all rows."""

    columns: Array  # (n, k)
    rows: Array
    first: Array  # (n,), the first phase's weights
    ease: Array  # how readily each validated row's weight moves
    weights: Array

    @classmethod
    def solve(
        cls, columns: Array, rows: Array, first: Array, chances: Array
    ) -> "Raking":
        """Rake. A row that was certain to be validated keeps its weight."""
        base, odds = first[rows] / chances[rows], 1 / chances[rows] - 1
        unraked = cls(columns[:, :0], rows, first, np.ones(len(rows)), base)
        given, cells = columns, np.unique(chances, return_inverse=True)[1]
        if (cells.max() + 1) * ROWS_PER_COLUMN <= len(rows):
            columns = np.hstack([np.eye(cells.max() + 1)[cells], columns])
        uncertain = chances < 1
        drawn = rows[uncertain[rows]]
        if len(drawn) < 2:
            return unraked
        white = Whitening.learn(columns[drawn])(columns)
        columns = by_row(uncertain, with_constant(white))
        ease = np.where(odds > 0, odds / odds.max(), 1.0)
        dual = partial(_Dual, columns[rows], base, ease, first @ columns)
        found = newton(dual, np.zeros(columns.shape[1]), 30)
        if not found.converged:  # no positive weights can match so many totals
            fewer = given[:, :-1]
            return cls.solve(fewer, rows, first, chances) if given.size else unraked
        return cls(columns, rows, first, ease, found.point.weights)

    def phases(self, own: Array, spent: Array) -> tuple[Array, Array]:
        """Split the validated rows' own influence into all rows' terms and their own.

        ``spent`` is their leverage in the fit, which has shrunk that influence.
        """
        design = self.columns[self.rows]
        weighted = by_row(self.weights * self.ease, design)
        pulls = weighted @ np.linalg.pinv(weighted.T @ design)
        predicted = self.columns @ (pulls.T @ own)
        kept = 1 - np.minimum(spent + row_dot(pulls, design), _MOST_LEVERAGE)
        second = by_row(self.weights / kept, own - predicted[self.rows])
        return by_row(self.first, predicted), second

    def influence(self, own: Array, spent: Array) -> Influence:
        """Return the sum of the two `phases`."""
        total, second = self.phases(own, spent)
        total[self.rows] += second
        return Influence.of_rows(total)


def bounded(columns: Array, rows: Array) -> Array:
    """Draw in the rows that lie far from the validated ones.

    Matching a total that a few such rows decide would put all the weight on a few.
    """
    whitening = Whitening.learn(columns[rows])
    distances = np.sum(whitening(columns) ** 2, axis=1)
    most = max(_FARTHEST * len(rows), 2 * columns.shape[1])
    factors = np.sqrt(most / np.maximum(distances, most))
    return by_row(factors, columns - whitening.center)


def steadied(columns: Array, rows: Array, first: Array, chances: Array) -> Array:
    """Draw in rows until none would have much leverage in the raking, as weighted."""
    weights = first * (1 - chances) / chances**2
    if not weights[rows].any():
        return columns
    columns = columns - np.average(columns[rows], axis=0, weights=weights[rows])
    columns = columns @ Whitening.learn(columns[rows]).rotation
    most, steady = max(_FARTHEST / 2, 2 * columns.shape[1] / len(rows)), columns
    for _ in range(_STEADYING_ROUNDS):
        inverse = np.linalg.pinv(steady[rows].T @ by_row(weights[rows], steady[rows]))
        leverage = weights * row_dot(columns @ inverse, columns)
        steady = by_row(np.sqrt(most / np.maximum(leverage, most)), columns)
    return steady


def best_explained(predicted: Array, true: Array) -> Array:
    """Return combinations of some influences, led by those that are best predicted."""
    rotation = Whitening.learn(true).rotation
    spread = np.atleast_2d(np.cov((predicted @ rotation).T))
    return np.asarray(rotation @ np.linalg.eigh(spread)[1][:, ::-1])
