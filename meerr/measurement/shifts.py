"""How far the readings of later occasions run from the first, within rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from meerr._arrays import Array, by_row, followed_by
from meerr.data.visits import Visits

MOST_OCCASIONS = 50
_LEAST_ROWS = 1.4  # of information, which three pairs of readings give


@dataclass(frozen=True)
class Shifts:
    """What least squares with a level for each row needs, for each later occasion."""

    present: Array  # (n, occasions)
    deviations: Array  # (n, occasions), from the row's mean; 0 if not present
    count: Array  # (n,), of all the row's readings

    @classmethod
    def of(cls, visits: Visits, values: Array, later: Array) -> "Shifts":
        """Summarise readings for some of their `Visits.occasions`."""
        occasion, count = visits.occasions(values), visits.count(values)
        about = values - visits.beside(visits.total(values) / np.maximum(count, 1))
        shape = len(later), len(count)
        present = np.reshape([visits.total(occasion == k) for k in later], shape)
        own = [visits.total(np.where(occasion == k, about, 0)) for k in later]
        return cls(present.T * 1.0, np.reshape(own, shape).T, np.maximum(count, 1))

    @classmethod
    def pooled(cls, parts: Sequence["Shifts"]) -> "Shifts":
        """Stack the rows of several tables."""
        return reduce(followed_by, parts)

    def _information(self, weights: Array) -> Array:
        shared = by_row(weights / self.count, self.present).T @ self.present
        return np.asarray(np.diag(weights @ self.present) - shared)

    def unlinked(self) -> Array:
        """Return the occasions that too few rows link to the first."""
        information = self._information(np.ones(len(self.count)))
        variances = np.diag(
            np.linalg.inv(information + 1e-9 * np.eye(len(information)))
        )
        return np.flatnonzero(variances > 1 / _LEAST_ROWS)

    def _expected(self, shifts: Array) -> Array:
        """Return the deviations that some shifts would cause."""
        mean = self.present @ shifts / self.count
        return np.asarray(self.present * (shifts - mean[:, None]))

    def estimate(self, weights: Array) -> tuple[Array, Array]:
        """Return the shifts, and the rows' shares (n, occasions) in their error."""
        inverse = np.linalg.pinv(self._information(weights), hermitian=True)
        shifts = inverse @ (weights @ self.deviations)
        terms = by_row(weights, self.deviations - self._expected(shifts))
        return shifts, terms @ inverse

    def change_of_squares(self, shifts: Array) -> Array:
        """Return how removing some shifts changes each row's sum of squares."""
        return np.asarray((self._expected(shifts) - 2 * self.deviations) @ shifts)


def later_occasions(each: Sequence[tuple[Visits, Array]]) -> Array:
    """Return the `Visits.occasions` after the first that some tables' readings have."""
    taken = np.unique(np.concatenate([v.occasions(own).ravel() for v, own in each]))
    return np.asarray(taken[taken > 0])


def shift_at(occasions: Array, later: Sequence[int], shifts: Sequence[float]) -> Array:
    """Return the shift of each reading, by its occasion."""
    table = np.zeros(max([*later, occasions.max(initial=0)]) + 2)
    table[list(later)] = shifts
    return np.asarray(table[occasions])


def without_shifts(each: Sequence[tuple[Visits, Array]]) -> list[Array]:
    """Bring some tables' later readings to the level of the first."""
    later = later_occasions(each)[:MOST_OCCASIONS]
    found = Shifts.pooled([Shifts.of(*pair, later) for pair in each])
    shifts = found.estimate(np.ones(len(found.count)))[0]
    own = later.tolist(), shifts.tolist()
    return [
        values - shift_at(visits.occasions(values), *own) for visits, values in each
    ]
