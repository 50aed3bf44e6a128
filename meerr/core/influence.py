"""The linearised error of an estimate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from meerr._arrays import Array, average, by_row


@dataclass(frozen=True)
class Influence:
    """An estimate's error, as the mean of ``rows`` plus the sums of ``external``."""

    rows: Array  # (n, k), sampling weights included
    # Each (m, k), by its source, whose draws are independent of the rows and each other
    external: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of_rows(cls, rows: Array) -> "Influence":
        """Return the influence of the study's own rows alone."""
        return cls(rows.reshape(len(rows), -1))

    @classmethod
    def of_mean(cls, values: Array, weights: Array) -> "Influence":
        """Return the influence on the weighted mean of ``values``."""
        return cls.of_rows(by_row(weights, values - average(values, weights)))

    def _each(self, change: Callable[[Array], Array]) -> "Influence":
        external = {source: change(own) for source, own in self.external.items()}
        return Influence(change(self.rows), external)

    def __matmul__(self, matrix: Array) -> "Influence":
        matrix = matrix if matrix.ndim == 2 else matrix[:, None]
        # Rows along memory are quicker to scale.
        return self._each(lambda own: (matrix.T @ own.T).T)

    def __add__(self, other: "Influence") -> "Influence":
        external = dict(self.external)
        for source, own in other.external.items():
            external[source] = external.get(source, 0) + own
        return Influence(self.rows + other.rows, external)

    def __sub__(self, other: "Influence") -> "Influence":
        return self + other._each(np.negative)

    def __getitem__(self, columns: slice) -> "Influence":
        return self._each(lambda own: own[:, columns])

    def among(self, index: Array, n: int) -> "Influence":
        """Return a subsample's influence as that of all ``n`` rows."""
        rows = np.zeros((n, self.rows.shape[1]))
        rows[index] = self.rows * (n / len(index))
        return Influence(rows, self.external)

    def beside(self, other: "Influence") -> "Influence":
        """Append another influence's columns."""
        before, after = self.rows.shape[1], other.rows.shape[1]
        left = self._each(lambda own: np.pad(own, [(0, 0), (0, after)]))
        return left + other._each(lambda own: np.pad(own, [(0, 0), (before, 0)]))
