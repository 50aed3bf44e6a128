"""Distributions of the measurement error, each scaled to mean 0 and sd 1."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

from meerr._arrays import Array
from meerr.errors import InputError


class ErrorDistribution(ABC):
    """A symmetric error distribution.

    Errors beyond ``reach`` sds are neglected. ``sharpness`` is how many times finer
    than a normal's the quadrature must be.
    """

    name: str
    reach: float
    sharpness: float
    closed_under_averaging = False

    @abstractmethod
    def logpdf(self, z: Array) -> Array:
        """Return the log density."""

    def scale_score(self, z: Array) -> Array:
        """Return the derivative of the log density in the log of the sd."""
        return np.asarray((self.logpdf(z * 0.999) - self.logpdf(z * 1.001)) / 0.002 - 1)

    def of_mean(self, count: int) -> "ErrorDistribution":
        """Return the distribution of the mean of ``count`` independent errors."""
        if count <= 1 or self.closed_under_averaging:
            return self
        if count not in self._means:
            self._means[count] = _AveragedError(self, count)
        return self._means[count]

    @cached_property
    def _means(self) -> dict[int, "ErrorDistribution"]:
        return {}


class NormalError(ErrorDistribution):
    """Normal error."""

    name = "normal"
    reach = 7.0
    sharpness = 1.0
    closed_under_averaging = True

    def logpdf(self, z: Array) -> Array:
        out = z * z
        out *= -0.5
        out -= 0.5 * np.log(2 * np.pi)
        return out

    def scale_score(self, z: Array) -> Array:
        return np.asarray(z * z - 1)


class LaplaceError(ErrorDistribution):
    """Double exponential error."""

    name = "Laplace"
    reach = 14.0
    sharpness = 8.0  # the kink at zero slows the trapezoid rule

    def logpdf(self, z: Array) -> Array:
        return np.asarray(-np.sqrt(2) * np.abs(z) - 0.5 * np.log(2))


class StudentError(ErrorDistribution):
    """Student's t error."""

    def __init__(self, df: float = 4.0) -> None:
        if not 2 < df < np.inf:
            raise InputError(
                f"A t distribution needs df above 2 to have an sd; got df={df:g}."
            )
        self.df = df
        self.name = f"t({df:g})"
        self.sharpness = np.sqrt(df / (df - 2))
        self.reach = max(7.0, -special.stdtrit(df, 1e-8) / self.sharpness)
        self._constant = -special.betaln(df / 2, 0.5) - 0.5 * np.log(df - 2)

    def logpdf(self, z: Array) -> Array:
        fall = (self.df + 1) / 2 * np.log1p(z * z / (self.df - 2))
        return np.asarray(self._constant - fall)


class _AveragedError(ErrorDistribution):
    """The mean of several errors, tabulated by convolution."""

    def __init__(self, distribution: ErrorDistribution, count: int) -> None:
        self.name, self.reach = distribution.name, distribution.reach
        self.sharpness = min(distribution.sharpness, 2.0)
        step, half = 0.01, 2**16
        z = np.arange(-half, half) * step
        mass = np.fft.ifftshift(np.exp(distribution.logpdf(z)))
        total = np.fft.irfft(np.fft.rfft(mass / mass.sum()) ** count)[:half]
        self._z = z[half:] / np.sqrt(count)
        self._log = np.log(np.maximum(total, 1e-16) * np.sqrt(count) / step)

    def logpdf(self, z: Array) -> Array:
        return np.asarray(np.interp(np.abs(z), self._z, self._log))


ERROR_DISTRIBUTIONS: dict[str, type[ErrorDistribution]] = {
    "N": NormalError,
    "Normal": NormalError,
    "Laplace": LaplaceError,
    "t": StudentError,
}
