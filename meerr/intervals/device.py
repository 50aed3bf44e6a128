"""Thresholds for another device, from the training residuals.

A worse device is the training one with more noise, which is added. A better device
leaves smaller residuals: their mean square lies between the training rows' and that
at the true values, which the corrected score estimates whatever their distribution.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from meerr._arrays import Array, average, halton
from meerr._subsample import subsample
from meerr.core.measurement import Measurement
from meerr.core.problem import Problem
from meerr.inference.covariance import variance
from meerr.intervals.predictor import Calibrated, Predictor
from meerr.intervals.regions import sided
from meerr.intervals.request import Request
from meerr.intervals.shapes import Constant, Shape, distribution
from meerr.intervals.threshold import Threshold, ranked, smooth_quantile

_ROWS = 20_000
_NOISY_ROWS = 6000  # few rows are given noise several times, up to so many in all


def transferred(predictor: Predictor, request: Request) -> Calibrated:
    """Rank the scores that the training rows would have had with the new device."""
    whole = predictor.problem.unvalidated()
    index = subsample(whole.n, _ROWS)
    rows = whole.take(index)
    copies = int(np.clip(_NOISY_ROWS // rows.n, 1, 4))
    source = np.tile(np.arange(rows.n), copies)
    worse, target = noisier(rows.take(source), predictor.theta, request)
    seen, new = (distribution(predictor.predictive(each)) for each in (worse, target))
    weights = worse.weights
    held_out = predictor.held_out(Constant()) ** 2
    optimism = average(held_out, whole.weights) / average(
        (whole.y - predictor.fitted.mean) ** 2, whole.weights
    )
    residual = (worse.y - seen.mean) * np.sqrt(optimism)

    # The share of the error's part in the residuals that the new device leaves.
    after, before = (average(each.blur, weights) + 1e-300 for each in (new, seen))
    left = after / before
    square = float(average(residual**2, weights))
    intrinsic, of_intrinsic = predictor.intrinsic_square()
    noise, new_noise = (_outcome_noise(p, predictor.theta) for p in (worse, target))
    intrinsic = min(max(intrinsic, 0.0), max(square - noise, 0.0))
    new_square = intrinsic + new_noise + left * max(square - noise - intrinsic, 0.0)
    # Heavy tails are the outcome's own, so a better device shortens them less.
    z = special.ndtri(1 - request.alpha / (1 + (request.shape.side == "both")))
    tail = np.quantile(sided(residual, request.shape.side), 1 - request.alpha) ** 2
    ratio = max(new_square / square, 1 - z**2 * (square - new_square) / (tail + 1e-300))
    rate = (1 - left) / (2 * ratio * square)
    of_log = variance(of_intrinsic, whole.sampling) * rate**2
    of_log = min(of_log, 0.25)
    # A width that is itself uncertain covers less on average, as t does against z.
    ratio *= (1 + z**2 * of_log / 2) ** 2

    rescaled = residual * new.sd / seen.sd
    rescaled *= np.sqrt(ratio * square / average(rescaled**2, weights))
    y = new.mean + rescaled

    def scores(shape: Shape) -> Array:
        if request.center is None or request.center.at is None:
            return shape.region(new).score(y)
        center = request.center.at(index[source], target.measured.readings.mean)
        return request.about(center).score(y)

    def quantile(shape: Shape) -> float:
        return smooth_quantile(scores(shape), request.alpha, weights)

    shape = request.shape.settled(quantile)
    zeta = quantile(shape)
    own = ranked(scores(shape)[: rows.n], request.alpha, zeta, rows.sampling, whole.n)
    threshold = Threshold(zeta, own.variance + whole.n * of_log * zeta**2)
    return Calibrated(predictor, shape, threshold)


def _outcome_noise(problem: Problem, theta: Array) -> float:
    noise = problem.measurement.outcome_noise(problem.layout, theta)
    return float(average(noise * np.ones(problem.n), problem.weights))


def noisier(
    problem: Problem, theta: Array, request: Request
) -> tuple[Problem, Problem]:
    """Add noise where the new device is worse.

    Returns the rows with the errors that they then have, and with the new device's.
    """
    layout, measurement = problem.layout, problem.measurement
    wanted = problem.restated(request.error_sd, request.count).measurement.variables
    # Even points of a normal, dealt to the rows in an order of their own.
    normal = special.ndtri(halton(len(wanted), problem.n))
    normal = normal[np.random.default_rng(0).permutation(problem.n)]
    y = problem.y
    worse: list[Measurement] = []
    target: list[Measurement] = []
    for k, (old, new) in enumerate(zip(measurement.variables, wanted)):
        w = old.locate(layout, theta)[0]
        before, after = (each.local_sd(layout, theta) for each in (old, new))
        added = np.sqrt(np.maximum(after**2 - before**2, 0)) * normal[:, k]
        if added.any():
            old = old.with_sd(np.maximum(before, after), layout, theta)
        worse.append(old.placed_at(w + added, layout, theta))
        target.append(new.placed_at(w + added, layout, theta))
        y = y + added * (k == len(measurement.latents))

    def rows(variables: list[Measurement]) -> Problem:
        return replace(
            problem,
            observations=replace(problem.observations, y=y),
            measurement=replace(measurement, variables=tuple(variables)),
        )

    return rows(worse), rows(target)
