"""The outcome's distribution at one true value, given a few numbers for that value.

Those numbers, the *channels*, come in the first axis: a location, a log scale, and any
shapes. Outcomes broadcast against the other axes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from meerr._arrays import Array

_LARGEST_ANGLE = 12.0  # whose sinh is a deviate that no outcome has
_LOG_RANGE = 12.0  # of a scale or a mean, about its usual size
_NODES, _MASSES = special.roots_hermitenorm(12)


@dataclass(frozen=True)
class Law(ABC):
    """A family of distributions, of outcomes from ``floor`` to ``ceiling``."""

    center: float  # of the location
    unit: float
    floor: float = -np.inf
    ceiling: float = np.inf

    channels: ClassVar[tuple[str, ...]]
    discrete: ClassVar[bool] = False
    is_logged: ClassVar[bool] = False

    def standard(self, y: Array) -> Array:
        """Return the outcomes in the location's units."""
        return (y - self.center) / self.unit

    @abstractmethod
    def logpdf(self, y: Array, at: Array) -> Array:
        """Return the log density in the outcome's own units, between the bounds."""

    @abstractmethod
    def scores(self, y: Array, at: Array) -> tuple[Array, Array]:
        """Return the log likelihood, up to a row's constant, and its gradient."""

    @abstractmethod
    def cdf(self, y: Array, at: Array) -> Array:
        """Return the distribution function, as if there were no bounds."""

    @abstractmethod
    def quantile(self, deviate: Array | float, at: Array) -> Array:
        """Return about the quantile at a standard normal deviate, without bounds."""

    def moments(self, at: Array) -> tuple[Array, Array]:
        """Return the mean and the variance."""
        shares = _MASSES / _MASSES.sum()
        y = np.clip([self.quantile(z, at) for z in _NODES], self.floor, self.ceiling)
        mean = np.tensordot(shares, y, 1)
        return mean, np.tensordot(shares, (y - mean) ** 2, 1)


class Skewed(Law):
    """Jones and Pewsey's sinh-arcsinh distribution, with masses at any bounds."""

    channels = "location", "scale", "skew", "tail"

    def _parts(self, y: Array, at: Array) -> tuple[Array, ...]:
        """Return the tail, the width, the residual, its cosh and arcsinh, and exp."""
        tail = np.exp(np.clip(at[3], -1.5, 1.5))
        width = tail * np.exp(np.clip(at[1], -_LOG_RANGE, 3))
        raw = (self.standard(y) - at[0]) / width
        cosh = np.sqrt(1 + raw * raw)
        angle = np.copysign(np.log(np.abs(raw) + cosh), raw) * tail
        rising = np.exp(np.clip(angle - at[2], -_LARGEST_ANGLE, _LARGEST_ANGLE)) / 2
        falling = 0.25 / rising
        return tail, width, raw, cosh, angle, rising - falling, rising + falling

    def _stretch(self, y: Array) -> Array | float:
        """Return the derivative of `standard`."""
        return 1 / self.unit

    def logpdf(self, y: Array, at: Array) -> Array:
        tail, width, _, cosh, _, z, slope = self._parts(y, at)
        slope *= tail / (width * cosh) * (self._stretch(y) / np.sqrt(2 * np.pi))
        return np.asarray(np.log(slope) - z * z / 2)

    def scores(self, y: Array, at: Array) -> tuple[Array, Array]:
        tail, width, raw, cosh, angle, z, slope = self._parts(y, at)
        rate = tail / cosh
        log = np.log(slope * rate / width) - z * z / 2
        by_angle = -z * z * z / slope
        by_raw, by_width = -raw / (cosh * cosh), np.full(raw.shape, -1.0)
        for sign, bound in (1, self.floor), (-1, self.ceiling):
            rows = np.flatnonzero(y[:, 0] == bound)
            own = sign * z[rows]
            log[rows] = mass = special.log_ndtr(own)
            hazard = np.exp(-own * own / 2 - mass) / np.sqrt(2 * np.pi)
            by_angle[rows] = sign * hazard * slope[rows]
            by_raw[rows] = by_width[rows] = 0
        by_raw += by_angle * rate
        by_raw *= -1
        stretching = by_raw * raw
        by_tail = by_angle * angle + stretching
        return log, np.array(
            [by_raw / width, by_width + stretching, -by_angle, by_tail]
        )

    def cdf(self, y: Array, at: Array) -> Array:
        return np.asarray(special.ndtr(self._parts(y, at)[5]))

    def quantile(self, deviate: Array | float, at: Array) -> Array:
        tail = np.exp(np.clip(at[3], -1.5, 1.5))
        width = tail * np.exp(np.clip(at[1], -_LOG_RANGE, 3))
        raw = np.sinh((np.arcsinh(deviate) + at[2]) / tail)
        return np.asarray(self.center + self.unit * (at[0] + width * raw))


class LogSkewed(Skewed):
    """The same for the log of a positive outcome."""

    is_logged = True

    def standard(self, y: Array) -> Array:
        return super().standard(np.log(np.maximum(y, 1e-300)))

    def _stretch(self, y: Array) -> Array:
        return np.asarray(1 / (self.unit * np.maximum(y, 1e-100)))

    def quantile(self, deviate: Array | float, at: Array) -> Array:
        return np.asarray(np.exp(np.minimum(super().quantile(deviate, at), 100)))


class Counts(Law):
    """The negative binomial. Its scale is the sd of the rate, over its mean."""

    channels = "location", "scale"
    discrete = True

    def standard(self, y: Array) -> Array:
        return super().standard(np.log(y + 0.5))

    def _parts(self, at: Array) -> tuple[Array, Array]:
        """Return the mean and the size."""
        mean = np.exp(self.center + np.clip(self.unit * at[0], -_LOG_RANGE, _LOG_RANGE))
        return mean, np.exp(-2 * np.clip(at[1], -6, 3)) / self.unit**2

    def logpdf(self, y: Array, at: Array) -> Array:
        mean, size = self._parts(at)
        ways = (
            special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        )
        rest = y * np.log(mean / (mean + size)) - size * np.log1p(mean / size)
        return np.asarray(ways + rest)

    def scores(self, y: Array, at: Array) -> tuple[Array, Array]:
        mean, size = self._parts(at)
        excess = (y - mean) / (mean + size)
        by_size = special.digamma(y + size) - special.digamma(size)
        by_size -= np.log1p(mean / size) + excess
        return self.logpdf(y, at), np.array([self.unit * excess, -2 * by_size]) * size

    def cdf(self, y: Array, at: Array) -> Array:
        mean, size = self._parts(at)
        below = special.betainc(
            size, np.floor(np.maximum(y, 0)) + 1, size / (mean + size)
        )
        return np.asarray(below * (y >= 0))

    def quantile(self, deviate: Array | float, at: Array) -> Array:
        # Wilson and Hilferty's cube, for the gamma with these moments.
        mean, variance = self.moments(at)
        ninth = np.minimum(variance / (9 * mean**2), 1)
        return np.asarray(mean * (1 - ninth + deviate * np.sqrt(ninth)) ** 3)

    def moments(self, at: Array) -> tuple[Array, Array]:
        mean, size = self._parts(at)
        return mean, mean + mean**2 / size
