"""The linearised error of an estimate."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, average, by_row


@dataclass(frozen=True)
class Influence:
    """An estimate's error, as ``rows.mean(axis=0) + external.sum(axis=0)``."""

    rows: Array  # (n, k), sampling weights included
    external: Array  # (m, k), from the independent rows of another study

    @classmethod
    def of_rows(cls, rows: Array) -> "Influence":
        """Return the influence of the study's own rows alone."""
        rows = rows.reshape(len(rows), -1)
        return cls(rows, np.empty((0, rows.shape[1])))

    @classmethod
    def of_mean(cls, values: Array, weights: Array) -> "Influence":
        """Return the influence on the weighted mean of ``values``."""
        return cls.of_rows(by_row(weights, values - average(values, weights)))

    def __matmul__(self, matrix: Array) -> "Influence":
        matrix = matrix if matrix.ndim == 2 else matrix[:, None]
        rows = (matrix.T @ self.rows.T).T  # rows along memory are quicker to scale
        return Influence(rows, self.external @ matrix)

    def __add__(self, other: "Influence") -> "Influence":
        return Influence(self.rows + other.rows, self._with_external(other.external))

    def __sub__(self, other: "Influence") -> "Influence":
        external = self._with_external(-other.external)
        return Influence(self.rows - other.rows, external)

    def __getitem__(self, columns: slice) -> "Influence":
        return Influence(self.rows[:, columns], self.external[:, columns])

    def _with_external(self, other: Array) -> Array:
        shorter, longer = sorted([self.external, other], key=len)
        if not len(shorter):
            return longer
        return np.asarray(
            longer + np.pad(shorter, ((0, len(longer) - len(shorter)), (0, 0)))
        )

    def among(self, index: Array, n: int) -> "Influence":
        """Return a subsample's influence as that of all ``n`` rows."""
        rows = np.zeros((n, self.rows.shape[1]))
        rows[index] = self.rows * (n / len(index))
        return Influence(rows, self.external)

    def beside(self, other: "Influence") -> "Influence":
        """Append another influence's columns."""
        widths = self.rows.shape[1], other.rows.shape[1]
        own = np.repeat([True, False], widths)
        return self.placed(own) + other.placed(~own)

    def placed(self, mask: Array) -> "Influence":
        """Move the columns to the marked positions, with zeros elsewhere."""
        return self @ np.eye(len(mask))[mask]
