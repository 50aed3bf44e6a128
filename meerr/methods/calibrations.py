"""The ways to find a threshold, for any fit."""

from collections.abc import Callable

import numpy as np

from meerr._arrays import Array
from meerr.errors import FitError, InputError, warn
from meerr.intervals.shapes import Shape
from meerr.intervals.threshold import (
    order_statistic,
    ranked,
    rows_needed,
    smooth_quantile,
)
from meerr.methods.base import Calibrated, Fit, Request


def efficient(fit: Fit, request: Request) -> Calibrated:
    """Solve the method's own estimating equation."""
    return fit.efficient(request)


def _settle_in_sample(fit: Fit, request: Request) -> Shape:
    def quantile(shape: Shape) -> float:
        scores = shape.region(fit.fitted).score(fit.problem.y)
        return float(np.quantile(scores, 1 - request.alpha))

    return request.shape.settled(quantile)


def empirical(fit: Fit, request: Request) -> Calibrated:
    """Take the quantile of the training scores, each as if its row were left out."""
    shape, alpha = _settle_in_sample(fit, request), request.alpha
    if request.center is None:
        scores = fit.held_out(shape)
    else:
        scores = np.abs(fit.problem.y - request.center.values)
    quantile = order_statistic if fit.problem.family.discrete else smooth_quantile
    return Calibrated(
        fit, shape, ranked(scores, alpha, quantile(scores, alpha), len(scores))
    )


def conformal(fit: Fit, request: Request) -> Calibrated:
    """Refit on a random half, and rank the scores of the other half."""
    problem, alpha = fit.problem, request.alpha
    if problem.n // 2 < rows_needed(alpha):
        raise InputError(
            f"A conformal bound at alpha={alpha:g} needs {2 * rows_needed(alpha)} rows "
            f"({rows_needed(alpha)} in the held-out half), and there are {problem.n}. "
            "Use more rows, a larger alpha, or calibration='efficient'."
        )
    shuffled = np.random.default_rng(request.seed).permutation(problem.n)
    held, kept = (np.sort(half) for half in np.split(shuffled, [problem.n // 2]))
    shape = request.shape
    if request.center is None:
        fit = _refit(fit, kept)
        shape, other = _settle_in_sample(fit, request), problem.take(held).unvalidated()
        scores = shape.region(fit.forecast(other)).score(other.y)
    else:
        scores = np.abs(problem.y - request.center.values)[held]
    return Calibrated(
        fit, shape, ranked(scores, alpha, order_statistic(scores, alpha), problem.n)
    )


def _refit(fit: Fit, rows: Array) -> Fit:
    half = fit.problem.take(rows)
    varied = np.ptp(fit.problem.features, axis=0) > 0
    try:
        if (np.ptp(half.features, axis=0)[varied] == 0).any():
            raise np.linalg.LinAlgError
        refitted = fit.refit(half)
    except np.linalg.LinAlgError:
        raise FitError(
            "The model cannot be fitted to the random half that conformal calibration "
            "uses, most likely because a rare level is missing from it. Merge rare "
            "levels, or use calibration='empirical'."
        ) from None
    if not refitted.converged:
        warn(
            "The fit to half the rows did not converge. The conformal interval keeps "
            "its coverage, but may be longer than it need be."
        )
    return refitted


CALIBRATIONS: dict[str, Callable[[Fit, Request], Calibrated]] = {
    function.__name__: function for function in (efficient, empirical, conformal)
}
