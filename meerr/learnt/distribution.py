"""The predictive distribution of some rows: the law, mixed over each row's points."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from meerr._arrays import Array, row_dot, slices
from meerr.intervals.shapes import Invertible
from meerr.learnt.laws import Law
from meerr.quadrature.predictive import GOLDEN, OWN_SCALE, Densities

_STEPS = 60  # of a search for quantiles, which nearly all end within eight
_CLOSE = 1e-6  # in a normal deviate
_ROWS_AT_ONCE = 64
_MOST_COUNTS = 400  # at which a density is tabulated
_HEAVY = 0.005  # a probability at a bound, from which a set must be able to hold it


def _probit(probability: Array) -> Array:
    return np.asarray(special.ndtri(np.clip(probability, 1e-15, 1 - 1e-15)))


@dataclass(frozen=True)
class LearntDistribution(Invertible):
    """The law at each row's ``channels`` (C, n, J), with probabilities ``shares``."""

    law: Law
    channels: Array
    shares: Array  # (n, J)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self.law.moments(self.channels)

    @cached_property
    def mean(self) -> Array:
        return row_dot(self._moments[0], self.shares)

    @cached_property
    def blur(self) -> Array:
        return row_dot((self._moments[0] - self.mean[:, None]) ** 2, self.shares)

    @cached_property
    def sd(self) -> Array:
        variance = self.blur + row_dot(self._moments[1], self.shares)
        # A row that is sure to be at a bound still needs a width.
        return np.asarray(np.sqrt(variance + (1e-3 * self.law.unit) ** 2))

    @property
    def limits(self) -> tuple[float, float]:
        return self.law.floor, self.law.ceiling

    def _cdf(self, y: Array, rows: Array | slice = slice(None)) -> Array:
        each = self.law.cdf(y[:, None], self.channels[:, rows])
        return row_dot(each, self.shares[rows])

    def deviate(self, y: Array) -> Array:
        law = self.law
        upto = self._cdf(y)
        below = self._cdf(y - 1) if law.discrete else upto * (y > law.floor)
        upto = np.where(y < law.ceiling, upto, 1)
        # Outcomes that have a mass of their own are spread evenly through it.
        place = (np.arange(len(y)) + 0.5) * GOLDEN % 1
        return _probit(below + place * (upto - below))

    def outcome(self, deviate: float) -> Array:
        each = self.law.quantile(deviate, self.channels)
        search = self._least_count if self.law.discrete else self._root
        return np.clip(search(deviate, each), *self.limits)

    def _root(self, deviate: float, each: Array) -> Array:
        """Search between the points' own quantiles, by Newton's method or by halves."""
        low, high, y = each.min(axis=1), each.max(axis=1), row_dot(each, self.shares)
        rows = np.flatnonzero(high > low)
        for _ in range(_STEPS):
            z = _probit(self._cdf(y[rows], rows))
            far = np.abs(z - deviate) > _CLOSE
            rows, z = rows[far], z[far]
            if not len(rows):
                break
            own = y[rows]
            low[rows] = np.where(z < deviate, own, low[rows])
            high[rows] = np.where(z < deviate, high[rows], own)
            log = self.law.logpdf(own[:, None], self.channels[:, rows])
            density = row_dot(np.exp(log), self.shares[rows]) + 1e-300
            own += (deviate - z) * np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * density)
            inside = (low[rows] < own) & (own < high[rows])
            y[rows] = np.where(inside, own, (low[rows] + high[rows]) / 2)
        return y

    def _least_count(self, deviate: float, each: Array) -> Array:
        """Stride out from a guess until the quantile is passed, and then halve."""
        y = np.floor(np.maximum(row_dot(each, self.shares), 0))
        low, high = np.full(len(y), -1.0), np.full(len(y), np.inf)
        stride, rows = np.ceil(self.sd / 8), np.arange(len(y))
        for _ in range(_STEPS):
            reached = self._cdf(y[rows], rows) >= special.ndtr(deviate)
            high[rows[reached]], low[rows[~reached]] = (
                y[rows[reached]],
                y[rows[~reached]],
            )
            if not len(rows := np.flatnonzero(high - low > 1)):
                break
            middle = np.floor((low + high) / 2)
            y = np.where(y == high, np.maximum(y - stride, middle), y + stride)
            y, stride = np.where(y < high, y, middle), 2 * stride
        return np.asarray(np.minimum(high, y + stride))

    def densities(self) -> Iterator[Densities]:
        return iter(self._densities)

    @cached_property
    def _densities(self) -> list[Densities]:
        return list(self._tabulated())

    @cached_property
    def _doublings(self) -> Array:
        """The power of two, up to which a row's counts are tabulated."""
        return np.asarray(np.ceil(np.log2(np.abs(self.mean) + 12 * self.sd + 5)))

    def _tabulated(self) -> Iterator[Densities]:
        # Counts of like size share a table, which owes nothing to the other rows.
        size = self._doublings * self.law.discrete
        groups = (np.flatnonzero(size == each) for each in np.unique(size))
        for rows in (g[part] for g in groups for part in slices(len(g), _ROWS_AT_ONCE)):
            shift, y, scale = self._places(rows)
            at = shift[:, None] + scale[:, None] * y
            log = self.law.logpdf(at[:, :, None], self.channels[:, rows, None])
            values = row_dot(np.exp(log), self.shares[rows, None])
            if not self.law.discrete:
                values *= (at >= self.law.floor) & (at <= self.law.ceiling)
                for bound, mass in self._masses(rows):
                    values += (at == bound) * (mass / (scale * np.diff(y).min()))[
                        :, None
                    ]
            yield Densities(rows, shift, y, values, scale)

    def _masses(self, rows: Array) -> Iterator[tuple[float, Array]]:
        """Yield each bound, with some rows' probabilities of lying on it."""
        for bound, upper in (self.law.floor, False), (self.law.ceiling, True):
            if np.isfinite(bound):
                yield bound, np.abs(upper - self._cdf(np.full(len(rows), bound), rows))

    def _places(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the shift, the values and the scale at which to tabulate some rows."""
        mean, sd = self.mean[rows], self.sd[rows]
        if self.law.discrete:
            top = 2 ** self._doublings[rows[0]]
            counts = np.round(np.linspace(0, np.sqrt(top), _MOST_COUNTS) ** 2)
            return 0 * mean, np.unique(counts), np.ones(len(rows))
        if self.law.is_logged and np.isinf(self.limits).all():
            location = row_dot(self.channels[0, rows], self.shares[rows])
            middle = np.exp(np.minimum(self.law.center + self.law.unit * location, 100))
            return 0 * mean, np.exp(self.law.unit * OWN_SCALE), middle
        shift, heaviest = mean, np.full(len(rows), _HEAVY)
        for bound, mass in self._masses(rows):
            shift = np.where(mass > heaviest, bound, shift)
            heaviest = np.maximum(mass, heaviest)
        return shift, OWN_SCALE, np.hypot(sd, mean - shift)
