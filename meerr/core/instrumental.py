"""The error variance from two-stage least squares, for a mean that is locally straight.

The efficient score can estimate it too, but when the slope is weak it leans on the
shape of the latent variable's distribution more than on the instrument. And when the
instrument is nearly perfect, its integrals are too narrow to solve in good time.
"""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, average, by_row, solve_scaled
from meerr.core.crowding import error_free
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.structure import has_one_slope
from meerr.core.whitening import least_squares

# The error's least and greatest share of what the instruments leave of the measurement.
SHARES = 0.02, 0.9
_NEARLY_ALL = 0.05  # of the measurement's variance, that such an instrument leaves


@dataclass(frozen=True)
class InstrumentalVariance:
    """The estimate, each row's influence, and whether it had to be moved inside."""

    variance: float
    influence: Array
    clipped: bool


def _unexplained(problem: Problem) -> Array:
    """Return what the covariates and the instruments leave of the measurement."""
    rows, w = problem.observations, problem.locate(problem.layout.start)[0]
    given = np.hstack([rows.features, rows.covariates])
    return np.asarray(w - least_squares(given, w, problem.weights))


def is_nearly_perfect(problem: Problem) -> bool:
    """Whether the instruments leave so little that the mean is straight across it."""
    if not {Offer.ROWS, Offer.DISTRIBUTION} <= problem.outcome.offers or problem.jumps:
        return False
    w = problem.locate(problem.layout.start)[0]
    return not problem.searched and _unexplained(problem).var() < _NEARLY_ALL * w.var()


def _for_a_line(problem: Problem) -> tuple[float, Array, float]:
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
    return mean(terms), influence, mean((w - fitted) ** 2) / kept


def _for_a_curve(problem: Problem) -> tuple[float, Array, float]:
    """Find the share of what is `_unexplained` that the outcome does not follow.

    It is one step of scoring from the naive fit, in which the outcome follows it all.
    """
    rest, start, weights = _unexplained(problem), problem.layout.start, problem.weights
    naive, w = problem.at_face_value(), problem.locate(start)[0]
    beta, response = problem.regress(naive).beta, problem.outcome.response
    fitted = response(naive.predictor(beta))
    drawn_in = problem.defined_argument((w - rest / 2)[:, None], start)
    fall = 2 * (response(problem.mean.at(beta, drawn_in)) - fitted)
    design = np.column_stack([problem.mean_gradient(naive, beta), fall])
    precision = problem.outcome.precision / problem.family.variance(fitted, 1.0)
    weighted = by_row(precision * np.ones(problem.n), design)
    pull = solve_scaled(by_row(weights, weighted).T @ design, weighted.T).T
    step = (weights * (problem.y - fitted)) @ pull
    share, left = float(step[-1]), float(average(rest**2, weights))
    of_share = problem.n * pull[:, -1] * (problem.y - fitted - design @ step)
    return share * left, left * of_share + share * (rest**2 - left), left


def instrumental_variance(problem: Problem) -> InstrumentalVariance:
    """Estimate the error's variance, within what the instruments leave."""
    solve = _for_a_line if has_one_slope(problem) else _for_a_curve
    found, influence, left = solve(problem)
    variance = float(np.clip(found, SHARES[0] * left, SHARES[1] * left))
    layout = problem.layout
    units = layout.value(layout.start, problem.measured.block("slope")) ** 2
    influence = units * problem.weights * influence
    return InstrumentalVariance(units * variance, influence, variance != found)
