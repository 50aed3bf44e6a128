"""The error variance from two-stage least squares, for a straight-line mean.

The efficient score can estimate it too, but when the slope is weak it leans on the
shape of the latent variable's law more than on the instrument.
"""

import numpy as np

from meerr._arrays import Array
from meerr.design.problem import Problem
from meerr.design.whitening import Whitening

# The error's least and greatest share of what the instruments leave of the measurement.
SHARES = 0.02, 0.9


def instrumental_variance(problem: Problem) -> tuple[float, Array, bool]:
    """Return the variance, each row's influence, and whether it had to be clipped.

    Given the covariates, ``variance = var(W) - cov(W, Y) / slope``.
    """

    def explained(columns: Array, values: Array) -> Array:
        white = Whitening.learn(columns)(columns)
        return values.mean(axis=0) + white @ (white.T @ values) / problem.n

    both = np.column_stack([problem.locate(problem.given)[0], problem.y])
    w, y = (both - explained(problem.features, both)).T
    fitted = explained(np.hstack([problem.features, problem.covariates]), w)
    slope = fitted @ y / (fitted @ w)
    by_slope = fitted * (y - slope * w) / np.mean(fitted * w)
    terms = w * (w - y / slope)
    influence = terms - terms.mean() + np.mean(w * y) / slope**2 * by_slope
    variance = np.clip(terms.mean(), *np.multiply(SHARES, np.var(w - fitted)))
    units = problem.given[-2] ** 2
    return float(units * variance), units * influence, bool(variance != terms.mean())
