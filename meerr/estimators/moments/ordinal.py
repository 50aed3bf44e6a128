"""Proportional odds with no model of X.

A kernel estimates the likelihood's score without bias, as for a logistic outcome. It
serves one latent variable. For lines in several, the score is written as a weighted sum
of logistic residuals, one for each cut, and each becomes that of Stefanski and Carroll,
*Conditional scores and optimal scores for generalized linear measurement-error models*.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from meerr._arrays import Array, average, by_row, row_dot, slices
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.structure import Polynomial
from meerr.core.support import unmet
from meerr.corrected.corrections import AtPoints
from meerr.distributions.ordinal import by_cut, level_scores
from meerr.encoding.design import Design
from meerr.estimators.base import Fit, Settings
from meerr.estimators.moments.conditional import OfLines, at_own_event
from meerr.estimators.moments.stacked import ROWS_AT_ONCE
from meerr.estimators.regression_calibration import RegressionCalibration
from meerr.estimators.separation import refuse_endless_hazard
from meerr.outcomes.cumulative import CUTS


class OrdinalScore(OfLines):
    """Its unknowns are the coefficients, then the cuts of the centred columns."""

    saved_as = "ordinal score"
    needs = Offer.LEVELS, Offer.UNBIASED

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> list[Fit]:
        refuse_endless_hazard(design)
        return [*super().estimate(design, settings)]

    @classmethod
    def polynomial(cls, problem: Problem) -> Polynomial | None:
        # The kernel is as precise, and moves less if the error's sd is overstated.
        return super().polynomial(problem) if problem.several else None

    @cached_property
    def _center(self) -> Array:
        problem = self.problem
        design = problem.at_face_value().gradient(np.zeros(problem.p))
        return average(design, problem.weights)

    def start(self) -> Array:
        problem = self.problem
        if problem.jumps or unmet(problem, RegressionCalibration.needs):
            rough = problem.regress(problem.at_face_value())
        else:
            rough = RegressionCalibration(problem).regression
        cuts = rough.nuisance[CUTS][0] - self._center @ rough.beta
        return np.append(rough.beta, cuts)

    def _parts(self, x: Array) -> tuple[Array, Array]:
        beta, cuts = np.split(x, [self.problem.p])
        return beta, cuts + self._center @ beta

    def placed(self, unknowns: Array) -> tuple[Array, Array]:
        layout, (beta, cuts) = self.problem.layout, self._parts(unknowns)
        theta = layout.put(layout.put(self.first.theta, "mean", beta), CUTS, cuts)
        return theta, layout.marks("mean", CUTS)

    def is_sound(self, x: Array) -> bool:
        beta, cuts = self._parts(x)
        return bool((np.diff(cuts) > 0).all()) and super().is_sound(beta)

    def terms(self, x: Array, theta: Array, points: AtPoints | None) -> Array:
        problem, (beta, cuts) = self.problem, self._parts(x)
        if points is not None:
            by_beta, by_cuts = _by_kernel(problem, beta, cuts, points)
        else:
            assert self._polynomial is not None
            partly = problem.with_error_share(self.share)
            by_beta, by_cuts = _conditional(partly, theta, beta, cuts, self._polynomial)
        by_beta = by_beta + np.outer(by_cuts.sum(axis=1), self._center)
        return by_row(problem.weights, np.hstack([by_beta, by_cuts]))

    def notes(self, design: Design) -> Iterator[str]:
        kind = "conditional" if self._polynomial else "corrected"
        yield (
            f"The {kind} score needs no model of the true values. A coefficient is the "
            "log odds ratio of a higher level, as in R's polr."
        )


def _by_kernel(
    problem: Problem, beta: Array, cuts: Array, points: AtPoints
) -> tuple[Array, Array]:
    mean, level = problem.curve_mean, problem.y.astype(int)
    loadings = mean.loadings(beta)
    by_curve, ends = np.empty(loadings.shape), np.empty((2, problem.n))
    for rows in slices(problem.n, ROWS_AT_ONCE):
        own = points.of_rows(rows)
        eta = own.predictors(loadings[rows])
        lower, upper = level_scores(level[rows, None], eta, cuts)
        ends[:, rows] = row_dot(lower, own.weights), row_dot(upper, own.weights)
        by_curve[rows] = own.along_curves(-lower - upper)
    return mean.pull_back(beta, by_curve), by_cut(level, ends[0], ends[1], len(cuts))


def _conditional(
    problem: Problem, theta: Array, beta: Array, cuts: Array, lines: Polynomial
) -> tuple[Array, Array]:
    """Sum the cuts' residuals, each weighted at a guess of X that is independent of it.

    Its weight is the rise in the likelihood's score from the level below to that above.
    """
    read, moved, variance = at_own_event(problem, theta, beta, lines)
    eta, design = read.predictor(beta), read.gradient(beta)
    by_eta, by_shift = np.zeros((2, problem.n))
    by_cuts = np.zeros((problem.n, len(cuts) + 2))
    for k, cut in enumerate(cuts):
        above = problem.y > k
        residual = above - special.expit(eta + (above - 0.5) * variance - cut)
        guess = eta + residual * variance
        rises = np.zeros((problem.n, 3))  # for this cut and its two neighbours
        rises[:, 1:] += np.transpose(level_scores(k + 1, guess, cuts))
        rises[:, :2] -= np.transpose(level_scores(k, guess, cuts))
        by_cuts[:, k : k + 3] += by_row(residual, rises)
        own = -residual * rises.sum(axis=1)
        by_eta += own
        by_shift += own * residual
    by_beta = by_row(by_eta, design) + by_row(by_shift, moved.gradient(beta) - design)
    return by_beta, by_cuts[:, 1:-1]
