"""The array type, and the small array helpers that several layers share."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[Any]
T = TypeVar("T")


class lazy(Generic[T]):
    """A cached property without the lock, which threads would queue for."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value

    if TYPE_CHECKING:

        def __set__(self, instance: Any, value: T) -> None: ...


def slices(n: int, size: int) -> Iterator[slice]:
    """Cut ``range(n)`` into consecutive slices of at most ``size``."""
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def as_slice(index: Array) -> Array | slice:
    """Return consecutive positions as a slice, which is faster to index with."""
    spans = index[-1] - index[0] == len(index) - 1
    consecutive = spans and (index[1:] > index[:-1]).all()
    return slice(index[0], index[-1] + 1) if consecutive else index


def take_rows(values: Array, index: Array) -> Array:
    """Return ``values[index]``, in the quickest way for the array's layout."""
    if len(values) and not values.strides[0]:
        return np.broadcast_to(values[0], (len(index), *values.shape[1:]))
    if values.ndim == 2 and values.flags.f_contiguous:
        return values.T.take(index, axis=1).T
    return np.asarray(values[index])


def compact(values: Array) -> Array:
    """Return a column whose entries are all alike as one, which takes no memory."""
    alike = (values == values[:1]).all() or np.isnan(values).all()
    return np.broadcast_to(values[0], len(values)) if len(values) and alike else values


def ceil_div(a: int, b: int) -> int:
    """Return ``a / b``, rounded up."""
    return (a + b - 1) // b


def by_row(weights: Array, values: Array) -> Array:
    """Multiply each row of an array by its weight."""
    return values * weights.reshape(-1, *[1] * (values.ndim - 1))


def average(values: Array, weights: Array) -> Array:
    """Return the weighted mean over rows."""
    return np.asarray(np.tensordot(weights, values, 1) / weights.sum())


def weighted_quantiles(values: Array, levels: Array, weights: Array) -> Array:
    """Return the least values with those shares at or below, or R's quantiles."""
    if np.ptp(weights) == 0:
        return np.asarray(np.quantile(values, levels))
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return np.asarray(values[order][np.searchsorted(below / below[-1], levels)])


def normal_scores(values: Array) -> Array:
    """Return normal scores, which keep one outlier from deciding anything."""
    _, position, counts = np.unique(values, return_inverse=True, return_counts=True)
    levels = (np.cumsum(counts) - counts / 2) / len(values)
    return np.asarray(special.ndtri(levels)[position])


def row_dot(a: Array, b: Array) -> Array:
    """Return the inner product of each row of ``a`` with that of ``b``."""
    return np.asarray(np.einsum("...k,...k->...", a, b))


def apply_rows(matrices: Array, vectors: Array) -> Array:
    """Multiply each row's vector by its matrix, or all by one of shape (1, d, d)."""
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0].T)
    return np.asarray(np.einsum("...jk,...k->...j", matrices, vectors))


def sds_of(covariances: Array) -> Array:
    """Return the sds (n, d) on the diagonals of a stack of covariances."""
    return np.asarray(np.sqrt(np.maximum(np.einsum("njj->nj", covariances), 0)))


def with_constant(columns: Array) -> Array:
    """Put a column of ones first."""
    return np.column_stack([np.ones(len(columns)), columns])


def invert_rows(matrices: Array) -> Array:
    """Invert a stack of matrices."""
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def root_rows(matrices: Array) -> Array:
    """Return R with ``R R' = M`` for a stack of covariances, singular ones too."""
    if matrices.shape[-1] == 1:
        return np.asarray(np.sqrt(np.maximum(matrices, 0)))
    # The symmetric root of the correlations does not depend on units or order.
    sd = sds_of(matrices)
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(matrices / unit[:, None] / unit[:, :, None])
    halves = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    return np.asarray(sd[:, :, None] * (halves @ vectors.transpose(0, 2, 1)))


def undefined_rows(values: Array) -> Array:
    """Mark the rows that hold an infinite or undefined value."""
    return ~np.asarray(np.isfinite(values).all(axis=tuple(range(1, values.ndim))))


def has_full_rank(information: Array, tolerance: float = 1e-9) -> bool:
    """Whether the least eigenvalue exceeds a share of the largest."""
    values = np.linalg.eigvalsh(information)
    return bool(values[0] > tolerance * values[-1])


def solve_scaled(matrix: Array, rhs: Array) -> Array:
    """Solve a linear system whose unknowns may differ greatly in size."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    size[~(size > 0)] = 1.0
    unit = size if rhs.ndim == 1 else size[:, None]
    scaled = matrix / (size[:, None] * size)
    return np.asarray(np.linalg.solve(scaled, rhs / unit) / unit)


def halton(d: int, count: int) -> Array:
    """Return evenly spread points inside the unit cube, the same on each call."""
    from scipy.stats import qmc  # slow to import

    # The sequence begins at a corner.
    return np.asarray(qmc.Halton(d, scramble=False).random(count + 1)[1:])


def within_groups(values: Array, group: Array) -> Array:
    """Subtract from each row the mean of its group, whose codes run from 0."""
    if not group.any():
        return np.asarray(values - values.mean(axis=0))
    sums = np.transpose([np.bincount(group, each) for each in np.atleast_2d(values.T)])
    means = sums / np.maximum(np.bincount(group), 1)[:, None]
    return np.asarray(values - means[group].reshape(values.shape))


def followed_by(first: T, second: T) -> T:
    """Return a record of arrays with another's rows stacked under its own."""
    pairs = zip(vars(first).values(), vars(second).values())
    return type(first)(*map(np.concatenate, pairs))


def renumbered(codes: Array) -> Array:
    """Return small whole numbers as codes from 0, in order, with none left out."""
    present = np.bincount(codes) > 0
    return codes if present.all() else np.asarray((np.cumsum(present) - 1)[codes])


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether each group of the first codes lies within one group of the second."""
    of_inner = np.empty(inner.max(initial=-1) + 1, outer.dtype)
    of_inner[inner] = outer
    return bool((of_inner[inner] == outer).all())
