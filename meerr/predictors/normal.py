"""Prediction through the normal calibration of X on the readings."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from meerr._arrays import Array, by_row, sds_of, solve_scaled
from meerr.core.calibration import NormalCalibration
from meerr.core.first_stage import FirstStage
from meerr.core.influence import Influence
from meerr.core.offers import Offer
from meerr.core.parameters import STEP
from meerr.core.problem import Problem
from meerr.inference.leverage import left_out
from meerr.intervals.predictor import Linearized, Predictor
from meerr.intervals.regions import sided
from meerr.intervals.shapes import Means, Prediction, Shape
from meerr.numerics.jacobian import jacobian
from meerr.quadrature.points import expected_mean, normal_points, standard_points


class FittedCalibration:
    """The normal distribution of X given the covariates, with its equations."""

    def __init__(self, problem: Problem, first: FirstStage) -> None:
        self._problem = problem
        self._first = first
        self.normal = NormalCalibration.fit(problem, first.theta)

    @cached_property
    def terms(self) -> Influence:
        """The influence on its vector, were the first stage known."""
        own = self.normal.influence(self._problem, self._first.theta)
        return Influence.of_rows(own)

    @cached_property
    def slopes(self) -> Array:
        """How the first stage moves its vector."""
        return self._first.slopes(lambda t: self.normal.refit(self._problem, t).vector)

    @property
    def influence(self) -> Influence:
        """The influence on its vector."""
        return self._first.carried(self.terms, self.slopes)


class NormalPredictor(Predictor):
    """Averages the outcome's mean over a normal X."""

    # Whether the link is applied to the expected predictor, not averaged over X.
    plugs_in = False

    @cached_property
    def calibration(self) -> FittedCalibration:
        """The distribution of X given the covariates."""
        return FittedCalibration(self.problem, self.fit.first)

    def _means(
        self, problem: Problem, theta: Array, calibration: NormalCalibration
    ) -> Array:
        beta, outcome = problem.beta(theta), problem.outcome
        if self.plugs_in or outcome.is_additive or Offer.MEAN not in outcome.offers:
            eta = expected_mean(problem, theta, calibration).predictor(beta)
            return outcome.response(eta)
        total = np.zeros(problem.n)
        for x, share in normal_points(problem, *calibration.posterior(problem, theta)):
            eta = problem.mean.at(beta, problem.defined_argument(x, theta))
            total += share * outcome.response(eta)
        return total

    def predictive(self, problem: Problem) -> Prediction:
        return Means(self._means(problem, self.theta, self.calibration.normal))

    def latent(
        self, problem: Problem, to_latent: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        return normal_latent(self.calibration.normal, problem, self.theta, to_latent)

    @cached_property
    def _regression(self) -> tuple[Array, Array]:
        """The fitted means' gradient, and each outcome's pull on the coefficients."""
        problem = self.problem.unvalidated()
        if problem.measurement.is_calibrated:
            mean = expected_mean(problem, self.theta, self.calibration.normal)
        else:
            mean = problem.at_face_value()
        gradient = problem.mean_gradient(mean, problem.beta(self.theta))
        weights = problem.weights / problem.family.variance(self.fitted.mean, 1.0)
        weighted = by_row(weights, gradient)
        inverse = solve_scaled(weighted.T @ gradient, np.eye(problem.p))
        return gradient, (inverse @ weighted.T).T

    @cached_property
    def _left_out(self) -> Array:
        """Each row's residual, had its unit been left out."""
        residual = self.problem.outcome.residuals(self.problem.y, self.fitted.mean)
        return left_out(residual, *self._regression, self.problem.sampling)

    def held_out(self, shape: Shape) -> Array:
        return sided(self._left_out, shape.side)

    def linearize(self, problem: Problem) -> Linearized:
        normal = self.calibration.normal
        by_theta = self._rates(problem, lambda t: self._means(problem, t, normal))
        by_normal = normal.rates(
            lambda moved: self._means(problem, self.theta, moved), problem.stretch
        )
        influence = self.fit.influence.beside(self.calibration.influence)
        return Linearized(np.vstack([by_theta, by_normal]).T, influence)

    def _rates(self, problem: Problem, means: Callable[[Array], Array]) -> Array:
        """Differentiate a function of ``theta`` in the parameters that are reported."""
        layout = problem.layout
        influence = self.fit.influence[layout.span("mean")]
        # The coefficients' unit is the spread of a row's influence on them.
        parts = influence.rows, *influence.external.values()
        unit = next((own.std() for own in parts if own.any()), 1.0)
        steps = problem.stretch * layout.steps(self.theta)
        steps = layout.put(steps, "mean", STEP * unit)
        return jacobian(means, self.theta, steps * self.fit.reported)


def normal_latent(
    calibration: NormalCalibration,
    problem: Problem,
    theta: Array,
    to_latent: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Return the mean and sd of each latent variable, on its own scale."""
    mean, covariance = calibration.posterior(problem, theta)
    sd = sds_of(covariance)
    values = [(to_latent(mean + sd * z), s) for z, s in zip(*standard_points(1))]
    center = np.sum([share * x for x, share in values], axis=0)
    variance = np.sum([share * (x - center) ** 2 for x, share in values], axis=0)
    return center, np.sqrt(variance)
