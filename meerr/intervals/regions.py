"""Nested prediction regions for some rows, indexed by a threshold ``zeta``."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from meerr._arrays import Array
from meerr.distributions.family import Family
from meerr.quadrature.predictive import Densities

# Which limits are finite. With "upper", all of alpha lies above the interval.
Side = Literal["both", "upper", "lower"]
SIDES: tuple[Side, ...] = ("both", "upper", "lower")


class Region(ABC):
    """For each row, the outcomes whose `score` is at most ``zeta``."""

    @property
    def least(self) -> float:
        """The smallest meaningful zeta."""
        return -np.inf

    @abstractmethod
    def score(self, y: Array) -> Array:
        """Return how far each outcome is from what was predicted."""

    @abstractmethod
    def bounds(self, zeta: float) -> tuple[Array, Array]:
        """Return the ends of each row's pieces, (n, pieces), padded with NaN."""

    def covers(self, y: Array, zeta: float, family: Family) -> Array:
        """Mark the outcomes that lie in their regions, as those are returned."""
        lower, upper = family.snap(*self.bounds(zeta))
        return np.asarray(((lower <= y[:, None]) & (y[:, None] <= upper)).any(axis=1))


def sided(signed: Array, side: Side) -> Array:
    """Turn signed deviations into the scores of an interval with these limits."""
    if side == "both":
        return np.abs(signed)
    return signed if side == "upper" else -signed


class Interval(Region):
    """A region of one piece: the outcomes whose signed deviation is within zeta."""

    side: Side

    @abstractmethod
    def deviation(self, y: Array) -> Array:
        """Return an increasing function of the outcome, which is 0 at the centre."""

    @abstractmethod
    def outcome(self, deviation: float) -> Array:
        """Invert `deviation`."""

    @property
    def least(self) -> float:
        return 0.0 if self.side == "both" else -np.inf

    def score(self, y: Array) -> Array:
        return sided(self.deviation(y), self.side)

    def bounds(self, zeta: float) -> tuple[Array, Array]:
        lower, upper = self.outcome(-zeta)[:, None], self.outcome(zeta)[:, None]
        if self.side == "upper":
            return np.full(lower.shape, -np.inf), upper
        if self.side == "lower":
            return lower, np.full(upper.shape, np.inf)
        return lower, upper


@dataclass(frozen=True)
class Band(Interval):
    """The intervals ``center ± zeta * width``."""

    center: Array
    width: Array | float = 1.0
    side: Side = "both"
    within: tuple[float, float] = (-np.inf, np.inf)

    def deviation(self, y: Array) -> Array:
        return np.asarray((y - self.center) / self.width)

    def outcome(self, deviation: float) -> Array:
        return np.clip(self.center + deviation * self.width, *self.within)


def _interpolate(part: Densities, table: Array, y: Array, *, extend: bool) -> Array:
    """Read each row of a table at its own outcome; past the ends, straight or flat."""
    own = (y[part.index] - part.shift) / part.scale
    cell = np.clip(np.searchsorted(part.y, own) - 1, 0, len(part.y) - 2)
    share = (own - part.y[cell]) / (part.y[cell + 1] - part.y[cell])
    share = share if extend else np.clip(share, 0, 1)
    rows = np.arange(len(own))
    return np.asarray(table[rows, cell] + share * np.diff(table)[rows, cell])


class Quantiles(Interval):
    """Predictive quantiles, with ``zeta`` their level as a standard normal deviate."""

    def __init__(self, parts: list[Densities], side: Side) -> None:
        self.side = side
        self._parts = [(part, _normal_scores(part)) for part in parts]
        self._n = sum(len(part.index) for part in parts)

    def deviation(self, y: Array) -> Array:
        out = np.empty(self._n)
        for part, scores in self._parts:
            out[part.index] = _interpolate(part, scores, y, extend=True)
        return out

    def outcome(self, deviation: float) -> Array:
        out = np.empty(self._n)
        for part, scores in self._parts:
            below = np.count_nonzero(scores < deviation, axis=1)
            cell = np.clip(below - 1, 0, len(part.y) - 2)
            rows = np.arange(len(cell))
            left, right = scores[rows, cell], scores[rows, cell + 1]
            share = (deviation - left) / (right - left)
            y = part.y[cell] + share * np.diff(part.y)[cell]
            out[part.index] = part.shift + part.scale * y
        return out


def _normal_scores(part: Densities) -> Array:
    """Return the probit of the mid-distribution function, strictly increasing."""
    mass = part.values * np.gradient(part.y)
    mass = mass / mass.sum(axis=1, keepdims=True) + 1e-12
    below = np.cumsum(mass, axis=1) - mass / 2
    return np.asarray(special.ndtri(below / mass.sum(axis=1, keepdims=True)))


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
            out[part.index] = -_interpolate(part, log, y, extend=False)
        return out

    def bounds(self, zeta: float) -> tuple[Array, Array]:
        found = [_crossings(part, log, -zeta) for part, log in self._parts]
        rows, lower, upper = (np.concatenate(column) for column in zip(*found))
        starts = np.flatnonzero(np.diff(rows, prepend=-1))
        first = np.repeat(starts, np.diff(starts, append=len(rows)))
        piece = np.arange(len(rows)) - first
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
    y = part.y[left] + share * (part.y[right] - part.y[left])
    ends = part.shift[rows] + part.scale[rows] * y
    return part.index[rows[::2]], ends[::2], ends[1::2]
