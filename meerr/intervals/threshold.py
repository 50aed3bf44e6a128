"""A calibrated threshold, and those that come from ranking residuals."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from meerr._arrays import Array
from meerr.core.influence import Influence
from meerr.core.observations import Sampling
from meerr.errors import InputError
from meerr.inference.covariance import variance
from meerr.intervals.regions import Side, sided


@dataclass(frozen=True)
class Threshold:
    """``zeta``, and ``variance``, which is the number of rows times its variance."""

    zeta: float
    variance: float
    allowance: float = 0.0  # the part of zeta that makes up for a small sample
    influence: Influence | None = None  # on zeta, inflated by leverage, if it is known


@dataclass(frozen=True)
class Check:
    """The test that the training rows are covered as often as the model says."""

    observed: float
    expected: float
    pvalue: float


def rows_needed(alpha: float) -> int:
    """Return how many scores a finite conformal bound takes."""
    return int(np.ceil((1 - alpha) / alpha - 1e-9))


def least_alpha(n: int) -> float:
    """Return a round alpha for which so many scores give a finite bound."""
    return float(np.ceil(1000 / (n + 1)) / 1000)


def _cumulative(scores: Array, weights: Array) -> tuple[Array, Array, Array, float]:
    """Return sorted scores, their weights and running totals, and a new row's weight.

    A new row weighs what a row does on average, counted by weight.
    """
    order = np.argsort(scores)
    own = weights[order]
    return scores[order], own, np.cumsum(own), float(own @ own / own.sum())


def order_statistic(scores: Array, alpha: float, weights: Array | None = None) -> float:
    """Return the score of rank ``ceil((n + 1)(1 - alpha))``, or its weighted form."""
    require_scores(len(scores), alpha)
    weights = np.ones(len(scores)) if weights is None else weights
    ordered, _, total, new = _cumulative(scores, weights)
    rank = np.searchsorted(total, (total[-1] + new) * (1 - alpha) - 1e-9)
    return float(ordered[min(rank, len(scores) - 1)])


def smooth_quantile(scores: Array, alpha: float, weights: Array | None = None) -> float:
    """Interpolate at rank ``(n + 1)(1 - alpha)``, to cover as stated on average."""
    require_scores(len(scores), alpha)
    if weights is None or not np.ptp(weights):
        return float(np.quantile(scores, 1 - alpha, method="weibull"))
    ordered, own, total, new = _cumulative(scores, weights)
    levels = (total + (new - own) / 2) / (total[-1] + new)
    return float(np.interp(1 - alpha, levels, ordered))


def require_scores(n: int, alpha: float) -> None:
    """Refuse a level that so few scores cannot give a bound for."""
    if n < rows_needed(alpha):
        raise InputError(
            f"A bound from ranked residuals at alpha={alpha:g} needs "
            f"{rows_needed(alpha)} rows, and there are {n}. Use more rows, or "
            f"alpha={least_alpha(n):g}."
        )


def sparsity(scores: Array, alpha: float, sampling: Sampling) -> float:
    """Return one over the scores' density at their ``1 - alpha`` quantile.

    It is the slope of the quantile function over Hall and Sheather's bandwidth.
    """
    z = special.ndtri(1 - alpha)
    n = len(scores) / np.mean(sampling.weights**2)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    half = (1.96**2 * 1.5 * density**2 / (2 * z**2 + 1) / n) ** (1 / 3)
    levels = np.clip([1 - alpha - half, 1 - alpha + half], 0, 1)
    if sampling.weighted:
        ordered, own, total, _ = _cumulative(scores, sampling.weights)
        ends = np.interp(levels, (total - own / 2) / total[-1], ordered)
    else:
        ends = np.quantile(scores, levels)
    return float(np.ptp(ends) / np.ptp(levels))


def ranked(
    scores: Array, alpha: float, zeta: float, sampling: Sampling, n: int
) -> Threshold:
    """Attach a sample quantile's variance, scaled to ``n`` rows in all."""
    if sampling.is_simple:
        of_level = alpha * (1 - alpha) / len(scores)
    else:
        covered = Influence.of_mean(scores <= zeta, sampling.weights)
        of_level = variance(covered, sampling)
    return Threshold(zeta, n * of_level * sparsity(scores, alpha, sampling) ** 2)


def with_fitted_center(
    scores: Array, alpha: float, drift: Array, sampling: Sampling
) -> Threshold:
    """Solve ``mean(score <= zeta) = 1 - alpha`` for held-out scores.

    ``drift`` is each row's influence on coverage through the fitted centre, so that
    ``phi = ((1 - alpha) - 1{score <= zeta} - drift) / density``.
    """
    zeta = smooth_quantile(scores, alpha, sampling.weights)
    covered = Influence.of_mean(scores <= zeta, sampling.weights)
    of_level = variance(covered + Influence.of_rows(drift), sampling)
    slope = sparsity(scores, alpha, sampling)
    return Threshold(zeta, len(scores) * of_level * slope**2)


def asymmetry(residuals: Array, alpha: float, side: Side = "both") -> Array:
    """Return rows whose conditional mean is ``f(zeta) - f(-zeta)``.

    That is the rate at which coverage rises as the centre moves up.
    """
    scores = sided(residuals, side)
    zeta = np.quantile(scores, 1 - alpha)
    width = 0.5 * scores.std() * len(scores) ** -0.2 + 1e-300
    bump = np.exp(-0.5 * ((scores - zeta) / width) ** 2) / (width * np.sqrt(2 * np.pi))
    return np.asarray(np.sign(residuals * scores) * bump)
