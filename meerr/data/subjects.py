"""A long table, as the rows that are fitted and the visits that hold readings."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.data.frames import SUBJECT, Columns
from meerr.data.table import as_labels
from meerr.errors import InputError, listing


@dataclass(frozen=True)
class LongTable:
    """Rows that belong to subjects. Only the ``wanted`` ones speak for theirs."""

    frame: Columns
    codes: Array
    subjects: pd.Index
    wanted: Array

    @classmethod
    def of(
        cls, frame: Columns, subject: str, wanted: Array | None = None
    ) -> "LongTable":
        """Find each row's subject in a column."""
        if subject not in frame:
            raise InputError(f"subject=: {frame.absence(subject)}")
        labels = as_labels(subject, frame.get(subject))
        codes, subjects = pd.factorize(labels, sort=True)
        if (codes < 0).any():
            rows = listing(frame.index[codes < 0][:5])
            raise InputError(
                f"subject= is missing in row {rows}. Fill it in, or drop it."
            )
        wanted = np.ones(len(codes), bool) if wanted is None else wanted
        # A subject that is left out whole keeps its place in the sampling design.
        wanted = wanted | (np.bincount(codes, wanted) == 0)[codes]
        return cls(frame, codes, pd.Index(subjects, name=subject), wanted)

    def _values(self, name: str) -> pd.Series:
        """Return a column's wanted cells, labelled by their subjects' codes."""
        return self.frame.get(name).set_axis(self.codes)[self.wanted]

    def _uneven(self, name: str) -> Array:
        return np.asarray(self._values(name).groupby(level=0).nunique() > 1)

    def varies(self, name: str) -> bool:
        """Whether a column differs between the rows of some subject."""
        return bool(self._uneven(name).any())

    def first(self, name: str) -> pd.Series:
        """Return each subject's first value that is not missing."""
        return self._values(name).groupby(level=0).first().set_axis(self.subjects)

    def filled(self, name: str) -> pd.Series:
        """Return a column with each subject's `first` value in all its rows."""
        return self.first(name).iloc[self.codes].set_axis(self.frame.index)

    def require_one_value(self, name: str, label: str, why: str) -> None:
        """Refuse a column that varies within a subject."""
        if (uneven := self._uneven(name)).any():
            raise InputError(
                f"{label} differs between the rows of subject "
                f"{listing(self.subjects[uneven][:3])}, {why}. Give each subject one "
                "value, such as that of the first visit."
            )

    def copies(self, columns: Sequence[str]) -> Array:
        """Mark the rows that repeat an earlier row of their subject in some columns."""
        cells = pd.concat([self._values(name) for name in columns], axis=1)
        repeated = (
            cells.set_axis(range(len(columns)), axis=1).reset_index().duplicated()
        )
        marks = np.zeros(len(self.codes), bool)
        marks[self.wanted] = repeated.to_numpy() & cells.notna().all(axis=1).to_numpy()
        return marks

    def visits(
        self, names: Collection[str], sizes: Iterable[str], once: list[list[str]]
    ) -> Columns:
        """Return the named columns, for each row as a visit.

        A reading whose columns are listed in ``once`` counts only where it is new.
        """
        frame = self.frame
        changed = {name: self.filled(name) for name in sizes if not self.varies(name)}
        for columns in once:
            if all(name in frame for name in columns):
                first = frame.get(columns[0])
                changed[columns[0]] = first.mask(self.copies(columns))
        codes = np.where(self.wanted, self.codes, np.nan)
        return frame.only(names).with_columns({**changed, SUBJECT: codes})

    def by_subject(self, names: Iterable[str], visits: Columns) -> Columns:
        """Return a row for each subject, with its first value of some columns."""
        rows = pd.DataFrame({name: self.first(name) for name in names}, self.subjects)
        rows[SUBJECT] = np.arange(len(rows), dtype=float)
        return replace(Columns.of(rows), visits=visits, typed=self.frame)

    def by_row(self, shared: Iterable[str], visits: Columns) -> Columns:
        """Return the rows as they are, each with its subject's ``shared`` values."""
        filled = {name: self.filled(name) for name in shared}
        rows = self.frame.with_columns({**filled, SUBJECT: self.codes.astype(float)})
        return replace(rows, visits=visits)
