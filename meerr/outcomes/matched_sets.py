"""The exact likelihood of which rows are the cases, given each set's number of them.

statsmodels' version takes no weights and loops over the sets. Here sets of one size
are worked together, by the recursion of Gail, Lubin and Rubinstein, *Likelihood
calculations for matched case-control studies and survival studies with tied death
times*.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from meerr._arrays import Array, by_row, slices
from meerr.core.observations import LARGEST_SET
from meerr.errors import InputError
from meerr.outcomes.partial_likelihood import PartialPoint
from meerr.outcomes.risk_sets import Risks

_STEP = 1e-20  # imaginary, so that a derivative loses no digits
_CELLS = 2_000_000  # of the recursion's table, at once
_HALVINGS = 12
_FAR = 300.0  # in log odds


def _centered(eta: Array, cases: int) -> Array:
    """Shift each set's log odds, so that independent rows expect about its cases.

    The likelihood ignores the shift, which keeps the recursion from underflow.
    """
    if eta.shape[1] <= LARGEST_SET:  # where a rough shift does
        last = np.partition(eta, -cases, axis=1)[:, [-cases]]
        return np.asarray(np.clip(eta - last, -_FAR, _FAR))
    reach = np.log(eta.shape[1])
    low, high = -eta.max(axis=1) - reach, -eta.min(axis=1) + reach
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        over = special.expit(eta + middle[:, None]).sum(axis=1) > cases
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return np.asarray(np.clip(eta + low[:, None], -_FAR, _FAR))


def _counts(yes: Array, no: Array, cases: int) -> Array:
    """Return the chances of 0 to ``cases`` among the rows before each, and in all."""
    table = np.zeros((yes.shape[1] + 1, len(yes), cases + 1), yes.dtype)
    table[0, :, 0] = 1
    for k in range(yes.shape[1]):
        table[k + 1] = table[k] * no[:, k, None]
        table[k + 1, :, 1:] += table[k, :, :-1] * yes[:, k, None]
    return table


def _chances(eta: Array, cases: int) -> tuple[Array, Array]:
    """Return each row's chance of being a case, and each set's log normaliser."""
    odds = np.exp(eta)
    if cases == 1:
        total = odds.sum(axis=1)
        return odds / total[:, None], np.log(total)
    yes, no = odds / (1 + odds), 1 / (1 + odds)
    before = _counts(yes, no, cases)
    after = _counts(yes[:, ::-1], no[:, ::-1], cases - 1)[-2::-1, :, ::-1]
    others = np.sum(before[:-1, :, :-1] * after, axis=2).T
    total = before[-1, :, -1]
    return yes * others / total[:, None], np.log(total) - np.log(no).sum(axis=1)


class MatchedSets:
    """Stands in for a partial likelihood. A set of one kind of row tells nothing."""

    def __init__(self, member: Array, y: Array, weights: Array) -> None:
        order = np.argsort(member, kind="stable")
        _, starts, sizes = np.unique(member[order], True, return_counts=True)
        if not np.allclose(weights[order], np.repeat(weights[order[starts]], sizes)):
            raise InputError(
                "Conditional logistic regression weights whole sets, but the weights "
                "differ within one. Give all rows of a set its weight."
            )
        cases = np.add.reduceat(y[order], starts).astype(int)
        mixed = (cases > 0) & (cases < sizes)
        self._y, self._weights = y, weights
        self.sizes = np.repeat(sizes, cases)
        self._parts: list[tuple[Array, int]] = []  # rows (sets, size), and their cases
        for size, count in np.unique(np.c_[sizes, cases][mixed], axis=0):
            first = starts[(sizes == size) & (cases == count)]
            rows = order[np.add.outer(first, np.arange(size))]
            at_once = max(_CELLS // (size * (count + 1)), 1)
            self._parts += [(rows[part], count) for part in slices(len(rows), at_once)]

    def _each(self, eta: Array) -> Iterator[tuple[Array, Array, int]]:
        for rows, cases in self._parts:
            yield rows, _centered(eta[rows], cases), cases

    def expected(self, eta: Array) -> Array:
        """Return each row's chance of being a case, given its set's count."""
        chances = self._y.astype(float)
        for rows, own, cases in self._each(eta):
            chances[rows] = _chances(own, cases)[0]
        return chances

    def _scores(self, chances: Array, design: Array) -> Array:
        """Return terms that are nearly independent: a small set's is in one row."""
        scores = np.zeros(design.shape)
        for rows, _ in self._parts:
            spread = chances[rows] * (1 - chances[rows]) + 1e-300
            center = np.einsum("sj,sjp->sp", spread, design[rows])
            own = design[rows] - by_row(1 / spread.sum(axis=1), center)[:, None]
            own *= (self._y - chances)[rows, None]
            if rows.shape[1] > LARGEST_SET:
                scores[rows] = own
            else:
                scores[rows[:, 0]] = own.sum(axis=1)
        return by_row(self._weights, scores)

    def scores(self, risks: Risks, least: int = 0) -> Array:
        """Return the weighted scores, where each row has the risk of its outcome."""
        own = np.where(self._y[:, None] > 0, risks.at_event, risks.before)
        design = own[:, 1:] / own[:, :1]
        return self._scores(self.expected(np.log(own[:, 0])), design)

    def __call__(self, eta: Array, design: Array) -> PartialPoint:
        """Evaluate the likelihood and its derivatives in the design's coefficients."""
        chances, slopes, log = self._y.astype(float), np.zeros(design.shape), 0.0
        for rows, own, cases in self._each(eta):
            chances[rows], total = _chances(own, cases)
            each = np.sum(own * self._y[rows], axis=1) - total
            log += self._weights[rows[:, 0]] @ each
            for k, column in enumerate(design.T):
                moved = _chances(own + 1j * _STEP * column[rows], cases)[0]
                slopes[rows, k] = moved.imag / _STEP
        information = design.T @ by_row(self._weights, slopes)
        scores = self._scores(chances, design)
        return PartialPoint(-2 * log, scores, information, chances)
