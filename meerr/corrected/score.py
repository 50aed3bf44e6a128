"""The corrected score that suits a problem, at any value of the error's parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meerr._arrays import Array, average, row_dot, within_groups
from meerr._subsample import subsample
from meerr.core.calibration import NormalCalibration, precision_weights
from meerr.core.crowding import error_free, error_free_columns
from meerr.core.influence import Influence
from meerr.core.means import CurveMean, FactoredMean
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.structure import Polynomial
from meerr.core.support import unmet
from meerr.corrected.corrections import (
    AtPoints,
    Correction,
    Products,
    exact_polynomial,
    is_least_squares,
)
from meerr.corrected.kernel import Kernel
from meerr.corrected.root import ScoreEquations
from meerr.distributions.links import IDENTITY
from meerr.inference.covariance import covariance
from meerr.inference.leverage import leverage

NEEDS = Offer.CORRECTION, Offer.UNBIASED
FURTHER_CURVES = 2  # for each variable, against which the mean's form is tested
_STEP = 1e-6  # of a finite difference, in the linear predictor's units
_AVERAGED_ROWS = 2000
_ABSORBED = 0.1  # of a subject's error


def _numbers(problem: Problem) -> list[int]:
    """Return the positions of the latent variables that are no categories."""
    return [k for k, v in enumerate(problem.measurement.latents) if not v.levels]


def _leverage(problem: Problem, weights: Array) -> Array:
    """Return how much of each row's error, with its subject's, those columns absorb."""
    return leverage(error_free_columns(problem), weights, problem.sampling.subject)


def refusal(problem: Problem) -> str | None:
    """Say why a problem has no corrected score, if it has none."""
    return unmet(problem, NEEDS) or form_refusal(problem) or _of_subjects(problem)


def _of_subjects(problem: Problem) -> str | None:
    """Refuse columns that absorb much error, if a subject's rows differ in slope."""
    subject, mean = problem.sampling.subject, problem.mean
    if subject is None or not problem.crowded or not is_least_squares(problem):
        return None
    assert isinstance(mean, FactoredMean)
    slopes = mean.columns[:, ~error_free(problem)]
    varied = within_groups(slopes, subject).std(axis=0) > 1e-9 * np.abs(slopes).max(0)
    if varied.any() and _leverage(problem, problem.weights).mean() > _ABSORBED:
        return (
            "needs the effects of many small groups of subjects in a part of their "
            "own, as in y ~ X:post | site | W ~ X + N(0, s), and not as C(site)"
        )
    return None


def form_refusal(problem: Problem) -> str | None:
    """Say why the mean's form has none, although each part offers what it needs."""
    shared = problem.measurement.outcome_error_correlates
    if not isinstance(problem.mean, CurveMean):
        return "needs terms in which latent variables meet columns only through : or *"
    if not problem.measurement.is_calibrated:
        beside = len(_numbers(problem)) > 1 or shared
        return (
            "takes one continuous latent variable beside a category" if beside else None
        )
    if (problem.several or shared) and not exact_polynomial(problem):
        return (
            "needs a polynomial mean, with the identity or the log link, when several "
            "variables' errors are involved"
        )
    if shared and problem.link is not IDENTITY:
        return "needs the identity link when the outcome's error is correlated"
    return None


