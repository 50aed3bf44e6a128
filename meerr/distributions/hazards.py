"""The families of survival models, whose mean is a relative hazard."""

import numpy as np

from meerr._arrays import Array
from meerr.distributions.family import Family, Sigma
from meerr.errors import InputError


class Hazards(Family):
    """Cox's model. Whether a row has its event depends on its time at risk too."""

    name = "cox"
    link = "log"
    support = (0.0, np.inf)
    discrete = True
    has_scale = False

    def logpdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        raise InputError(
            "A hazard alone gives an event no distribution. Use predict_curve."
        )

    cdf = logpdf

    def variance(self, mean: Array, sigma: Sigma) -> Array:
        """Return the variance of a row's martingale, for a unit of baseline hazard."""
        return mean

    def stabilize(self, mean: Array, sigma: Sigma) -> Array:
        return np.log(mean)

    def restore(self, stable: Array, sigma: Sigma) -> Array:
        return np.exp(stable)


class WeibullHazards(Hazards):
    """Hazards that are a power of time."""

    name = "weibull"
    estimated_shapes = {"shape": (0.001, 1000.0)}  # noqa: RUF012
    shape = 1.0


class RelativeOdds(Hazards):
    """The odds of being a case, against those of other rows in the same set."""

    name = "conditional logistic"
