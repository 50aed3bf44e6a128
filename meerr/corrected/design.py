"""A design's unbiased columns and their errors, for least squares in groups."""

import numpy as np

from meerr._arrays import Array, by_row
from meerr.core.crowding import error_free
from meerr.core.means import FactoredMean, MembersMean
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.structure import Polynomial
from meerr.core.support import unmet
from meerr.corrected.score import CorrectedScore
from meerr.groups.least_squares import NoisyDesign


def noisy_design(score: CorrectedScore, problem: Problem, theta: Array) -> NoisyDesign:
    """Return the design of some rows, at any value of the error's parameters."""
    mean = problem.mean
    assert isinstance(mean, FactoredMean)
    if isinstance(mean, MembersMean):
        return _of_members(problem, mean, theta)
    products = score.correction(problem, theta, False).products().of_curves
    curves, noisy = products[0], ~error_free(problem)
    columns, mixing = mean.columns[:, noisy], mean.mixing[noisy]
    errors = [
        (columns * (mixing @ (curves * own - products[t])).T, columns * mixing[:, t])
        for t, own in enumerate(curves)
        if t
    ]
    whole = mean.columns * (mean.mixing @ curves).T
    return NoisyDesign(whole, problem.y - mean.offset, mean.unwhiten, noisy, errors)


def _of_members(problem: Problem, mean: MembersMean, theta: Array) -> NoisyDesign:
    """Allow for the error that a group's mean reading shares with each of its terms.

    The covariance of that error with any function of the readings is its variance
    times the function's slope as all of them rise together, by Stein's identity. A
    member's other values bring their own covariance with the reading, over the count.
    """
    w, covariance = problem.measure(theta)

    def of_latents(x: Array) -> Array:
        return np.asarray(mean.curves(problem.argument(x, theta)) @ mean.mixing.T)

    at_readings, steps = of_latents(w), w.std(axis=0)
    slopes = [(of_latents(w + e) - at_readings) / e.sum() for e in np.diag(steps)]
    noisy = ~error_free(problem)
    for own in *mean.by_reading.values(), *mean.with_reading.values():
        noisy |= own.any(axis=0)
    errors, of_residuals, shift = [], [], np.zeros(mean.columns.shape)
    for b, slope in enumerate(slopes):
        shared = covariance[:, :, b].T
        by_latents = mean.columns * sum(map(by_row, shared, slopes))
        by_readings = sum(by_row(shared[a], own) for a, own in mean.by_reading.items())
        if b in mean.with_reading:
            counts = problem.measurement.latents[b].readings.count
            share = (shared[b] > 0) / counts
            by_readings = by_readings + by_row(share, mean.with_reading[b])
        right = (mean.columns * slope)[:, noisy]
        errors.append(((by_latents + by_readings * at_readings)[:, noisy], right))
        of_residuals.append((by_latents[:, noisy], right))
        shift += by_readings * slope
    of_residuals.append((shift[:, noisy], shift[:, noisy]))
    columns, y = mean.columns * at_readings - shift, problem.y - mean.offset
    return NoisyDesign(columns, y, mean.unwhiten, noisy, errors, of_residuals)


def refusal(problem: Problem) -> str | None:
    """Say why a problem has no such design, if it has none."""
    if not isinstance(problem.mean, FactoredMean):
        return "needs terms in which latent variables meet columns only through : or *"
    if problem.jumps:
        return "needs a mean without steps in a latent number, for rows in groups"
    if not isinstance(problem.mean, MembersMean):
        return None
    if reason := unmet(problem, [Offer.NOISE]):
        return reason
    polynomial = Polynomial.of(problem)
    if polynomial is None or max(map(sum, polynomial.powers)) > 1:
        return "needs a mean that is linear in a group's true mean"
    latents = problem.measurement.unvalidated().latents
    for variable in (latents[k] for k in problem.mean.by_reading):
        located = variable.locate(problem.layout, problem.layout.start)[0]
        if not np.allclose(located, variable.readings.mean, 1e-9, 0):
            return "needs members whose values scatter about their group's true mean"
    return None
