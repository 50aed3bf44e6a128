"""Subsamples that are the same in every release, since saved results lean on them.

numpy promises to keep the raw stream of PCG64, but not what its ``Generator`` makes
of it. So the draws are made here: by Floyd's algorithm or a partial shuffle, with
Lemire's method for bounded integers.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from meerr._arrays import Array

# Above this many rows a fit takes shortcuts, which `benchmarks.shortcuts` measures.
MANY_ROWS = 50_000
_WORD = 2**32
# Above this many rows, a sample of more than one in so many is drawn by shuffling.
_SHUFFLE_ROWS = 10_000
_SHUFFLE_ONE_IN = 50


def is_large(n: int) -> bool:
    """Whether there are so many rows that shortcuts pay."""
    return n > MANY_ROWS


def _words() -> Iterator[int]:
    stream = np.random.PCG64(0)
    while True:
        for raw in stream.random_raw(1024).tolist():
            yield raw % _WORD
            yield raw // _WORD


def _below(bound: int, words: Iterator[int]) -> int:
    while True:
        value, remainder = divmod(next(words) * bound, _WORD)
        if remainder >= _WORD % bound:
            return value


def _shuffled(n: int, size: int) -> list[int]:
    words = _words()
    moved: dict[int, int] = {}
    chosen = []
    for last in range(n - 1, n - size - 1, -1):
        drawn = _below(last + 1, words)
        chosen.append(moved.get(drawn, drawn))
        moved[drawn] = moved.get(last, last)
    return chosen


def _floyd(n: int, size: int) -> list[int]:
    words = _words()
    chosen: set[int] = set()
    for last in range(n - size, n):
        drawn = _below(last + 1, words)
        chosen.add(last if drawn in chosen else drawn)
    return list(chosen)


@lru_cache(maxsize=32)
def subsample(n: int, size: int) -> Array:
    """Return at most ``size`` positions below ``n``, sorted, the same on each call."""
    if size >= n:
        index = np.arange(n)
    elif n > _SHUFFLE_ROWS and size > n // _SHUFFLE_ONE_IN:
        index = np.sort(_shuffled(n, size))
    else:
        index = np.sort(np.array(_floyd(n, size), int))
    index.flags.writeable = False
    return index
