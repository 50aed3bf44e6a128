"""The ways to find a threshold, for any fit."""

from collections.abc import Callable
from functools import cache

import numpy as np

from meerr._arrays import Array
from meerr.errors import FitError, InputError, warn
from meerr.intervals.device import transferred
from meerr.intervals.predictor import AsIfNew, Calibrated, Predictor
from meerr.intervals.request import Request
from meerr.intervals.shapes import Shape
from meerr.intervals.threshold import (
    Threshold,
    least_alpha,
    order_statistic,
    ranked,
    require_scores,
    rows_needed,
    smooth_quantile,
    with_fitted_center,
)


def efficient(predictor: Predictor, request: Request) -> Calibrated:
    """Solve the method's own estimating equation."""
    return predictor.efficient(request)


def _settle_in_sample(predictor: Predictor, request: Request) -> Shape:
    def quantile(shape: Shape) -> float:
        scores = shape.region(predictor.fitted).score(predictor.problem.y)
        return float(np.quantile(scores, 1 - request.alpha))

    return request.shape.settled(quantile)


def empirical(predictor: Predictor, request: Request) -> Calibrated:
    """Take the quantile of the training scores, each as if its row were left out."""
    if (own := predictor.as_if_new(request)) is not None:
        return _ranked_as_new(predictor, request, own)
    if request.error_sd is not None or request.count is not None:
        return transferred(predictor, request)
    problem, alpha = predictor.problem, request.alpha
    shape = _settle_in_sample(predictor, request)
    if request.center is None:
        scores = predictor.held_out(shape)
    else:
        scores = request.about(request.center.values).score(problem.y)
    quantile = order_statistic if problem.family.discrete else smooth_quantile
    zeta = quantile(scores, alpha, problem.weights)
    if (drift := predictor.drift(request)) is not None:
        variance = with_fitted_center(scores, alpha, drift, problem.sampling).variance
        return Calibrated(predictor, shape, Threshold(zeta, variance))
    threshold = ranked(scores, alpha, zeta, problem.sampling, problem.n)
    return Calibrated(predictor, shape, threshold)


def _ranked_as_new(predictor: Predictor, request: Request, own: AsIfNew) -> Calibrated:
    alpha, count = request.alpha, len(own.sampling.weights)
    require_scores(count, alpha)
    # Copies of a row bring no more evidence than the row does.
    copied = alpha + (1 - alpha) * (1 / (own.rows.n + 1) - 1 / (count + 1))

    @cache
    def scores(shape: Shape) -> Array:
        return shape.region(own.prediction).score(own.rows.y)

    def quantile(shape: Shape) -> float:
        level = max(copied, 1 / (own.rows.n + 1))
        return smooth_quantile(scores(shape), level, own.rows.weights)

    shape = request.shape.settled(quantile)
    zeta, n = quantile(shape), predictor.problem.n
    threshold = ranked(scores(shape)[:count], alpha, zeta, own.sampling, n)
    return Calibrated(predictor, shape, threshold)


def conformal(predictor: Predictor, request: Request) -> Calibrated:
    """Refit on a random half of the units, and rank the scores of the other half."""
    problem, alpha = predictor.problem, request.alpha
    if problem.n // 2 < rows_needed(alpha):
        raise InputError(
            f"A conformal bound at alpha={alpha:g} needs {2 * rows_needed(alpha)} rows "
            f"({rows_needed(alpha)} in the held-out half), and there are {problem.n}. "
            f"Use more rows, or alpha={least_alpha(problem.n // 2):g}."
        )
    unit = problem.sampling.unit_of_row()
    shuffled = np.random.default_rng(request.seed).permutation(unit.max() + 1)
    held = np.isin(unit, shuffled[: len(shuffled) // 2])
    other = problem.take(np.flatnonzero(held)).unvalidated()
    shape = request.shape
    if request.center is None:
        predictor = _refit(predictor, np.flatnonzero(~held)).for_request(request)
        shape = _settle_in_sample(predictor, request)
        scores = shape.region(predictor.predictive(other)).score(other.y)
    else:
        scores = request.about(request.center.values[held]).score(other.y)
    zeta = order_statistic(scores, alpha, other.weights)
    threshold = ranked(scores, alpha, zeta, other.sampling, problem.n)
    return Calibrated(predictor, shape, threshold)


def _refit(predictor: Predictor, rows: Array) -> Predictor:
    half = predictor.problem.take(rows)
    varied = np.ptp(predictor.problem.observations.features, axis=0) > 0
    try:
        if (np.ptp(half.observations.features, axis=0)[varied] == 0).any():
            raise np.linalg.LinAlgError
        refitted = predictor.fit.refit(half)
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
    return refitted.predictor


CALIBRATIONS: dict[str, Callable[[Predictor, Request], Calibrated]] = {
    function.__name__: function for function in (efficient, empirical, conformal)
}
