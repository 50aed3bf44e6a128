"""Where a table's readings lie: in its own rows, or in a long table of visits.

Readings come as an array (readings of a visit, visits), with NaN for any not taken.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.data.frames import SUBJECT
from meerr.data.table import Table
from meerr.resources import require_memory


@dataclass(frozen=True)
class Visits(ABC):
    """The occasions on which some rows' true values were read."""

    table: Table  # a row for each visit

    @staticmethod
    def of(table: Table) -> "Visits":
        """Return the visits of a table's rows."""
        if table.visits is None:
            return _OwnRows(table)
        of_row, subjects = pd.factorize(np.asarray(table.columns[SUBJECT]))
        of_visit = pd.Index(subjects).get_indexer(table.visits.columns[SUBJECT])
        kept = np.flatnonzero(of_visit >= 0)
        return _OfSubjects(table.visits.take(kept), of_visit[kept], of_row)

    @property
    def firsts(self) -> Array:
        """Marks each row's first visit."""
        if SUBJECT not in self.table.columns:
            return np.ones(len(self.table), bool)
        return np.asarray(~pd.Index(self.table.columns[SUBJECT]).duplicated())

    @abstractmethod
    def total(self, values: Array) -> Array:
        """Sum each row's values, leaving out NaN."""

    @abstractmethod
    def largest(self, by_visit: Array) -> Array:
        """Return the largest value at each row's visits, leaving out NaN."""

    @abstractmethod
    def beside(self, by_row: Array) -> Array:
        """Give each visit its row's value."""

    @abstractmethod
    def side_by_side(self, values: Array) -> Array:
        """Return the readings as (most that a row has, rows), in the order taken."""

    @abstractmethod
    def first_two(self, values: Array) -> Array:
        """Return each row's first two readings (2, n), with NaN if it has fewer."""

    @abstractmethod
    def precisions(self, values: Array, sds: Array) -> tuple[Array, Array | None]:
        """Return each row's sd of one reading, and any unequal weights of its visits.

        A weight is the visit's precision over the mean of its row's readings'.
        """

    def contrast(self, values: Array, weights: Array | None = None) -> Array:
        """Return the first two readings' difference, with the sd of one reading."""
        difference = np.subtract(*self.first_two(values))
        if weights is None:
            return np.asarray(difference / np.sqrt(2))
        variances = self.first_two(0 * values + 1 / weights)
        return np.asarray(difference / np.sqrt(variances.sum(axis=0)))

    def occasions(self, values: Array) -> Array:
        """Number each reading by its column, and by the earlier visits of its row.

        Of several columns, each counts only the visits at which it was read. The first
        column's first reading is 0, and one that was not taken is -1.
        """
        taken = np.isfinite(values)
        # A visit that lacks its reading still holds its place.
        visit = self._earlier(np.ones((1, taken.shape[1]), bool)) * (len(values) == 1)
        visit = visit + self._earlier(taken) * (len(values) > 1)
        number = np.arange(len(values))[:, None] + len(values) * visit
        return np.where(taken, number, -1)

    def are_first(self, values: Array) -> Array:
        """Mark each row's first reading."""
        taken = np.isfinite(values)
        earlier = self._earlier(np.atleast_2d(taken.any(axis=0)))
        return np.asarray(taken & (np.cumsum(taken, axis=0) == 1) & (earlier == 0))

    @abstractmethod
    def _earlier(self, marks: Array) -> Array:
        """Count the marks at the earlier visits of each visit's row."""

    def count(self, values: Array) -> Array:
        """Count each row's readings."""
        return self.total(np.isfinite(values)).astype(int)

    def about_their_mean(
        self, values: Array, weights: Array | None = None
    ) -> tuple[Array, Array]:
        """Return each row's mean reading, and the sum of squares about it."""

        def total(each: Array) -> Array:
            return self.total(each if weights is None else weights * each)

        mean = total(values) / total(np.isfinite(values))
        return mean, total((values - self.beside(mean)) ** 2)


class _OwnRows(Visits):
    def _earlier(self, marks: Array) -> Array:
        return np.zeros(marks.shape, int)

    def total(self, values: Array) -> Array:
        return np.asarray(np.nansum(values, axis=0))

    def largest(self, by_visit: Array) -> Array:
        return by_visit

    def beside(self, by_row: Array) -> Array:
        return by_row

    def precisions(self, values: Array, sds: Array) -> tuple[Array, None]:
        return sds, None

    def side_by_side(self, values: Array) -> Array:
        return values

    def first_two(self, values: Array) -> Array:
        if len(values) == 1:
            return np.vstack([values, np.full(values.shape, np.nan)])
        present_first = np.argsort(np.isnan(values), 0, "stable")
        return np.take_along_axis(values, present_first[:2], 0)


@dataclass(frozen=True)
class _OfSubjects(Visits):
    of_visit: Array  # subjects, numbered from 0
    of_row: Array

    @property
    def _subjects(self) -> int:
        return int(self.of_row.max(initial=-1)) + 1

    def total(self, values: Array) -> Array:
        sums = np.bincount(self.of_visit, np.nansum(values, axis=0), self._subjects)
        return np.asarray(sums[self.of_row])

    def largest(self, by_visit: Array) -> Array:
        out = np.full(self._subjects, np.nan)
        np.fmax.at(out, self.of_visit, by_visit)
        return np.asarray(out[self.of_row])

    def beside(self, by_row: Array) -> Array:
        out = np.empty(self._subjects, by_row.dtype)
        out[self.of_row] = by_row
        return np.asarray(out[self.of_visit])

    def precisions(self, values: Array, sds: Array) -> tuple[Array, Array]:
        least = -self.largest(-sds)
        # Beside an exact reading, the others count for nothing.
        weights = np.where(sds == 0, 1.0, (self.beside(least) / sds) ** 2)
        mean = self.total(0 * values + weights) / self.count(values)
        return least / np.sqrt(mean), weights / self.beside(mean)

    def _earlier(self, marks: Array) -> Array:
        so_far = pd.DataFrame(marks.T * 1).groupby(self.of_visit).cumsum()
        return np.asarray(so_far.to_numpy().T - marks)

    def _first(self, values: Array, most: int) -> Array:
        visit, reading = np.nonzero(np.isfinite(values.T))
        subject = self.of_visit[visit]
        place = pd.Series(subject).groupby(subject).cumcount().to_numpy()
        early = place < most
        out = np.full((most, self._subjects), np.nan)
        out[place[early], subject[early]] = values[reading, visit][early]
        return np.asarray(out[:, self.of_row])

    def side_by_side(self, values: Array) -> Array:
        most = int(self.count(values).max())
        require_memory(4.0 * most * len(self.of_row), "A level for each visit")
        return self._first(values, most)

    def first_two(self, values: Array) -> Array:
        return self._first(values, 2)


def holder(table: Table, names: Iterable[str]) -> Table:
    """Return the rows that hold some columns: the visits, if they are readings."""
    visits = table.visits
    read = visits is not None and all(name in visits.columns for name in names)
    return Visits.of(table).table if read else table


def with_own_visits(table: Table) -> Table:
    """Return a table without the visits of subjects that it no longer has."""
    if table.visits is None:
        return table
    return replace(table, visits=Visits.of(table).table)
