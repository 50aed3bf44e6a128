"""A calibrated threshold, and those that come from ranking residuals."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from meerr._arrays import Array
from meerr.errors import InputError


@dataclass(frozen=True)
class Threshold:
    """``zeta``, and ``variance``, which is the number of rows times its variance."""

    zeta: float
    variance: float


@dataclass(frozen=True)
class Check:
    """The test that the training rows are covered as often as the model says."""

    observed: float
    expected: float
    pvalue: float


def rows_needed(alpha: float) -> int:
    """Return how many scores a finite conformal bound takes."""
    return int(np.ceil((1 - alpha) / alpha - 1e-9))


def order_statistic(scores: Array, alpha: float) -> float:
    """Return the score of rank ``ceil((n + 1)(1 - alpha))``."""
    n = len(scores)
    _require_scores(n, alpha)
    rank = max(int(np.ceil((n + 1) * (1 - alpha) - 1e-9)), 1)
    return float(np.partition(scores, rank - 1)[rank - 1])


def smooth_quantile(scores: Array, alpha: float) -> float:
    """Interpolate at rank ``(n + 1)(1 - alpha)``, to cover as stated on average."""
    _require_scores(len(scores), alpha)
    return float(np.quantile(scores, 1 - alpha, method="weibull"))


def _require_scores(n: int, alpha: float) -> None:
    if n < rows_needed(alpha):
        raise InputError(
            f"A bound from ranked residuals at alpha={alpha:g} needs "
            f"{rows_needed(alpha)} rows, and there are {n}. Use a larger alpha, or the "
            "semiparametric fit with calibration='efficient'."
        )


def sparsity(scores: Array, alpha: float) -> float:
    """Return one over the scores' density at their ``1 - alpha`` quantile.

    It is the slope of the quantile function over Hall and Sheather's bandwidth.
    """
    z, n = special.ndtri(1 - alpha), len(scores)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    half = (1.96**2 * 1.5 * density**2 / (2 * z**2 + 1) / n) ** (1 / 3)
    levels = np.clip([1 - alpha - half, 1 - alpha + half], 0, 1)
    return float(np.ptp(np.quantile(scores, levels)) / np.ptp(levels))


def ranked(scores: Array, alpha: float, zeta: float, n: int) -> Threshold:
    """Attach a sample quantile's variance, scaled to ``n`` rows in all."""
    variance = alpha * (1 - alpha) * sparsity(scores, alpha) ** 2
    return Threshold(zeta, variance * n / len(scores))


def with_fitted_center(scores: Array, alpha: float, drift: Array) -> Threshold:
    """Solve ``mean(score <= zeta) = 1 - alpha`` for held-out scores.

    ``drift`` is each row's influence on coverage through the fitted centre, so that
    ``phi = ((1 - alpha) - 1{score <= zeta} - drift) / density``.
    """
    zeta = smooth_quantile(scores, alpha)
    variance = np.var((scores <= zeta) + drift) * sparsity(scores, alpha) ** 2
    return Threshold(zeta, float(variance))


def asymmetry(residuals: Array, alpha: float) -> Array:
    """Return rows whose conditional mean is ``f(zeta) - f(-zeta)``.

    That is the rate at which coverage rises as the centre moves up.
    """
    scores = np.abs(residuals)
    zeta = np.quantile(scores, 1 - alpha)
    width = 0.5 * scores.std() * len(scores) ** -0.2 + 1e-300
    bump = np.exp(-0.5 * ((scores - zeta) / width) ** 2) / (width * np.sqrt(2 * np.pi))
    return np.sign(residuals) * bump