@dataclass(frozen=True)
class CorrectedScore:
    """What stays fixed while the error's parameters move, from their estimate."""

    problem: Problem
    theta: Array
    share: float = 1.0  # of the error's variance that is corrected for

    @cached_property
    def polynomial(self) -> Polynomial | None:
        """The mean's curves, if the correction is exact."""
        return exact_polynomial(self.problem)

    @cached_property
    def kernel(self) -> Kernel:
        """What serves where the correction is not exact."""
        calibration = NormalCalibration.fit(self.problem, self.theta)
        k = _numbers(self.problem)[0]
        return Kernel.lay_out(self.problem, self.theta, calibration, k)

    @cached_property
    def weights(self) -> Array:
        """The rows' weights. A share of successes counts for its trials."""
        return self.weights_of(self.problem)

    def weights_of(self, problem: Problem) -> Array:
        """Return the `weights` of some of the rows."""
        weights = precision_weights(problem, *problem.measure(self.theta))
        precision = problem.outcome.precision
        return np.asarray(weights * (precision / np.mean(precision)))

    @cached_property
    def _leverage(self) -> Array:
        """Each row's leverage in the columns that have no error."""
        return _leverage(self.problem, self.weights)

    def correction(self, problem: Problem, theta: Array, widened: bool) -> Correction:
        """Return the correction; if ``widened``, with further curves to test."""
        if not problem.measurement.is_calibrated:
            kernel = self.kernel if _numbers(problem) else None
            return AtPoints.of_levels(problem, theta, kernel)
        linear = is_least_squares(problem)
        if polynomial := self.polynomial:
            if widened:
                polynomial = polynomial.with_next_powers(FURTHER_CURVES)
            build = Products.of_polynomial if linear else AtPoints.complex
            return build(problem, theta, polynomial)
        own = problem.curves_at(theta)

        def curves(x: Array) -> Array:
            return np.hstack([own(x), self._further(x)]) if widened else own(x)

        kind = Products if linear else AtPoints
        return kind.of_kernel(problem, theta, self.kernel, curves)

    def _further(self, x: Array) -> Array:
        """Return a bend and a wave, which level off where the rows thin out."""
        kernel = self.kernel
        middle = kernel.density @ kernel.x
        spread = np.sqrt(kernel.density @ (kernel.x - middle) ** 2)
        level = np.tanh((x - middle) / (3 * spread))
        return np.column_stack([level**2, level**3])

    def equations(
        self, theta: Array, problem: Problem | None = None, *, widened: bool = False
    ) -> ScoreEquations:
        """Return the equations at ``theta``, for these rows or a changed copy."""
        problem = (problem or self.problem).with_error_share(self.share)
        problem = problem.with_outcome_at(theta)
        family = problem.outcome.family_at(problem.layout, theta)
        step = _STEP * (problem.y.std() if problem.link is IDENTITY else 1.0)
        if is_least_squares(problem):  # any step is exact, and a long one rounds less
            step = float(np.abs(problem.y).mean())
        correction = self.correction(problem, theta, widened)
        if problem.crowded and is_least_squares(problem):
            correction = correction.products().absorbed(self._leverage)
        mean = problem.curve_mean
        return ScoreEquations(mean, correction, self.weights, family, step)


def intrinsic_square(
    equations: ScoreEquations, problem: Problem, theta: Array, influence: Influence
) -> tuple[float, Influence]:
    """Return the mean squared error of predicting new outcomes from their true X.

    The training rows flatter the fit by as much as its sampling error costs new rows.
    """
    beta = problem.beta(theta)
    loadings = equations.mean.loadings(beta)
    squares = equations.correction.squares(loadings, equations.family)
    error = error_of_means(problem, theta, influence)
    square = float(average(squares, equations.weights) + 2 * error)
    return square, Influence.of_mean(squares, equations.weights)


def intrinsic_square_at(
    problem: Problem, theta: Array, influence: Influence
) -> tuple[float, Influence]:
    """Return the `intrinsic_square` for the estimates of any method."""
    equations = CorrectedScore(problem, theta).equations(theta)
    return intrinsic_square(equations, problem, theta, influence)


def error_of_means(problem: Problem, theta: Array, influence: Influence) -> float:
    """Return the variance that the coefficients give a usual row's fitted mean."""
    part = problem.take(subsample(problem.n, _AVERAGED_ROWS))
    gradient = part.mean_gradient(part.at_face_value(), problem.beta(theta))
    span = problem.layout.span("mean")
    spread = covariance(influence, problem.sampling)[span, span]
    return float(np.mean(row_dot(gradient @ spread, gradient)))
