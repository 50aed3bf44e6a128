"""Local linear kernel regression, at a cost that is linear in the number of rows."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, by_row, slices
from meerr._subsample import subsample
from meerr.resources import report_step

_CELLS = 512
_JUDGES = 500  # rows whose leave-one-out error chooses the bandwidths


@dataclass(frozen=True)
class Smoother:
    """Training rows pooled into cells, each with its least-squares moments.

    The kernel weighs a cell by its centroid, and with few rows each is its own cell.
    A Gaussian kernel on a 0/1 column is Aitchison and Aitken's kernel for categories,
    so one kernel serves both kinds of covariate.
    """

    x: Array  # (n, d), standardised
    weights: Array  # (n,)
    residual: Array  # (n,), from the global line
    line: Array  # (d + 1,)
    cell: Array  # (n,)
    moments: Array  # (cells, d + 2, d + 2), sums of products of (1, x, residual)

    @classmethod
    def pool(cls, x: Array, y: Array, weights: Array | None = None) -> "Smoother":
        """Pool standardised rows."""
        cell = np.arange(len(y))
        if len(y) > _CELLS:
            # The measurement, in the first column, needs the finest cells.
            stretched = x * np.append(4, np.ones(x.shape[1] - 1))
            seeds = stretched[subsample(len(y), _CELLS)]
            for part in slices(len(y), 256):
                cell[part] = np.argmin(_distances(stretched[part], seeds), axis=1)
            cell = np.unique(cell, return_inverse=True)[1]
        return cls._summed(x, y, np.ones(len(y)) if weights is None else weights, cell)

    def of(self, y: Array) -> "Smoother":
        """Return the smoother of another outcome on the same rows."""
        return self._summed(self.x, y, self.weights, self.cell)

    @classmethod
    def _summed(cls, x: Array, y: Array, weights: Array, cell: Array) -> "Smoother":
        design = np.column_stack([np.ones(len(y)), x])
        weighted = by_row(weights, design)
        line = np.linalg.lstsq(weighted.T @ design, weighted.T @ y, rcond=1e-10)[0]
        residual = y - design @ line
        columns = np.vstack([design.T, residual])
        moments = np.empty((cell.max() + 1, len(columns), len(columns)))
        for j, k in zip(*np.triu_indices(len(columns))):
            sums = np.bincount(cell, weights * columns[j] * columns[k])
            moments[:, j, k] = moments[:, k, j] = sums
        return cls(x, weights, residual, line, cell, moments)

    def predict(self, x: Array, bandwidth: Array) -> Array:
        """Return the fitted values at new rows."""
        return self._fit(x, bandwidth, None)

    def leave_out(self, index: Array, bandwidth: Array) -> Array:
        """Return the fitted values at training rows, each without itself."""
        return self._fit(self.x[index], bandwidth, index)

    def _fit(self, x: Array, bandwidth: Array, index: Array | None) -> Array:
        counts, width = self.moments[:, 0, 0], self.moments.shape[1]
        centroids = self.moments[:, 0, 1:-1] / counts[:, None] / bandwidth
        ridge = np.diag(0.02 * np.minimum(bandwidth, 1) ** 2)
        out = self.line[0] + x @ self.line[1:]
        for part in slices(len(x), 128):
            log = _distances(x[part] / bandwidth, centroids) / -2
            if index is not None:
                own, rows = self.cell[index[part]], np.arange(len(log))
                own_weight = self.weights[index[part]]
                log[rows, own] -= np.where(counts[own] == own_weight, np.inf, 0)
            weights = np.exp(np.maximum(log - log.max(axis=1, keepdims=True), -200))
            sums = weights @ self.moments.reshape(len(counts), -1)
            sums = sums.reshape(-1, width, width)
            if index is not None:
                left = self.residual[index[part]]
                row = np.column_stack([np.ones(len(log)), x[part], left])
                products = row[:, None] * row[:, :, None]
                sums -= by_row(weights[rows, own] * own_weight, products)
            sums /= sums[:, :1, :1]
            means = sums[:, 0, 1:]
            spread = sums[:, 1:, 1:] - means[:, None] * means[:, :, None]
            slopes = np.linalg.solve(spread[:, :-1, :-1] + ridge, spread[:, :-1, -1:])
            gap = x[part] - means[:, :-1]
            out[part] += means[:, -1] + np.einsum("rd,rd->r", gap, slopes[:, :, 0])
        return np.asarray(out)

    def choose_bandwidth(self, y: Array) -> Array:
        """Minimise the leave-one-out squared error, a group of columns at a time."""
        n, d = self.x.shape
        judges = subsample(n, _JUDGES)
        groups = np.arange(d)
        if d > 6:
            binary = np.array([len(np.unique(column)) == 2 for column in self.x.T])
            groups = np.append(0, 1 + binary[1:])

        def error(bandwidth: Array) -> float:
            report_step("choosing bandwidths")
            misses = y[judges] - self.leave_out(judges, bandwidth)
            return float(self.weights[judges] @ misses**2)

        best = np.append(0.3, np.full(d - 1, 2.0))
        least = error(best)
        for ratio in (2.0, 1.4):
            for group in np.unique(groups):
                for factor in (ratio, 1 / ratio):
                    for _ in range(5):
                        trial = np.where(groups == group, best * factor, best)
                        if trial.min() < 0.02 or not (found := error(trial)) < least:
                            break
                        best, least = trial, found
        return best


def _distances(a: Array, b: Array) -> Array:
    """Return squared distances, up to a constant for each row of ``a``."""
    return np.asarray((b**2).sum(axis=1) - 2 * a @ b.T)
