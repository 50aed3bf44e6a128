"""Cox's partial likelihood, with Efron's ties, strata, late entry and weights.

statsmodels' version takes no weights and loops over event times, which is too slow
for SIMEX. The formulas are those of Therneau and Grambsch, *Modeling Survival Data*.
"""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, by_row, take_rows, within_groups
from meerr.core.observations import Survival


@dataclass(frozen=True)
class PartialPoint:
    """The partial likelihood at one linear predictor."""

    loss: float  # minus twice its log
    scores: Array  # (n, p), the weighted score residuals
    information: Array
    expected: Array  # (n,), each row's expected number of events

    @property
    def score(self) -> Array:
        """The total score."""
        return np.asarray(self.scores.sum(axis=0))

    def distance(self, step: Array) -> float:
        """Return a step's squared length, in standard errors."""
        return float(step @ self.score)


def _sums(codes: Array, values: Array, size: int) -> Array:
    return np.array([np.bincount(codes, column, size) for column in values.T]).T


class PartialLikelihood:
    """Risk sets as ranges of event times, so that each sum is a running total."""

    def __init__(self, survival: Survival, event: Array, weights: Array) -> None:
        # In order of time, the running totals read memory in one sweep.
        self._order = np.lexsort((survival.time, survival.baseline))
        self._inverse = np.argsort(self._order)
        survival = survival.take(self._order)
        event = event[self._order]
        self._stratum = survival.baseline
        self._weights = weights = weights[self._order]
        self._events = np.flatnonzero(event)
        distinct = np.unique(survival.time[self._events])
        # One integer key orders times within a stratum, and strata one after another.
        base = survival.baseline * (len(distinct) + 1)
        leaves = base + np.searchsorted(distinct, survival.time, "right")
        enters = base + np.searchsorted(distinct, survival.entry, "right")
        keys, self._time, ties = np.unique(
            leaves[self._events], return_inverse=True, return_counts=True
        )
        self._size = len(keys)
        # A row is at risk at the event times from `first` up to, not including, `last`.
        self._first = np.searchsorted(keys, enters, "right")
        self._last = np.searchsorted(keys, leaves, "right")
        self._ties = ties[self._time]
        order = np.argsort(self._time, kind="stable")
        rank = np.empty(len(order))
        rank[order] = np.arange(len(order)) - np.repeat(np.cumsum(ties) - ties, ties)
        self._fraction = rank / self._ties
        self._shared = self._tied(weights[self._events, None])[:, 0] / self._ties

    def _tied(self, values: Array) -> Array:
        """Return, for each event, the sum over the events at its time."""
        return take_rows(_sums(self._time, values, self._size), self._time)

    def _at_risk(self, values: Array) -> Array:
        """Return, for each event, Efron's sum over the rows at risk."""
        changes = _sums(self._last, values, self._size + 1)
        changes -= _sums(self._first, values, self._size + 1)
        totals = np.cumsum(changes[::-1], axis=0)[::-1][1:]
        gone = by_row(self._fraction, self._tied(values[self._events]))
        return np.asarray(totals[self._time] - gone)

    def _while_at_risk(self, values: Array) -> Array:
        """Return, for each row, Efron's sum over the events that it was at risk for."""
        running = np.cumsum(_sums(self._time + 1, values, self._size + 1), axis=0)
        totals = running[self._last] - running[self._first]
        totals[self._events] -= self._tied(by_row(self._fraction, values))
        return np.asarray(totals)

    def _log_risk(self, eta: Array) -> Array:
        """Return the linear predictor in order of time, centred in each stratum.

        The running totals pass through all strata, and one must not swamp the next.
        """
        return np.clip(within_groups(eta[self._order], self._stratum), -200, 200)

    def expected(self, eta: Array) -> Array:
        """Return each row's expected number of events, without the derivatives."""
        risk = np.exp(self._log_risk(eta))
        hazard = self._shared[:, None] / self._at_risk((self._weights * risk)[:, None])
        return np.asarray((risk * self._while_at_risk(hazard)[:, 0])[self._inverse])

    def __call__(self, eta: Array, design: Array) -> PartialPoint:
        """Evaluate the likelihood and its derivatives in the design's coefficients."""
        events, weights = self._events, self._weights
        eta = self._log_risk(eta)
        design = within_groups(take_rows(design, self._order), self._stratum)
        risk = np.exp(eta)
        with_one = np.vstack([np.ones(len(eta)), design.T]).T
        sums = self._at_risk(by_row(weights * risk, with_one))
        means = by_row(1 / sums[:, 0], sums)
        hazard = self._shared / sums[:, 0]
        accrued = by_row(risk, self._while_at_risk(by_row(hazard, means)))
        expected = accrued[:, 0]
        scores = accrued[:, 1:] - by_row(expected, design)
        at_risk = by_row(1 / self._ties, self._tied(means[:, 1:]))
        scores[events] += design[events] - at_risk
        information = design.T @ by_row(weights * expected, design)
        information -= means[:, 1:].T @ by_row(self._shared, means[:, 1:])
        value = weights[events] @ eta[events] - self._shared @ np.log(sums[:, 0])
        scores = take_rows(by_row(weights, scores), self._inverse)
        loss = -2 * float(value)
        return PartialPoint(loss, scores, information, expected[self._inverse])
