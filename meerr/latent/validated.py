"""The distribution of a latent variable, from the rows that have its true value."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from meerr._arrays import Array, by_row, weighted_quantiles, with_constant
from meerr.core.influence import Influence
from meerr.core.measurement import Measurement
from meerr.core.observations import Sampling
from meerr.core.parameters import Layout

_ROWS_PER_CELL = 20
_MOST_CELLS = 10
_CONTRADICTED = 0.002  # a p-value


def overrules_readings(
    variable: Measurement, layout: Layout, theta: Array, sampling: Sampling
) -> bool:
    """Whether the readings have no model, or one that the true values contradict."""
    validated = variable.readings.validated
    if variable.levels or variable.conditional or not validated.any():
        return False
    if not variable.is_calibrated:
        return True
    if validated.sum() < _ROWS_PER_CELL:
        return False
    truth = variable.readings.truth[validated]
    read = replace(variable, selected=True).locate(layout, theta)[0]
    errors = read[validated] - truth
    weights = (sampling.weights / sampling.chances(validated))[validated]
    level = (truth - truth.mean()) / (truth.std() + 1e-300)
    terms = by_row(weights * errors, with_constant(level))
    total = terms.sum(axis=0)
    statistic = total @ np.linalg.pinv(terms.T @ terms) @ total
    return bool(special.chdtrc(2, statistic) < _CONTRADICTED)


@dataclass(frozen=True)
class Validated:
    """The validated rows, weighted to match all rows within bins of the reading."""

    truth: Array  # of the validated rows
    rows: Array
    weights: Array
    cell: Array  # (n,)
    sampling: Sampling

    @classmethod
    def of(cls, variable: Measurement, sampling: Sampling) -> "Validated":
        """Post-stratify one variable's validated rows."""
        readings = variable.readings
        rows = np.flatnonzero(readings.validated)
        count = int(np.clip(len(rows) // _ROWS_PER_CELL, 1, _MOST_CELLS))
        seen = np.sort(readings.mean[rows])
        breaks = np.unique(seen[np.arange(1, count) * len(rows) // count])
        if variable.levels and len(np.unique(seen)) <= variable.levels:
            breaks = np.unique(seen)
        cell = np.searchsorted(breaks[breaks > seen[0]], readings.mean, "right")
        base = (sampling.weights / sampling.chances(readings.validated))[rows]
        factors = np.bincount(cell, sampling.weights) / np.bincount(cell[rows], base)
        weights = base * factors[cell[rows]]
        return cls(readings.truth[rows], rows, weights, cell, sampling)

    def quantiles(self, levels: Array) -> Array:
        """Return quantiles of the true values."""
        return weighted_quantiles(self.truth, levels, self.weights)

    def shares(self, edges: Array) -> tuple[Array, Influence]:
        """Return the shares at or below some values, and the influence on them."""
        return self.means((self.truth[:, None] <= edges) * 1.0)

    def means(self, values: Array) -> tuple[Array, Influence]:
        """Return the means of the validated rows' values, and the influence on them."""
        means = self.weights @ values / self.weights.sum()
        member = np.eye(self.cell.max() + 1)[self.cell[self.rows]]
        in_cell = by_row(self.weights, member)
        by_cell = (in_cell / in_cell.sum(axis=0)).T @ values
        rows = by_row(self.sampling.weights, by_cell[self.cell] - means)
        rows[self.rows] += by_row(self.weights, values - by_cell[self.cell[self.rows]])
        return means, Influence.of_rows(rows)
