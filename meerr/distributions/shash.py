"""The distribution of Jones and Pewsey, *Sinh-arcsinh distributions*."""

from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType

import numpy as np
from scipy import special

from meerr._arrays import Array
from meerr.distributions.family import Family, Sigma
from meerr.distributions.trapezoid import CORE

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_LARGEST_ANGLE = 30.0  # beyond it the density is 0, and its square must not overflow
_PEAK = 0.5  # the width of its tip before standardising, however heavy the tails


def _raw_moments(skew: float, tail: float) -> Array:
    """Return the mean and sd of ``sinh((arcsinh(Z) + skew) / tail)``."""

    def expected_cosh(order: float) -> float:
        bessel = special.kv((order + 1) / 2, 0.25) + special.kv((order - 1) / 2, 0.25)
        return float(np.exp(0.25) / np.sqrt(8 * np.pi) * bessel)

    mean = np.sinh(skew / tail) * expected_cosh(1 / tail)
    square = (np.cosh(2 * skew / tail) * expected_cosh(2 / tail) - 1) / 2
    return np.array([mean, np.sqrt(square - mean**2)])


@dataclass(frozen=True)
class _Standardization:
    mean: float
    sd: float
    by_shape: Array  # (2, 2): the slopes of mean and sd, in skew and then in tail
    width: float  # of the density's steeper flank, in sds
    reach: float  # in widths


@lru_cache(maxsize=64)
def _standardization(skew: float, tail: float) -> _Standardization:
    mean, sd = _raw_moments(skew, tail)
    step = 1e-5
    rises = [
        _raw_moments(skew + a, tail + b) - _raw_moments(skew - a, tail - b)
        for a, b in step * np.eye(2)
    ]
    z = np.array([-CORE, -2, -1, 0, 1, 2, CORE])
    raw = np.sinh((np.arcsinh(z) + skew) / tail)
    width = np.diff(raw[1:-1]).min() / sd
    reach = np.abs(raw - mean).max() / (sd * width)
    return _Standardization(mean, sd, np.array(rises) / (2 * step), width, reach)


class SinhArcsinh(Family):
    """A skewed or heavy-tailed outcome, standardised to the sd ``sigma``.

    ``skew`` is 0 for a symmetric one. ``tail`` is 1 for normal tails, and less for
    heavier ones.
    """

    name = "shash"
    location = True
    variable_scale = True
    estimated_shapes = MappingProxyType({"skew": (-2.5, 2.5), "tail": (0.3, 3.0)})
    skew = 0.0
    tail = 1.0

    @property
    def _standard(self) -> _Standardization:
        return _standardization(self.skew, self.tail)

    def _raw(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        raw = (y - mean) * (self._standard.sd / sigma)
        raw += self._standard.mean
        return np.asarray(raw)

    def _angles(self, raw: Array) -> tuple[Array, Array, Array, Array]:
        """Return ``cosh(a)``, ``a = arcsinh(raw)``, and the normal's sinh and cosh.

        They are built from ``exp`` and ``log``, which are several times quicker.
        """
        cosh = np.sqrt(1 + raw * raw)
        arcsinh = np.copysign(np.log(np.abs(raw) + cosh), raw)
        angle = self.tail * arcsinh - self.skew
        rising = np.exp(np.clip(angle, -_LARGEST_ANGLE, _LARGEST_ANGLE)) / 2
        falling = 0.25 / rising
        return cosh, arcsinh, rising - falling, rising + falling

    def logpdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        cosh, _, z, normal_cosh = self._angles(self._raw(y, mean, sigma))
        normal_cosh /= cosh * sigma
        out = np.log(normal_cosh) - z * z / 2
        out += np.log(self.tail * self._standard.sd) - _LOG_ROOT_2PI
        return np.asarray(out)

    def all_scores(self, y: Array, mean: Array, sigma: Sigma) -> list[Array]:
        standard = self._standard
        raw = self._raw(y, mean, sigma)
        cosh, arcsinh, z, normal_cosh = self._angles(raw)
        by_angle = -z * z * z / normal_cosh
        by_raw = (self.tail * by_angle - raw / cosh) / cosh
        by_sigma = by_raw * (standard.mean - raw) - 1
        # A shape also moves the mean and sd by which the outcome is standardised.
        by_skew, by_tail = (
            by_raw * mean_slope - by_sigma * (sd_slope / standard.sd)
            for mean_slope, sd_slope in standard.by_shape
        )
        by_skew -= by_angle
        by_tail += by_angle * arcsinh + 1 / self.tail
        return [by_raw * (-standard.sd / sigma), by_sigma, by_skew, by_tail]

    def cdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        _, _, z, _ = self._angles(self._raw(y, mean, sigma))
        return np.asarray(special.ndtr(z))

    def variance(self, mean: Array, sigma: Sigma) -> Array | float:
        return sigma**2

    def stabilize(self, mean: Array, sigma: Sigma) -> Array:
        return mean / (sigma * self._standard.width)

    def restore(self, stable: Array, sigma: Sigma) -> Array:
        return stable * (sigma * self._standard.width)

    def reach(self, sigma: float) -> float:
        return self._standard.reach

    def _peak_sharpness(self) -> float:
        if (self.skew, self.tail) == (0, 1):  # the normal has no tip
            return 1.0
        return max(self._standard.width * self._standard.sd / _PEAK, 1.0)
