"""The array type, and the small array helpers that several layers share."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def slices(n: int, size: int) -> Iterator[slice]:
    """Cut ``range(n)`` into consecutive slices of at most ``size``."""
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def as_slice(index: Array) -> Array | slice:
    """Return consecutive positions as a slice, which is faster to index with."""
    consecutive = index[-1] - index[0] == len(index) - 1 and (np.diff(index) == 1).all()
    return slice(index[0], index[-1] + 1) if consecutive else index


@lru_cache(maxsize=32)
def subsample(n: int, size: int) -> Array:
    """Return at most ``size`` positions below ``n``, sorted, the same on each call."""
    index = np.sort(np.random.default_rng(0).choice(n, min(n, size), replace=False))
    index.flags.writeable = False
    return index


def undefined_rows(values: Array) -> Array:
    """Mark the rows that hold an infinite or undefined value."""
    return ~np.asarray(np.isfinite(values).all(axis=tuple(range(1, values.ndim))))


def solve_scaled(matrix: Array, rhs: Array) -> Array:
    """Solve a linear system whose unknowns may differ greatly in size."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    size = np.where(size > 0, size, 1.0)
    by_row = size if rhs.ndim == 1 else size[:, None]
    return np.linalg.solve(matrix / np.outer(size, size), rhs / by_row) / by_row
