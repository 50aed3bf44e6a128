"""The levels of a column of labels, or of several crossed, as codes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from meerr._arrays import Array, renumbered
from meerr.data.table import Table
from meerr.errors import InputError, listing


def _codes(column: Array | pd.Categorical) -> tuple[Array, pd.Index]:
    if isinstance(column, pd.Categorical):
        return column.codes.astype(np.int64), column.categories
    codes, levels = pd.factorize(column, sort=True)
    whole = (levels == np.round(levels)).all() and np.abs(levels).max(initial=0) < 1e15
    return codes, pd.Index(levels.astype(np.int64) if whole else levels)


def crossed_codes(table: Table, names: Sequence[str]) -> Array:
    """Number the combinations of some columns' values in complete rows."""
    joint = _codes(table.columns[names[0]])[0]
    for name in names[1:]:
        codes, levels = _codes(table.columns[name])
        joint = pd.factorize(joint * len(levels) + codes, sort=True)[0]
    return joint


@dataclass(frozen=True)
class Levels:
    """The combinations of some columns' values that training rows had."""

    label: str
    names: Sequence[str]
    keys: pd.Index

    @classmethod
    def of(cls, table: Table, names: Sequence[str], label: str) -> "Levels":
        """Find the levels, in their sorted order."""
        joint = crossed_codes(table, names)
        first = np.full(joint.max() + 1, -1)
        first[joint] = np.arange(len(joint))
        each = table.only(names).take(first[first >= 0])
        return cls(label, names, cls._of_rows(each, names))

    @staticmethod
    def _of_rows(table: Table, names: Sequence[str]) -> pd.Index:
        codes, levels = zip(*(_codes(table.columns[name]) for name in names))
        if len(names) == 1:
            return levels[0].take(codes[0]).infer_objects().rename(names[0])
        return pd.MultiIndex(
            [own.infer_objects() for own in levels], codes, names=names
        )

    def codes(self, table: Table) -> Array:
        """Return the level of each complete row, refusing any that is new."""
        own = Levels.of(table, self.names, self.label)
        positions = self.keys.get_indexer(own.keys)
        if (positions < 0).any():
            raise InputError(
                f"{self.label} has the level {listing(own.keys[positions < 0])}, which "
                "was not seen in training, so its fixed effect is unknown. Leave those "
                "rows out. To predict for new groups, fit a random intercept."
            )
        return np.asarray(positions[renumbered(crossed_codes(table, self.names))])
