"""Sums within groups of rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from meerr._arrays import Array, renumbered


@dataclass(frozen=True)
class Groups:
    """Each row's group, numbered from 0 with no number left out."""

    codes: Array
    count: int

    @classmethod
    def of(cls, codes: Array) -> "Groups":
        """Renumber any codes from 0, in their order."""
        codes = renumbered(codes)
        return cls(codes, int(codes.max(initial=-1)) + 1)

    def crossed(self, codes: Array) -> "Groups":
        """Return the groups of rows that also agree in other codes."""
        joint, found = pd.factorize(codes.astype(np.int64) * self.count + self.codes)
        return Groups(joint, len(found))

    def totals(self, values: Array) -> Array:
        """Sum a column, or each of several, within the groups."""
        if values.ndim == 1:
            return np.bincount(self.codes, values, self.count)
        out = np.empty((values.shape[1], self.count))
        for total, column in zip(out, values.T):
            total[:] = self.totals(column)
        return out.T

    def own_totals(self, values: Array) -> Array:
        """Return, for each row, the `totals` of its group."""
        return self.totals(values).T.take(self.codes, axis=-1).T

    @property
    def sizes(self) -> Array:
        """The number of rows in each group."""
        return np.bincount(self.codes, minlength=self.count)
