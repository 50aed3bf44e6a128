"""The built-in outcome families."""

import numpy as np
from scipy import special

from meerr._arrays import Array
from meerr.distributions.family import Family
from meerr.distributions.lattice import CORE
from meerr.distributions.laws import StudentError


class Gaussian(Family):
    """Normal outcome with sd ``sigma``."""

    name = "gaussian"
    location = True

    def logpdf(self, y: Array, mean: Array, sigma: float) -> Array:
        out = y - mean
        out *= out
        out *= -0.5 / sigma**2
        out -= np.log(sigma * np.sqrt(2 * np.pi))
        return out

    def scores(self, y: Array, mean: Array, sigma: float) -> tuple[Array, Array]:
        residual = y - mean
        by_mean = residual * sigma**-2.0
        residual *= by_mean
        residual -= 1
        return by_mean, residual

    def cdf(self, y: Array, mean: Array, sigma: float) -> Array:
        return special.ndtr((y - mean) / sigma)

    def variance(self, mean: Array, sigma: float) -> Array | float:
        return sigma**2

    def stabilize(self, mean: Array, sigma: float) -> Array:
        return mean / sigma

    def restore(self, stable: Array, sigma: float) -> Array:
        return stable * sigma


class StudentT(Family):
    """Student's t outcome with sd ``sigma`` and fixed degrees of freedom."""

    name = "t"
    location = True

    def __init__(self, df: float = 4.0) -> None:
        self.df = df
        self._law = StudentError(df)
        self._width = np.sqrt((df - 2) / df)

    def logpdf(self, y: Array, mean: Array, sigma: float) -> Array:
        return self._law.logpdf((y - mean) / sigma) - np.log(sigma)

    def scores(self, y: Array, mean: Array, sigma: float) -> tuple[Array, Array]:
        residual = y - mean
        by_mean = (self.df + 1) * residual / ((self.df - 2) * sigma**2 + residual**2)
        return by_mean, by_mean * residual - 1

    def cdf(self, y: Array, mean: Array, sigma: float) -> Array:
        return special.stdtr(self.df, (y - mean) / (sigma * self._width))

    def variance(self, mean: Array, sigma: float) -> Array | float:
        return sigma**2

    def stabilize(self, mean: Array, sigma: float) -> Array:
        return mean / (sigma * self._width)

    def restore(self, stable: Array, sigma: float) -> Array:
        return stable * (sigma * self._width)

    def reach(self, sigma: float) -> float:
        return self._law.reach / self._width


class Gamma(Family):
    """Gamma outcome; ``sigma`` is its coefficient of variation."""

    name = "gamma"
    link = "log"
    support = (0.0, np.inf)

    def logpdf(self, y: Array, mean: Array, sigma: float) -> Array:
        shape = sigma**-2.0
        constant = shape * np.log(shape) - special.gammaln(shape)
        return constant + (shape - 1) * np.log(y) - shape * (np.log(mean) + y / mean)

    def scores(self, y: Array, mean: Array, sigma: float) -> tuple[Array, Array]:
        shape, ratio = sigma**-2.0, y / mean
        by_shape = np.log(shape * ratio) + 1 - ratio - special.digamma(shape)
        return shape * (ratio - 1) / mean, -2 * shape * by_shape

    def cdf(self, y: Array, mean: Array, sigma: float) -> Array:
        return special.gammainc(sigma**-2.0, np.maximum(y, 0) / (mean * sigma**2))

    def variance(self, mean: Array, sigma: float) -> Array | float:
        return (sigma * mean) ** 2

    def stabilize(self, mean: Array, sigma: float) -> Array:
        return np.log(mean) / min(sigma, 0.8)

    def restore(self, stable: Array, sigma: float) -> Array:
        return np.exp(np.clip(stable * min(sigma, 0.8), -300, 300))

    def reach(self, sigma: float) -> float:
        # The left tail of log(y) is only exponential.
        return CORE + 16 * sigma**2 / min(sigma, 0.8)


class Poisson(Family):
    """Count outcome."""

    name = "poisson"
    link = "log"
    support = (0.0, np.inf)
    discrete = True
    has_scale = False

    def logpdf(self, y: Array, mean: Array, sigma: float) -> Array:
        return y * np.log(mean) - mean - special.gammaln(y + 1)

    def scores(self, y: Array, mean: Array, sigma: float) -> tuple[Array, Array]:
        return y / mean - 1, np.zeros(1)

    def cdf(self, y: Array, mean: Array, sigma: float) -> Array:
        return np.where(y < 0, 0.0, special.pdtr(np.maximum(y, 0), mean))

    def variance(self, mean: Array, sigma: float) -> Array | float:
        return mean

    def stabilize(self, mean: Array, sigma: float) -> Array:
        return 2 * np.sqrt(mean)

    def restore(self, stable: Array, sigma: float) -> Array:
        return np.maximum(stable / 2, 0) ** 2


class Binomial(Family):
    """Outcome of 0 or 1."""

    name = "binomial"
    link = "logit"
    support = (0.0, 1.0)
    discrete = True
    has_scale = False

    def logpdf(self, y: Array, mean: Array, sigma: float) -> Array:
        return np.log(np.abs(mean - (1 - y)))

    def scores(self, y: Array, mean: Array, sigma: float) -> tuple[Array, Array]:
        return 1 / (mean - (1 - y)), np.zeros(1)

    def cdf(self, y: Array, mean: Array, sigma: float) -> Array:
        return np.where(y < 0, 0.0, np.where(y < 1, 1 - mean, 1.0))

    def variance(self, mean: Array, sigma: float) -> Array | float:
        return mean * (1 - mean)

    def stabilize(self, mean: Array, sigma: float) -> Array:
        return special.logit(np.clip(mean, 1e-9, 1 - 1e-9)) / 1.5

    def restore(self, stable: Array, sigma: float) -> Array:
        return special.expit(1.5 * stable)

    def outcomes(
        self, lower: float, upper: float, sigma: float, step: float
    ) -> tuple[Array, Array]:
        return np.array([0.0, 1.0]), np.ones(2)


FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Gaussian, Binomial, Poisson, Gamma, StudentT)
}
