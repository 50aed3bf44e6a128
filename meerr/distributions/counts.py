"""The families of counts and events."""

from types import MappingProxyType

import numpy as np
from scipy import special

from meerr._arrays import Array
from meerr.distributions.family import Family, Sigma
from meerr.distributions.trapezoid import CORE


class Poisson(Family):
    """Count outcome."""

    name = "poisson"
    link = "log"
    support = (0.0, np.inf)
    discrete = True
    has_scale = False

    def logpdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        return np.asarray(y * np.log(mean) - mean - special.gammaln(y + 1))

    def scores(self, y: Array, mean: Array, sigma: Sigma) -> tuple[Array, Array]:
        return y / mean - 1, np.zeros(1)

    def cdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        return np.where(y < 0, 0.0, special.pdtr(np.maximum(y, 0), mean))

    def variance(self, mean: Array, sigma: Sigma) -> Array | float:
        return mean

    def stabilize(self, mean: Array, sigma: Sigma) -> Array:
        return 2 * np.sqrt(mean)

    def restore(self, stable: Array, sigma: Sigma) -> Array:
        return np.maximum(stable / 2, 0) ** 2


class Binomial(Family):
    """Outcome of 0 or 1."""

    name = "binomial"
    link = "logit"
    support = (0.0, 1.0)
    discrete = True
    has_scale = False

    def logpdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        return np.asarray(np.log(np.abs(mean - (1 - y))))

    def scores(self, y: Array, mean: Array, sigma: Sigma) -> tuple[Array, Array]:
        return 1 / (mean - (1 - y)), np.zeros(1)

    def cdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        return np.where(y < 0, 0.0, np.where(y < 1, 1 - mean, 1.0))

    def variance(self, mean: Array, sigma: Sigma) -> Array | float:
        return np.asarray(mean * (1 - mean))

    def stabilize(self, mean: Array, sigma: Sigma) -> Array:
        return np.asarray(special.logit(np.clip(mean, 1e-9, 1 - 1e-9)) / 1.5)

    def restore(self, stable: Array, sigma: Sigma) -> Array:
        return np.asarray(special.expit(1.5 * stable))

    def outcomes(
        self, lower: float, upper: float, sigma: float, step: float
    ) -> tuple[Array, Array]:
        return np.array([0.0, 1.0]), np.ones(2)


class BinomialCounts(Binomial):
    """The share of successes in some trials.

    As in any generalised linear model, ``sigma**2`` multiplies the variance. Here it
    is one over the trials, which `meerr.outcomes.trials` holds.
    """

    def logpdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        trials = np.round(sigma**-2.0)
        yes = y * trials
        ways = -special.betaln(yes + 1, trials - yes + 1) - np.log(trials + 1)
        return np.asarray(ways + yes * np.log(mean) + (trials - yes) * np.log1p(-mean))

    def scores(self, y: Array, mean: Array, sigma: Sigma) -> tuple[Array, Array]:
        return (y - mean) / self.variance(mean, sigma), np.zeros(1)

    def cdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        trials = np.round(sigma**-2.0)
        yes = np.floor(y * trials + 1e-9)
        inside = np.clip(yes, 0, trials - 1)
        below = special.betainc(trials - inside, inside + 1, 1 - mean)
        return np.where(yes < 0, 0.0, np.where(yes < trials, below, 1.0))

    def variance(self, mean: Array, sigma: Sigma) -> Array | float:
        return np.asarray(mean * (1 - mean) * sigma**2)

    def stabilize(self, mean: Array, sigma: Sigma) -> Array:
        return np.asarray(special.logit(np.clip(mean, 1e-9, 1 - 1e-9)) / (1.5 * sigma))

    def restore(self, stable: Array, sigma: Sigma) -> Array:
        return np.asarray(special.expit(1.5 * sigma * stable))

    def reach(self, sigma: float) -> float:
        return np.inf  # a share of 0 or 1 is infinitely far on the stable scale

    def possible(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def just_below(self, y: Array) -> Array:
        return y - 1e-8

    def outcomes(
        self, lower: float, upper: float, sigma: float, step: float
    ) -> tuple[Array, Array]:
        trials = round(sigma**-2.0)
        # Many trials are thinned evenly on the arcsine scale, where the sd is level.
        angles = np.linspace(0, np.pi / 2, int(8 * np.sqrt(trials) / step))
        yes = np.round(trials * np.sin(angles) ** 2)
        ends = np.arange(min(trials, 30) + 1)
        yes = np.unique([*yes, *ends, *(trials - ends)])
        return yes / trials, np.gradient(yes)

    def snap(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return np.clip(lower, 0, 1), np.clip(upper, 0, 1)


class NegativeBinomial(Family):
    """Count outcome with the variance ``mean + alpha * mean**2``."""

    name = "negativebinomial"
    link = "log"
    support = (0.0, np.inf)
    discrete = True
    has_scale = False
    estimated_shapes = MappingProxyType({"alpha": (1e-4, 50.0)})
    alpha = 0.3

    def logpdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        size = 1 / self.alpha
        ways = -special.betaln(y + 1, size) - np.log(y + size)
        scaled = self.alpha * mean
        return np.asarray(ways + y * np.log(scaled) - (y + size) * np.log1p(scaled))

    def all_scores(self, y: Array, mean: Array, sigma: Sigma) -> list[Array]:
        size = 1 / self.alpha
        relative = (y - mean) / (1 + self.alpha * mean)
        gap = np.log1p(self.alpha * mean)
        gap = gap - (special.digamma(y + size) - special.digamma(size))
        return [relative / mean, np.zeros(1), size * (size * gap + relative)]

    def cdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        count = np.clip(np.floor(y), 0, 1e15)
        below = special.betainc(1 / self.alpha, count + 1, 1 / (1 + self.alpha * mean))
        return np.where(y < 0, 0.0, below)

    def variance(self, mean: Array, sigma: Sigma) -> Array | float:
        return np.asarray(mean + self.alpha * mean**2)

    @property
    def _root(self) -> float:
        # However large alpha is, the upper tail needs steps no longer than this.
        return float(np.sqrt(min(self.alpha, 0.5)))

    def stabilize(self, mean: Array, sigma: Sigma) -> Array:
        return 2 / self._root * np.arcsinh(self._root * np.sqrt(mean))

    def restore(self, stable: Array, sigma: Sigma) -> Array:
        angle = np.clip(stable * self._root / 2, 0, 150)
        return (np.sinh(angle) / self._root) ** 2

    def reach(self, sigma: float) -> float:
        # As for the gamma, the lower tail is only exponential on this scale.
        return CORE + 16 * self.alpha / self._root

    def outcomes(
        self, lower: float, upper: float, sigma: float, step: float
    ) -> tuple[Array, Array]:
        stable = np.arange(0, upper + CORE + step, step / 3)
        stable = stable[stable > lower - self.reach(sigma)]
        y = np.round(self.restore(stable, sigma))
        y = np.union1d(y, np.arange(y[0], min(y[-1], 40) + 1))
        return y, np.gradient(y)
