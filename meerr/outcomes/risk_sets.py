"""Cox's equations and baseline hazard, for risks that are corrected for the error."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, by_row
from meerr.outcomes.partial_likelihood import PartialLikelihood


@dataclass(frozen=True)
class Risks:
    """Each row's risk, then that times its design, as (n, 1 + p)."""

    before: Array  # while the row has had no event
    at_event: Array
    design: Array  # (n, p), that its event counts for


class RiskSets(PartialLikelihood):
    """Sums over risk sets in which a row may count differently at its own event."""

    def _totals(self, before: Array, at_event: Array) -> Array:
        """Return each event's sums, given rows in order of time."""
        weights, events = self._weights, self._events
        change = by_row(weights[events], (at_event - before)[events])
        tied = by_row(1 - self._fraction, self._tied(change))
        return np.asarray(self._at_risk(by_row(weights, before)) + tied)

    @property
    def sizes(self) -> Array:
        """The number of rows at risk at each event."""
        sizes = self._at_risk(np.ones((len(self._order), 1)))[:, 0]
        return np.asarray(np.round(sizes + self._fraction * self._ties))

    def scores(self, risks: Risks, least: int = 0) -> Array:
        """Return the weighted score residuals of the sets that have ``least`` rows."""
        before, at_event = risks.before[self._order], risks.at_event[self._order]
        events = self._events
        sums = self._totals(before, at_event)
        used = self.sizes >= least
        means = by_row(used / sums[:, 0], sums)
        steps = by_row(self._shared / sums[:, 0], means)

        def spent(risk: Array, hazard: Array) -> Array:
            return np.asarray(risk[:, 1:] * hazard[:, :1] - risk[:, :1] * hazard[:, 1:])

        scores = -spent(before, self._while_at_risk(steps))
        own = self._tied(by_row(1 - self._fraction, steps))
        scores[events] += by_row(used, risks.design[self._order[events]])
        scores[events] -= by_row(1 / self._ties, self._tied(means[:, 1:]))
        scores[events] -= spent((at_event - before)[events], own)
        return by_row(self._weights, scores)[self._inverse]

    def steps(self, before: Array, at_event: Array) -> tuple[Array, Array]:
        """Return each row's step in the baseline hazard, and that over the total risk.

        A row that has no event has zeros.
        """
        totals = self._totals(before[self._order, None], at_event[self._order, None])
        found = np.zeros((2, len(before)))
        found[:, self._order[self._events]] = self._shared / totals.T ** [[1], [2]]
        return found[0], found[1]

    def baseline(
        self, before: Array, at_event: Array, reached: Array, shares: bool
    ) -> tuple[Array, Array]:
        """Return each stratum's cumulative hazard, and any rows' shares in its error.

        ``reached`` (n, T) marks the rows whose time has come by each of T times.
        """
        before, at_event = before[self._order, None], at_event[self._order, None]
        events = self._events
        inverse = reached[self._order[events]] / self._totals(before, at_event)
        steps = by_row(self._shared, inverse)
        total = np.zeros((self._stratum.max() + 1, steps.shape[1]))
        np.add.at(total, self._stratum[events], steps)
        if not shares:
            return total, np.empty(0)
        own = -before * self._while_at_risk(steps * inverse)
        own[events] += by_row(1 / self._ties, self._tied(inverse))
        own[events] -= (at_event - before)[events] * self._tied(
            by_row(1 - self._fraction, steps * inverse)
        )
        return total, by_row(self._weights, own)[self._inverse]
