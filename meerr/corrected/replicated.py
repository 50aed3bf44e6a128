"""Corrected scores that take from replicates what a normal error would assume.

Each evaluates the ordinary score at the mean reading plus some offsets, which may be
complex, and weighs the results so that the error cancels.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from meerr._arrays import Array, by_row
from meerr.core.influence import Influence
from meerr.core.measurement import Measurement
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.support import unmet
from meerr.core.whitening import least_squares
from meerr.corrected.corrections import (
    AtPoints,
    Correction,
    exact_polynomial,
    is_least_squares,
)
from meerr.corrected.score import CorrectedScore
from meerr.numerics.jacobian import jacobian
from meerr.quadrature.points import standard_points
from meerr.resources import require_memory

LEAST_ROWS = 50  # with a replicate
_MOST_SINGLE = 0.1  # the share of rows that may lack a difference of their own
_NODES = 12  # of a rule that is exact for no function but a polynomial
# The third and fourth differences, on five points.
_STENCILS = np.array([[-0.5, 1, 0, -1, 0.5], [1, -4, 6, -4, 1]])


def degree(problem: Problem) -> int:
    """Return the mean's degree in X if these scores serve the problem, and else 0."""
    measurement = problem.measurement
    if len(measurement.variables) > 1 or unmet(problem, [Offer.CORRECTION]):
        return 0
    variable, polynomial = measurement.first, exact_polynomial(problem)
    estimated = problem.layout.has_role(variable.block("error"), "first_stage")
    repeated = (variable.with_every_reading().readings.count > 1)[
        problem.sampling.leaders
    ]
    if polynomial is None or not estimated or repeated.sum() < LEAST_ROWS:
        return 0
    return max(map(sum, polynomial.powers))


def has_differences(problem: Problem) -> bool:
    """Whether nearly every row whose X is unknown is measured by two readings."""
    variable = problem.measured
    return bool(
        np.mean((variable.readings.count < 2) & ~variable.exact) <= _MOST_SINGLE
    )


@dataclass(frozen=True)
class _AtOffsets(CorrectedScore):
    @abstractmethod
    def _offsets(self, variable: Measurement, theta: Array) -> tuple[Array, Array]:
        """Return the offsets in sds of the mean reading, and their weights, (n, J)."""

    @property
    def _nodes(self) -> int:
        """How many Gauss nodes integrate the score."""
        assert self.polynomial is not None
        needed = max(map(sum, self.polynomial.powers)) + 1
        return needed + needed % 2 if is_least_squares(self.problem) else _NODES

    def correction(self, problem: Problem, theta: Array, widened: bool) -> Correction:
        assert self.polynomial is not None and not widened
        w, sd = problem.locate(theta)
        offsets, weights = self._offsets(problem.measured, theta)
        size = self.polynomial.coefficients.shape[1]
        require_memory(6.0 * weights.size * size, "The corrected score")
        x = w[:, None] + sd[:, None] * offsets
        points = AtPoints(
            problem, problem.y, self.polynomial.curves(x[..., None]), weights
        )
        return points.products() if is_least_squares(problem) else points


