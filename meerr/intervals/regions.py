"""Nested prediction regions for some rows, indexed by a threshold ``zeta``."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array
from meerr.engine.forecast import Densities


class Region(ABC):
    """For each row, the outcomes whose `score` is at most ``zeta``."""

    least = -np.inf  # the smallest meaningful zeta

    @abstractmethod
    def score(self, y: Array) -> Array:
        """Return how far each outcome is from what was predicted."""

    @abstractmethod
    def bounds(self, zeta: float) -> tuple[Array, Array]:
        """Return the ends of each row's pieces, (n, pieces), padded with NaN."""


@dataclass(frozen=True)
class Band(Region):
    """The intervals ``center ± zeta * width``."""

    center: Array
    width: Array | float = 1.0
    least = 0.0

    def score(self, y: Array) -> Array:
        return np.abs(y - self.center) / self.width

    def bounds(self, zeta: float) -> tuple[Array, Array]:
        half = zeta * self.width
        return (self.center - half)[:, None], (self.center + half)[:, None]


class LevelSet(Region):
    """The outcomes whose predictive density is at least ``exp(-zeta)``.

    A row whose density never gets so high keeps its mode.
    """

    def __init__(self, parts: list[Densities]) -> None:
        self._parts = [(part, np.log(part.values + 1e-300)) for part in parts]
        self._n = sum(len(part.index) for part in parts)

    def score(self, y: Array) -> Array:
        out = np.empty(self._n)
        for part, log in self._parts:
            at = np.interp(y[part.index] - part.shift, part.y, np.arange(len(part.y)))
            cell, rows = np.minimum(at.astype(int), len(part.y) - 2), np.arange(len(at))
            left, right = log[rows, cell], log[rows, cell + 1]
            out[part.index] = -(left + (at - cell) * (right - left))
        return out

    def bounds(self, zeta: float) -> tuple[Array, Array]:
        found = [_crossings(part, log, -zeta) for part, log in self._parts]
        rows, lower, upper = (np.concatenate(column) for column in zip(*found))
        starts = np.flatnonzero(np.diff(rows, prepend=-1))
        piece = np.arange(len(rows)) - np.repeat(
            starts, np.diff(starts, append=len(rows))
        )
        out = np.full((2, self._n, piece.max() + 1), np.nan)
        out[:, rows, piece] = lower, upper
        return out[0], out[1]


def _crossings(part: Densities, log: Array, level: float) -> tuple[Array, Array, Array]:
    """Return each piece's row and ends, interpolating the log density."""
    levels = np.minimum(level, log.max(axis=1))
    inside = np.zeros((len(log), log.shape[1] + 2), bool)
    inside[:, 1:-1] = log >= levels[:, None]
    rows, edge = np.nonzero(inside[:, 1:] != inside[:, :-1])
    left, right = np.maximum(edge - 1, 0), np.minimum(edge, log.shape[1] - 1)
    rise = np.where(left == right, 1.0, log[rows, right] - log[rows, left])
    share = (levels[rows] - log[rows, left]) / rise
    ends = part.shift[rows] + part.y[left] + share * (part.y[right] - part.y[left])
    return part.index[rows[::2]], ends[::2], ends[1::2]
