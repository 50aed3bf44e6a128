"""Proportional odds: ``logit P(Y <= k) = cuts[k] - eta``, for levels counted from 0."""

import numpy as np
from scipy import special

from meerr._arrays import Array
from meerr.distributions.family import Family, Sigma
from meerr.errors import InputError


class ProportionalOdds(Family):
    """Ordered levels. The predictor alone is the log odds of a higher one."""

    name = "ordinal"
    link = "logit"
    support = (0.0, np.inf)
    discrete = True
    has_scale = False

    def logpdf(self, y: Array, mean: Array, sigma: Sigma) -> Array:
        raise InputError("An ordinal outcome has no one mean. Use predict.")

    cdf = logpdf

    def variance(self, mean: Array, sigma: Sigma) -> Array:
        """Return the variance of lying above one cut."""
        return np.asarray(mean * (1 - mean))

    def stabilize(self, mean: Array, sigma: Sigma) -> Array:
        return np.asarray(special.logit(mean))

    def restore(self, stable: Array, sigma: Sigma) -> Array:
        return np.asarray(special.expit(stable))


def _ends(cuts: Array) -> Array:
    return np.concatenate([[-np.inf], cuts, [np.inf]])


def probability(level: Array | int, eta: Array, cuts: Array) -> Array:
    """Return a level's probability, as a product that keeps its digits in the tails."""
    ends = _ends(cuts)
    lower, upper = ends[level], ends[level + 1]
    inside = special.expit(upper - eta) * special.expit(eta - lower)
    return np.asarray(inside * -np.expm1(lower - upper))


def level_scores(level: Array | int, eta: Array, cuts: Array) -> tuple[Array, Array]:
    """Return the slopes of its log in the cut below it and in the cut above.

    The slope in ``eta`` is minus their sum.
    """
    ends = _ends(cuts)
    lower, upper = ends[level], ends[level + 1]
    of_gap = 1 / np.expm1(upper - lower)
    return -special.expit(lower - eta) - of_gap, special.expit(eta - upper) + of_gap


def by_cut(level: Array, by_lower: Array, by_upper: Array, count: int) -> Array:
    """Put each row's two `level_scores` in the columns of their cuts, (n, count)."""
    out, rows = np.zeros((len(level), count + 2)), np.arange(len(level))
    out[rows, level], out[rows, level + 1] = by_lower, by_upper
    return out[:, 1:-1]
