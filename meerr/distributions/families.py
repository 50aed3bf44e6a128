"""The usual continuous families, and the table of all built-in ones."""

import numpy as np
from scipy import special

from meerr._arrays import Array
from meerr.distributions.counts import (
    Binomial,
    BinomialCounts,
    NegativeBinomial,
    Poisson,
)
from meerr.distributions.error import StudentError
from meerr.distributions.family import Family, Sigma
from meerr.distributions.hazards import Hazards, WeibullHazards
from meerr.distributions.ordinal import ProportionalOdds
from meerr.distributions.shash import SinhArcsinh
from meerr.distributions.trapezoid import CORE

# However skewed a gamma is, the upper side of its log falls off about this fast.
_WIDEST_LOG_SD = 0.8


class Gaussian(Family):
    """Normal outcome with sd ``sigma``."""

    name = "gaussian"
    variable_scale = True
    location = True

    def logpdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        out = y - mean
        out *= out
        out *= -0.5 / sigma**2
        out -= np.log(sigma * np.sqrt(2 * np.pi))
        return out

    def scores(self, y: Array, mean: Array, sigma: Sigma) -> tuple[Array, Array]:
        residual = y - mean
        by_mean = residual * sigma**-2.0
        residual *= by_mean
        residual -= 1
        return by_mean, residual

    def cdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        return np.asarray(special.ndtr((y - mean) / sigma))

    def variance(self, mean: Array, sigma: Sigma) -> Array | float:
        return sigma**2

    def stabilize(self, mean: Array, sigma: Sigma) -> Array:
        return mean / sigma

    def restore(self, stable: Array, sigma: Sigma) -> Array:
        return stable * sigma


class StudentT(Family):
    """Student's t outcome with sd ``sigma`` and fixed degrees of freedom."""

    name = "t"
    variable_scale = True
    location = True

    def __init__(self, df: float = 4.0) -> None:
        self.df = df
        self._distribution = StudentError(df)
        self._width = np.sqrt((df - 2) / df)

    def logpdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        return self._distribution.logpdf((y - mean) / sigma) - np.log(sigma)

    def scores(self, y: Array, mean: Array, sigma: Sigma) -> tuple[Array, Array]:
        residual = y - mean
        by_mean = (self.df + 1) * residual / ((self.df - 2) * sigma**2 + residual**2)
        return by_mean, by_mean * residual - 1

    def cdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        return np.asarray(special.stdtr(self.df, (y - mean) / (sigma * self._width)))

    def variance(self, mean: Array, sigma: Sigma) -> Array | float:
        return sigma**2

    def stabilize(self, mean: Array, sigma: Sigma) -> Array:
        return np.asarray(mean / (sigma * self._width))

    def restore(self, stable: Array, sigma: Sigma) -> Array:
        return np.asarray(stable * (sigma * self._width))

    def reach(self, sigma: float) -> float:
        return float(self._distribution.reach / self._width)


class Gamma(Family):
    """Gamma outcome; ``sigma`` is its coefficient of variation."""

    name = "gamma"
    variable_scale = True
    link = "log"
    support = (0.0, np.inf)

    def logpdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        shape = sigma**-2.0
        constant = shape * np.log(shape) - special.gammaln(shape)
        by_mean = shape * (np.log(mean) + y / mean)
        return np.asarray(constant + (shape - 1) * np.log(y) - by_mean)

    def scores(self, y: Array, mean: Array, sigma: Sigma) -> tuple[Array, Array]:
        shape, ratio = sigma**-2.0, y / mean
        by_shape = np.log(shape * ratio) + 1 - ratio - special.digamma(shape)
        return shape * (ratio - 1) / mean, -2 * shape * by_shape

    def cdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        scaled = np.maximum(y, 0) / (mean * sigma**2)
        return np.asarray(special.gammainc(sigma**-2.0, scaled))

    def variance(self, mean: Array, sigma: Sigma) -> Array | float:
        return (sigma * mean) ** 2

    def stabilize(self, mean: Array, sigma: Sigma) -> Array:
        return np.log(mean) / np.minimum(sigma, _WIDEST_LOG_SD)

    def restore(self, stable: Array, sigma: Sigma) -> Array:
        log = stable * np.minimum(sigma, _WIDEST_LOG_SD)
        return np.asarray(np.exp(np.clip(log, -300, 300)))

    def reach(self, sigma: float) -> float:
        # The left tail of log(y) is only exponential.
        return CORE + 16 * sigma**2 / min(sigma, _WIDEST_LOG_SD)


_BUILT_IN = (
    *(Gaussian, Binomial, Poisson, Gamma, StudentT),
    *(SinhArcsinh, NegativeBinomial, Hazards, WeibullHazards, ProportionalOdds),
)
FAMILIES: dict[str, type[Family]] = {family.name: family for family in _BUILT_IN}
GENERALISED_LINEAR = (
    Gaussian,
    Binomial,
    BinomialCounts,
    Poisson,
    NegativeBinomial,
    Gamma,
)
