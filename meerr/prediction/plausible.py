"""Plausible true values for the training rows, over which a mean is averaged."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from meerr._arrays import Array, apply_rows, followed_by, root_rows
from meerr._subsample import subsample
from meerr.core.calibration import NormalCalibration
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.estimators.base import Fit

AVERAGED_ROWS = 4000
_LEAST_RELIABILITY = 0.25


@dataclass(frozen=True)
class Points:
    """Values of the latent variables, several for each of some rows."""

    rows: Array  # (m,), each one's row in the problem
    values: Array  # (m, d)
    weights: Array  # (m,), in the average
    group: Array  # (m,), numbers the values that belong together
    shares: Array  # (m,), the probabilities within a group
    doubt: Array  # (m,), the weight of its squared distance from its group's mean

    def variance(self, values: Array) -> Array:
        """Return the error variance of the average of each column of ``values``."""
        members = self.group, np.arange(len(self.group))
        means = csr_array((self.shares, members)) @ values
        return np.asarray(self.doubt @ (values - means[self.group]) ** 2)


def plausible_points(fit: Fit, index: Array, weights: Array) -> Points:
    """Return points for some rows, whose weights sum to 1."""
    problem = fit.problem
    if Offer.TRUTH in fit.needs:
        return _with_validated(fit, index, weights)
    points = _given_readings(fit, problem.take(index), index, weights)
    # X's distribution is itself learnt from the readings, which inflates the error.
    mean = points.weights @ points.values
    total = points.weights @ (points.values - mean) ** 2
    within = replace(points, doubt=points.weights).variance(points.values)
    reliability = max(np.min(1 - within / (total + 1e-300)), _LEAST_RELIABILITY)
    doubt = points.weights * weights[points.group] / reliability
    doubt /= fit.predictor.persons[points.rows]
    return replace(points, doubt=doubt)


def _given_readings(fit: Fit, rows: Problem, index: Array, weights: Array) -> Points:
    values, shares = map(np.concatenate, zip(*_posterior(fit, rows)))
    group = np.arange(len(shares)) % len(index)
    none = np.zeros(len(shares))
    return Points(index[group], values, weights[group] * shares, group, shares, none)


def _posterior(fit: Fit, rows: Problem) -> list[tuple[Array, Array]]:
    """Return values of the rows' latent variables, each with its probability."""
    if (own := fit.predictor.plausible(rows)) is not None:
        return list(own)
    if fit.corrects:
        calibration = NormalCalibration.fit(fit.problem, fit.theta)
        mean, covariance = calibration.posterior(rows, fit.theta)
    else:
        mean, covariance = rows.measure(fit.theta)
        covariance = 0 * covariance
    normal = np.random.default_rng(0).standard_normal(mean.shape)
    noise = apply_rows(root_rows(covariance), normal)
    return [(rows.inside(mean + k * noise), np.full(rows.n, 0.5)) for k in (1, -1)]


def _with_validated(fit: Fit, index: Array, weights: Array) -> Points:
    """Add the validated rows' errors of prediction, so that any model of X will do."""
    problem = fit.problem
    blind, validated = problem.unvalidated(), problem.measurement.validated
    every = _given_readings(fit, blind.take(index), index, weights)
    rows = np.flatnonzero(validated)
    rows = rows[subsample(len(rows), AVERAGED_ROWS)]
    chances = problem.sampling.chances(validated)[rows] * len(rows) / validated.sum()
    inflated = (problem.weights * problem.outcome.precision)[rows] / chances
    inflated /= inflated.sum()
    predicted = _given_readings(fit, blind.take(rows), rows, -inflated)
    truth = [v.readings.truth[rows] for v in problem.measurement.latents]
    group = np.arange(len(rows))
    doubt = inflated**2 * (1 - chances)
    true = Points(rows, np.transpose(truth), inflated, group, 0 * inflated, doubt)
    gaps = followed_by(predicted, true)
    return followed_by(every, replace(gaps, group=gaps.group + len(index)))
