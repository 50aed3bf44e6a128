"""Changes of coordinates that make results independent of the columns' units."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from meerr._arrays import Array, by_row, slices, with_constant
from meerr.errors import InputError, listing

_ROWS_AT_ONCE = 4096  # keeps a product in the cache
_SURE = 1e-9  # an eigenvalue of correlations, above which rounding plays no part
_REDUNDANT = 1e-8  # the root of one


def triangle(columns: Array) -> Array:
    """Return R of the QR decomposition, a few rows at a time."""
    runs = slices(len(columns), _ROWS_AT_ONCE)
    parts = [np.linalg.qr(columns[part], "r") for part in runs]
    return np.asarray(np.linalg.qr(np.vstack(parts), "r"))


def unwhitening(design: Array, names: list[str]) -> Array:
    """Return M such that ``design @ M`` is orthonormal, refusing collinear columns."""
    root = triangle(design) / np.sqrt(len(design))
    size = np.linalg.norm(root, axis=0)
    if not np.isfinite(size).all():
        raise InputError(
            f"The design column {listing(np.array(names)[~np.isfinite(size)])} is "
            "undefined, or too large to square. Rescale it or change its transform."
        )
    for k in np.flatnonzero(np.abs(np.diag(root)) <= 1e-9 * size):
        weights = np.linalg.lstsq(root[:k, :k] / size[:k], root[:k, k], rcond=None)[0]
        partners = [n for n, w in zip(names, weights) if abs(w) > 1e-6 * size[k]]
        cause = f"is collinear with {listing(partners)}" if partners else "is always 0"
        raise InputError(
            f"The design column {names[k]!r} {cause}, so its coefficient cannot be "
            "estimated. Remove one of the terms. For powers of a variable that lies "
            "far from 0, use poly()."
        )
    root *= np.sign(np.diag(root))[:, None]
    return np.asarray(linalg.solve_triangular(root, np.eye(len(root))))


@dataclass(frozen=True)
class Whitening:
    """Centres covariates and makes them orthonormal, dropping redundant ones."""

    center: Array
    rotation: Array

    @classmethod
    def learn(cls, columns: Array) -> "Whitening":
        """Learn the map from the training covariates."""
        n = len(columns)
        # Sums about the first row keep a constant column exactly constant.
        sums = ((columns[part] - columns[0]).T for part in slices(n, _ROWS_AT_ONCE))
        center = columns[0] + sum(run @ np.ones(run.shape[1]) for run in sums) / n
        runs = (columns[part] - center for part in slices(n, _ROWS_AT_ONCE))
        covariance = np.sum([run.T @ run for run in runs], axis=0) / n
        size = np.sqrt(np.diag(covariance))
        size = np.where(size > 1e-12 * np.abs(center), size, np.inf)
        values, vectors = np.linalg.eigh(covariance / size / size[:, None])
        keep = values > _SURE
        if keep.sum() < np.isfinite(size).sum():
            # Squares cannot tell a redundant column from a power that is far from 0.
            root = triangle((columns - center) / size) / np.sqrt(n)
            _, lengths, axes = np.linalg.svd(root, full_matrices=False)
            if (own := lengths[::-1] > _REDUNDANT).sum() > keep.sum():
                values, vectors, keep = lengths[::-1] ** 2, axes[::-1].T, own
        return cls(center, vectors[:, keep] / np.sqrt(values[keep]) / size[:, None])

    def __call__(self, columns: Array) -> Array:
        """Apply the map."""
        return np.asarray((columns - self.center) @ self.rotation)

    def without_columns(self) -> "Whitening":
        """Return the map that keeps nothing."""
        return Whitening(self.center, self.rotation[:, :0])


def whitened(columns: Array) -> Array:
    """Return the columns centred and orthonormal, without redundant ones."""
    return Whitening.learn(columns)(columns)


def least_squares(columns: Array, values: Array, weights: Array) -> Array:
    """Return the fitted values of a weighted regression with an intercept."""
    design = with_constant(whitened(columns))
    weighted = by_row(weights, design)
    slopes = np.linalg.solve(weighted.T @ design, weighted.T @ values)
    return np.asarray(design @ slopes)


@dataclass(frozen=True)
class Explained:
    """How much of the measurement some covariates explain."""

    n: int
    count: int
    left: float  # the residual variance
    total: float

    @classmethod
    def by(
        cls, columns: Array, w: Array, whitening: Whitening | None = None
    ) -> "Explained":
        """Regress the measurement on the columns, whose whitening may be at hand."""
        rotation = (whitening or Whitening.learn(columns)).rotation
        n, w = len(w), w - w.mean()
        slopes, total = w @ columns @ rotation / n, w @ w / n
        return cls(n, len(slopes), float(total - slopes @ slopes), float(total))

    def f_statistic(self, smaller: "Explained | None" = None) -> float:
        """Return F against a smaller set of covariates, by default none."""
        count, left = (smaller.count, smaller.left) if smaller else (0, self.total)
        gain = (left - self.left) / max(self.count - count, 1)
        return gain * (self.n - self.count - 1) / max(self.left, 1e-300)

    @property
    def pvalue(self) -> float:
        """The p-value of the test that they explain nothing."""
        df = self.count, self.n - self.count - 1
        return float(special.fdtrc(*df, self.f_statistic())) if min(df) > 0 else 1.0
