"""What the outcome's model sees of a row, beyond the mean's own columns.

A model of X that left these out would shrink the readings towards the wrong mean.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.encoding.compiled import Compiled
from meerr.encoding.outcome import OutcomeValues
from meerr.encoding.table import Table

_MOST_LEVELS = 50  # that each get a column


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
        parts = [np.empty((len(w), 0))]
        if values.trials is not None:
            parts.append(np.log(values.trials))
        if (survival := values.survival) is not None:
            parts.append(np.nan_to_num(survival.entry, neginf=0))
            parts.append(_of_strata(survival.baseline, w.reshape(len(w), -1)))
        columns = np.column_stack(parts)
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


def _of_strata(stratum: Array, w: Array) -> Array:
    """Return a column for each stratum, or for many the mean of a row's fellows."""
    sizes = np.bincount(stratum)
    if len(sizes) <= _MOST_LEVELS:
        return np.asarray(np.eye(len(sizes))[stratum, 1:])
    centered = w - w.mean(axis=0)
    totals = np.column_stack([np.bincount(stratum, column) for column in centered.T])
    return np.asarray(
        (totals[stratum] - centered) / np.maximum(sizes - 1, 1)[stratum, None]
    )
