"""What the engine asks of an outcome family."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Self

import numpy as np

from meerr._arrays import Array
from meerr.distributions.trapezoid import CORE, line_rule

Sigma = float | Array  # an array only for a family with ``variable_scale``
_STEP = 1e-4  # of the central differences that stand in for scores


class Family(ABC):
    """The outcome's distribution given its mean and, optionally, a scale ``sigma``.

    Subclass it, write the five abstract methods, and pass an instance as
    ``family=``. Every method must broadcast over arrays.

    Attributes
    ----------
    name : str
        Shown in summaries.
    link : {"identity", "log", "logit"}
        The default link.
    support : tuple of float
        The smallest and largest possible outcome.
    discrete : bool
        Whether the outcome takes whole numbers only.
    has_scale : bool
        Whether the family has the parameter ``sigma``.
    location : bool
        Whether the mean only shifts the distribution. That saves work.
    variable_scale : bool
        Whether ``sigma`` may be an array, as ``sigma_formula=`` needs.
    estimated_shapes : dict
        The lower and upper bound of each further parameter, by name. Each is an
        attribute of that name, whose value is the start.
    """

    name = "custom"
    link = "identity"
    support: tuple[float, float] = (-np.inf, np.inf)
    discrete = False
    has_scale = True
    location = False
    variable_scale = False
    estimated_shapes: Mapping[str, tuple[float, float]] = MappingProxyType({})

    @abstractmethod
    def logpdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        """Return the log density, or log probability, of ``y``."""

    @abstractmethod
    def cdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        """Return the probability of an outcome at or below ``y``."""

    @abstractmethod
    def variance(self, mean: Array, sigma: Sigma) -> Array | float:
        """Return the outcome's variance."""

    @abstractmethod
    def stabilize(self, mean: Array, sigma: Sigma) -> Array:
        """Map a mean to a scale on which the outcome's sd is about 1."""

    @abstractmethod
    def restore(self, stable: Array, sigma: Sigma) -> Array:
        """Invert `stabilize`."""

    def reach(self, sigma: float) -> float:
        """Return how far, on the stable scale, outcomes can fall from their mean."""
        return CORE

    def _peak_sharpness(self) -> float:
        """Return how many nodes its peak needs, for each that a normal one does."""
        return 1.0

    def scores(self, y: Array, mean: Array, sigma: Sigma) -> tuple[Array, Array]:
        """Return the derivatives of `logpdf` in the mean and in ``log(sigma)``."""
        stable = self.stabilize(mean, sigma)
        above = self.restore(stable + _STEP, sigma)
        below = self.restore(stable - _STEP, sigma)
        rise = self.logpdf(y, above, sigma) - self.logpdf(y, below, sigma)
        wide = self.logpdf(y, mean, sigma * np.exp(_STEP))
        narrow = self.logpdf(y, mean, sigma * np.exp(-_STEP))
        return rise / (above - below), (wide - narrow) / (2 * _STEP)

    def all_scores(self, y: Array, mean: Array, sigma: Sigma) -> list[Array]:
        """Return the two `scores`, then the derivative of `logpdf` in each shape."""
        scores = list(self.scores(y, mean, sigma))
        for name, (lower, _) in self.estimated_shapes.items():
            value = getattr(self, name)
            step = _STEP * (value if lower > 0 else 1)
            above = self.with_shapes({name: value + step}).logpdf(y, mean, sigma)
            below = self.with_shapes({name: value - step}).logpdf(y, mean, sigma)
            scores.append((above - below) / (2 * step))
        return scores

    def with_shapes(self, values: Mapping[str, float]) -> Self:
        """Return the family with other values of its `estimated_shapes`."""
        if not values:
            return self
        changed = copy.copy(self)
        for name, value in values.items():
            setattr(changed, name, value)
        return changed

    def just_below(self, y: Array) -> Array:
        """Return a value whose `cdf` is the probability of an outcome below ``y``."""
        return y - self.discrete

    def possible(self, y: Array) -> Array:
        """Mark the outcomes that the family can produce."""
        lower, upper = self.support
        if self.discrete:
            return np.asarray((y >= lower) & (y <= upper) & (y == np.round(y)))
        return (y > lower) & (y < upper)

    def clip(self, mean: Array) -> Array:
        """Keep a mean strictly inside the support."""
        lower, upper = self.support
        if lower == -np.inf and upper == np.inf:
            return mean
        return np.clip(mean, lower + 1e-100 + 1e-13 * abs(lower), upper * (1 - 1e-13))

    def outcomes(
        self, lower: float, upper: float, sigma: float, step: float
    ) -> tuple[Array, Array]:
        """Return outcome values and weights that integrate over the outcome.

        ``lower`` and ``upper`` bound the means to be served, on the stable scale.
        """
        stable, weights = line_rule(lower, upper, step, self.reach(sigma))
        y = self.restore(stable, sigma)
        if self.discrete:
            top = np.ceil(y[-1])
            # Every count up to 100; above, the distribution is wide enough to skip
            # some.
            y = np.union1d(np.arange(np.floor(y[0]), min(top, 100) + 1), np.round(y))
            y = y[self.possible(y)]
            return y, np.gradient(y) if len(y) > 1 else np.ones(1)
        rise = self.restore(stable + _STEP, sigma) - self.restore(stable - _STEP, sigma)
        return y, weights * rise / (2 * _STEP)

    def snap(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Shrink intervals to the values the outcome can take, keeping at least one."""
        if self.discrete:
            nearest = np.round((lower + upper) / 2)
            lower = np.minimum(np.ceil(lower - 1e-9), nearest) + 0.0
            upper = np.maximum(np.floor(upper + 1e-9), nearest) + 0.0
        return np.clip(lower, *self.support), np.clip(upper, *self.support)
