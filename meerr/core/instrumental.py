"""The error variance from two-stage least squares, for a straight-line mean.

The efficient score can estimate it too, but when the slope is weak it leans on the
shape of the latent variable's distribution more than on the instrument.
"""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, average
from meerr.core.crowding import error_free
from meerr.core.problem import Problem
from meerr.core.whitening import least_squares

# The error's least and greatest share of what the instruments leave of the measurement.
SHARES = 0.02, 0.9


@dataclass(frozen=True)
class InstrumentalVariance:
    """The estimate, each row's influence, and whether it had to be moved inside."""

    variance: float
    influence: Array
    clipped: bool


def instrumental_variance(problem: Problem) -> InstrumentalVariance:
    """Solve ``variance = var(W) - cov(W, Y) / slope``, all given the covariates."""
    start, weights = problem.layout.start, problem.weights
    outcome, n = problem.outcome, problem.n
    features = outcome.within(problem.observations.features, weights)
    instruments = outcome.within(problem.observations.covariates, weights)

    def mean(values: Array) -> float:
        return float(average(values, weights))

    both = outcome.within(np.c_[problem.locate(start)[0], problem.y], weights)
    w, y = (both - least_squares(features, both, weights)).T
    regressors = np.hstack([features, instruments])
    fitted = least_squares(regressors, w, weights)
    slope = mean(fitted * y) / mean(fitted * w)
    by_slope = fitted * (y - slope * w) / mean(fitted * w)
    # Many covariates absorb their share of the error.
    kept = 1 - (error_free(problem).sum() * problem.crowded + outcome.absorbed) / n
    terms = w * (w - y / slope) / kept
    influence = terms - mean(terms) + mean(w * y) / (kept * slope**2) * by_slope
    influence *= outcome.inflation(problem.sampling, problem.p)
    left = mean((w - fitted) ** 2) / kept
    variance = float(np.clip(mean(terms), SHARES[0] * left, SHARES[1] * left))
    units = problem.layout.value(start, problem.measured.block("slope")) ** 2
    clipped = variance != mean(terms)
    return InstrumentalVariance(units * variance, units * weights * influence, clipped)
