"""Local linear kernel regression, at a cost that is linear in the number of rows."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, by_row, row_dot, slices, with_constant
from meerr._subsample import subsample
from meerr.resources import in_threads, report_step

_CELLS = 512
_WEIGHED_ROWS = 96  # at once, so that their weights stay in the cache
_SOLVED_ROWS = 4096
_FLOOR = -600.0  # of a log weight. It avoids subnormal numbers, which are very slow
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
            seeds = _targets(stretched[subsample(len(y), _CELLS)])
            for part in slices(len(y), _WEIGHED_ROWS):
                cell[part] = np.argmax(_closeness(stretched[part], seeds), axis=1)
            cell = np.unique(cell, return_inverse=True)[1]
        return cls._summed(x, y, np.ones(len(y)) if weights is None else weights, cell)

    def of(self, y: Array) -> "Smoother":
        """Return the smoother of another outcome on the same rows."""
        return self._summed(self.x, y, self.weights, self.cell)

    @classmethod
    def _summed(cls, x: Array, y: Array, weights: Array, cell: Array) -> "Smoother":
        design = with_constant(x)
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

    def by_cell(self, bandwidth: Array) -> Array:
        """Return each training row's fitted value, taken at its cell's centroid."""
        centroids = self.moments[:, 0, 1:-1] / self.moments[:, :1, 0]
        return np.asarray(self.predict(centroids, bandwidth)[self.cell])

    def leave_out(self, index: Array, bandwidth: Array) -> Array:
        """Return the fitted values at training rows, each without itself."""
        return self._fit(self.x[index], bandwidth, index)

    def _fit(self, x: Array, bandwidth: Array, index: Array | None) -> Array:
        counts = self.moments[:, 0, 0]
        centroids = _targets(self.moments[:, 0, 1:-1] / counts[:, None] / bandwidth)
        ridge = np.diag(0.02 * np.minimum(bandwidth, 1) ** 2)
        out = self.line[0] + x @ self.line[1:]

        def work(share: slice) -> None:
            for part in list(slices(len(x), _SOLVED_ROWS))[share]:
                own = None if index is None else index[part]
                sums, on_own = self._kernel_sums(x[part] / bandwidth, centroids, own)
                if own is not None:
                    row = np.column_stack([with_constant(x[part]), self.residual[own]])
                    products = row[:, None] * row[:, :, None]
                    sums -= by_row(on_own * self.weights[own], products)
                out[part] += _local_line(sums, ridge, x[part])

        in_threads(work, len(x))
        return np.asarray(out)

    def _kernel_sums(
        self, x: Array, centroids: Array, index: Array | None
    ) -> tuple[Array, Array]:
        """Return the cells' moments summed by the kernel, and the own cell's weight."""
        width = self.moments.shape[1]
        j, k = np.triu_indices(width)
        triangles = self.moments[:, j, k]
        sums = np.empty((len(x), len(j)))
        on_own = np.empty(len(x))
        for part in slices(len(x), _WEIGHED_ROWS):
            log = _closeness(x[part], centroids)
            if index is not None:
                own = np.arange(len(log)), self.cell[index[part]]
                alone = self.moments[own[1], 0, 0] == self.weights[index[part]]
                log[own] -= np.where(alone, np.inf, 0)
            log -= log.max(axis=1, keepdims=True)
            weights = np.exp(np.maximum(log, _FLOOR, out=log), out=log)
            sums[part] = weights @ triangles
            if index is not None:
                on_own[part] = weights[own]
        position = np.empty((width, width), int)
        position[j, k] = position[k, j] = np.arange(len(j))
        return sums[:, position], on_own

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


def _local_line(sums: Array, ridge: Array, x: Array) -> Array:
    """Return each row's own least-squares line at its ``x``, from its moments."""
    sums = sums / sums[:, :1, :1]
    means = sums[:, 0, 1:]
    spread = sums[:, 1:, 1:] - means[:, None] * means[:, :, None]
    slopes = np.linalg.solve(spread[:, :-1, :-1] + ridge, spread[:, :-1, -1:])
    return np.asarray(means[:, -1] + row_dot(x - means[:, :-1], slopes[:, :, 0]))


def _targets(points: Array) -> Array:
    """Return what `_closeness` needs of some points."""
    return np.vstack([-(points**2).sum(axis=1) / 2, points.T])


def _closeness(x: Array, targets: Array) -> Array:
    """Return minus half the squared distances, up to a constant for each row."""
    return np.asarray(with_constant(x) @ targets)