@dataclass(frozen=True)
class OwnDifference(_AtOffsets):
    """The error is normal, with any sd at all in each row.

    A contrast of a row's replicates is then a fresh draw of their mean's error, and i
    times it cancels that error (Novick and Stefanski, *Corrected score estimation via
    complex variable simulation extrapolation*). This averages over all contrasts.
    """

    def _offsets(self, variable: Measurement, theta: Array) -> tuple[Array, Array]:
        readings, count = variable.readings, self._nodes
        size = np.sqrt(
            readings.within_ss / variable.variance(self.problem.layout, theta)
        )
        offsets, weights = np.empty((2, len(size), count // 2))
        for df in np.unique(readings.count) - 1:
            rows = readings.count == df + 1
            if df == 0:  # which has only the other rows' sd to go by
                nodes, mass = special.roots_hermitenorm(count)
            elif df == 1:
                nodes, mass = np.ones((2, count))
            else:  # a coordinate of a random direction
                nodes, mass = special.roots_gegenbauer(count, df / 2 - 1)
            nodes, mass = nodes[count // 2 :], mass[count // 2 :]
            offsets[rows] = np.outer(size[rows], nodes) if df else nodes
            weights[rows] = mass / mass.sum()
        return 1j * offsets, weights


@dataclass(frozen=True, kw_only=True)
class OwnMoments(_AtOffsets):
    """The error is independent of X, with any skewness and kurtosis.

    The normal correction is followed by the terms of Edgeworth's expansion, which is
    exact for a square in least squares (Hausman, Newey, Ichimura and Powell,
    *Identification and estimation of polynomial errors-in-variables models*).
    """

    shape: Array  # one reading's skewness and excess kurtosis, on the scale of X

    def _offsets(self, variable: Measurement, theta: Array) -> tuple[Array, Array]:
        nodes, mass = standard_points(1, self._nodes, halved=True)
        count = variable.readings.count[:, None]
        of_mean = self.shape * count ** -np.array([0.5, 1]) / [6, 24]
        steps = np.arange(-2, 3)
        along = (steps == 0) - of_mean @ _STENCILS
        offsets = (steps[:, None] + 1j * nodes[:, 0]).ravel()
        return offsets[None], (along[:, :, None] * mass).reshape(len(count), -1)


@dataclass(frozen=True)
class Scatter:
    """Each row's replicates, beside what the outcome and covariates say of its X."""

    weights: Array  # with the degrees of freedom in them, and 0 without a replicate
    count: Array
    relative: Array  # the replicates' variance, over its mean
    guess: Array  # of X, centred, in sds of one reading's error
    rest: Array  # of the mean reading, likewise
    explained: float  # the share of the variance of X that the guess has

    @classmethod
    def of(cls, problem: Problem, theta: Array) -> "Scatter":
        """Take them from a problem that has a `degree`."""
        every = problem.unvalidated().measured.with_every_reading()
        (w, sd), readings = every.locate(problem.layout, theta), every.readings
        unit, own = float(sd[0] * np.sqrt(readings.count[0])), problem.weights
        y = (problem.y - problem.y.mean()) / problem.y.std()
        bounded = np.tanh(y / 2)
        given = np.column_stack([bounded, bounded**2, problem.observations.features])
        guess = least_squares(given, w / unit, own)
        rest, guess = w / unit - guess, guess - own @ guess / own.sum()
        by_chance = given.shape[1] / problem.n * (own @ rest**2)
        of_x = own @ (guess**2 + rest**2 - 1 / readings.count)
        explained = np.clip((own @ guess**2 - by_chance) / max(of_x, 1e-300), 0, 1)
        df, once = readings.count - 1, problem.sampling.subject_weights
        variance = readings.within_ss / np.maximum(df, 1)
        relative = variance * (once @ df) / (once @ readings.within_ss)
        return cls(once * df, readings.count, relative, guess, rest, float(explained))

    def _means(self, columns: Array) -> tuple[Array, Array]:
        """Return the columns' means, and the rows' influence on them."""
        weights = self.weights / self.weights.mean()
        means = weights @ columns / len(weights)
        return means, by_row(weights, columns - means)

    def shape(self) -> tuple[Array, Influence]:
        """Return the skewness and excess kurtosis of an error independent of X."""
        own, inverse = self.relative, 1 / np.maximum(self.count - 1, 1)
        columns = (
            own,
            own**2,
            self.rest,
            own * self.rest,
            1 / self.count,
            1 + 2 * inverse,
        )

        def standardised(means: Array) -> Array:
            variance, square, rest, product, share, normal = means
            # The rest is in sds of the error as estimated, so these scale alike.
            third = (product - variance * rest) / variance**1.5
            return np.array([third / share, (square / variance**2 - normal) / share])

        means, rows = self._means(np.column_stack(columns))
        return standardised(means), Influence(
            rows @ jacobian(standardised, means, 1e-6)
        )

    def trends(self) -> tuple[Array, Influence]:
        """Return the scatter's covariances with the guess, the rest, and a bend."""
        bend = np.minimum(self.guess**2 / (self.guess.var() + 1e-300), 4)
        probes = np.column_stack([self.guess, self.rest, bend])
        probes -= self._means(probes)[0]
        means, rows = self._means(by_row(self.relative - 1, probes))
        return means, Influence(rows)
