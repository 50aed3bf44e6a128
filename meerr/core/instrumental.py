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
_SHARES = 0.02, 0.995
_MOST_SHARE = 0.9  # of what the covariates leave; in older files, the instruments too
_BY_CHANCE = 2.5  # standard errors, by which an estimate may pass all that is left
_NEARLY_ALL = 0.05  # of the measurement's variance, that such an instrument leaves
# A function's value and two of its derivatives, from five points a unit apart.
_MIDDLE = np.array([0, 0, 1, 0, 0])
_SECOND = np.array([-1, 16, -30, 16, -1]) / 12
_FOURTH = np.array([1, -4, 6, -4, 1])
_STEPS = 4


@dataclass(frozen=True)
class InstrumentalVariance:
    """The estimate, each row's influence, and whether it had to be moved far."""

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


def _beyond_covariates(problem: Problem) -> Array:
    """Return what the covariates leave of the measurement, and of the outcome."""
    weights, within = problem.weights, problem.outcome.within
    both = within(np.c_[problem.locate(problem.layout.start)[0], problem.y], weights)
    features = within(problem.observations.features, weights)
    return np.asarray(both - least_squares(features, both, weights)).T


def _for_a_line(problem: Problem) -> tuple[float, Array, float]:
    """Solve ``variance = var(W) - cov(W, Y) / slope``, all given the covariates."""
    weights = problem.weights
    outcome, n = problem.outcome, problem.n
    features = outcome.within(problem.observations.features, weights)
    instruments = outcome.within(problem.observations.covariates, weights)

    def mean(values: Array) -> float:
        return float(average(values, weights))

    w, y = _beyond_covariates(problem)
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
    """Solve the corrected score, with one more equation for what is `_unexplained`.

    The outcome follows the true part of that, and not the error. The correction is
    its series to the square of the variance, and the mean is linear about the naive.
    """
    rest, start, weights = _unexplained(problem), problem.layout.start, problem.weights
    w, left = problem.locate(start)[0], float(average(rest**2, weights))
    beta, outcome = problem.regress(problem.at_face_value()).beta, problem.outcome

    def at(x: Array) -> tuple[Array, Array, Array]:
        mean = problem.mean.bound(problem.defined_argument(x[:, None], start))
        fitted = outcome.response(mean.predictor(beta))
        precision = outcome.precision / problem.family.variance(fitted, 1.0)
        return fitted, problem.mean_gradient(mean, beta), precision * np.ones(len(x))

    step, explained = np.sqrt(left) / 2, w - rest
    slope = (at(explained + step)[0] - at(explained - step)[0]) / (2 * step)
    emphasis = slope * at(explained)[2]

    def at_shift(shift: float) -> tuple[Array, Array]:
        """Return the rows' terms, and how their sum falls as the coefficients rise."""
        fitted, gradient, precision = at(w + shift)
        tests = np.column_stack(
            [by_row(precision, gradient), emphasis * (rest + shift)]
        )
        return by_row(problem.y - fitted, tests), by_row(weights, tests).T @ gradient

    terms, falls = map(np.array, zip(*(at_shift(k * step) for k in range(-2, 3))))
    sums, second, fourth = weights @ terms, _SECOND / step**2, _FOURTH / step**4
    variance, move = 0.0, np.zeros(problem.p)
    for _ in range(_STEPS):
        shares = _MIDDLE - variance / 2 * second + variance**2 / 8 * fourth
        moved = sums - falls @ move
        by_variance = (second / 2 - variance / 4 * fourth) @ moved
        jacobian = np.column_stack([np.tensordot(shares, falls, 1), by_variance])
        inverse = solve_scaled(jacobian, np.eye(len(jacobian)))
        change = inverse @ (shares @ moved)
        move, variance = move + change[:-1], variance + change[-1]
        if not 0 < variance < left:  # the series holds only inside
            break
    pull = problem.n * np.tensordot(shares, terms, 1) @ inverse[-1]
    return float(variance), pull - average(pull, weights), left


def instrumental_variance(problem: Problem) -> InstrumentalVariance:
    """Estimate the error's variance, within what the instruments leave."""
    solve = _for_a_line if has_one_slope(problem) else _for_a_curve
    found, influence, left = solve(problem)
    layout, weights = problem.layout, problem.weights
    lower, upper = np.multiply(_SHARES, left)
    if problem.older:
        whole = left
    else:
        whole = float(average(_beyond_covariates(problem)[0] ** 2, weights))
    variance = float(np.clip(found, lower, min(upper, _MOST_SHARE * whole)))
    # A perfect instrument leaves only the error, so half of all estimates are above.
    chance = _BY_CHANCE * np.std(weights * influence) / np.sqrt(problem.n)
    above_by_chance = variance == upper and found < left + chance
    clipped = variance != found and not above_by_chance
    units = layout.value(layout.start, problem.measured.block("slope")) ** 2
    return InstrumentalVariance(units * variance, units * weights * influence, clipped)
