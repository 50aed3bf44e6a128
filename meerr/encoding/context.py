"""What the outcome's model sees of a row, beyond the mean's own columns.

A model of X that left these out would shrink the readings towards the wrong mean.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.data.table import Table
from meerr.encoding.compiled import Compiled
from meerr.outcomes.base import OutcomeValues


@dataclass(frozen=True)
class Context:
    """Columns for the model of X. New rows get the mean of those that outcomes have."""

    names: list[str]
    of_outcome: Array  # (n, c) in the training rows: strata, entry times and trials

    @classmethod
    def learn(cls, compiled: Compiled, values: OutcomeValues, w: Array) -> "Context":
        """Choose the columns. ``w`` has the training rows' measurements."""
        own = compiled.predictor.plain_columns
        others = compiled.dispersion.columns if compiled.dispersion else []
        names = [n for n in (*compiled.predictor.columns, *others) if n not in own]
        columns = compiled.outcome.context(values, w)
        varied = np.ptp(columns, axis=0) > 0
        return cls(list(dict.fromkeys(names)), columns[:, varied])

    @classmethod
    def none(cls, n: int) -> "Context":
        """Return no columns."""
        return cls([], np.empty((n, 0)))

    def read(self, table: Table, training: bool) -> Array:
        """Return the columns for some rows."""
        usual = self.of_outcome.mean(axis=0)
        parts = [self.of_outcome if training else np.tile(usual, (len(table), 1))]
        for name in self.names:
            column = table.columns[name]
            if isinstance(column, pd.Categorical):
                column = np.eye(len(column.categories))[column.codes]
            parts.append(column)
        return np.column_stack(parts)
