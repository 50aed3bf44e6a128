"""Prediction for fits that correct the coefficients but have no density for X."""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import special

from meerr._arrays import Array, apply_rows, by_row, halton, root_rows, solve_scaled
from meerr.core.calibration import NormalCalibration
from meerr.core.first_stage import FirstStage, first_stage
from meerr.core.influence import Influence
from meerr.core.means import BoundMean
from meerr.core.parameters import STEP
from meerr.core.problem import Problem
from meerr.core.structure import Polynomial
from meerr.encoding.design import Design
from meerr.estimators.base import Fit, Linearized, left_out
from meerr.intervals.regions import sided
from meerr.intervals.shapes import Means, Prediction, Shape

# Gauss-Hermite nodes along each axis, by the number of latent variables. More
# variables get quasi-random points.
_NODES = {1: 15, 2: 7, 3: 5}
_QUASI_RANDOM_POINTS = 128
_EVEN_POINTS = 100


def standard_points(
    d: int, nodes: int | None = None, *, halved: bool = False
) -> tuple[Array, Array]:
    """Return points (J, d) and probabilities that integrate over a standard normal.

    ``nodes`` is their number for one variable. ``halved`` keeps one of each opposite
    pair, which is enough for an even function.
    """
    if d in _NODES:
        axis, mass = special.roots_hermitenorm(nodes if nodes and d == 1 else _NODES[d])
        points = np.array(list(itertools.product(axis, repeat=d)))
        shares = np.prod(list(itertools.product(mass / mass.sum(), repeat=d)), axis=1)
    else:
        uniform = halton(d, _QUASI_RANDOM_POINTS // 2)
        points = special.ndtri(np.vstack([uniform, 1 - uniform[::-1]]))
        # Exact second moments make the rule exact for a quadratic.
        root = root_rows(np.cov(points.T, bias=True)[None])[0]
        points = points @ np.linalg.inv(root).T
        shares = np.full(len(points), 1 / len(points))
    if not halved:
        return points, shares
    # Opposite points stand equally far from the two ends of the list.
    pairs, middle = divmod(len(points), 2)
    kept = pairs + middle
    return points[:kept], shares[:kept] * np.append(np.full(pairs, 2), np.ones(middle))


def normal_points(
    problem: Problem, mean: Array, covariance: Array
) -> Iterator[tuple[Array, float]]:
    """Yield values (n, d) and probabilities that integrate over each row's normal."""
    root, d = root_rows(covariance), mean.shape[1]
    points, shares = (
        standard_points(d) if covariance.any() else (np.zeros((1, d)), np.ones(1))
    )
    if (
        problem.jumps and covariance.any()
    ):  # Gauss's few nodes would put a step in the wrong place
        shares = np.full(_EVEN_POINTS, 1 / _EVEN_POINTS)
        even = (np.cumsum(shares) - shares / 2)[:, None]
        points = special.ndtri(np.hstack([even, halton(d, _EVEN_POINTS)[:, 1:]]))
    for point, share in zip(points, shares):
        yield mean + apply_rows(root, point[None]), share


def expected_mean(
    problem: Problem, theta: Array, calibration: NormalCalibration
) -> BoundMean:
    """Return the predictor with each term at its expectation given the readings."""
    mean, covariance = calibration.posterior(problem, theta)
    if polynomial := Polynomial.of(problem):
        return problem.curve_mean.with_curves(
            polynomial.expected_curves(mean, covariance)
        )
    points = normal_points(problem, mean, covariance)
    return problem.mean.averaged(
        (problem.defined_argument(x, theta), s) for x, s in points
    )


def first_stage_slopes(
    problem: Problem, theta: Array, function: Callable[[Array], Array]
) -> Array:
    """Return a function's derivatives in the first-stage parameters, a row for each."""
    layout = problem.layout
    steps = np.diag(problem.stretch * layout.steps(theta))[layout.first_stage]
    base = function(theta)
    rises = [(function(theta + step) - base) / step.sum() for step in steps]
    return np.reshape(rises, (len(steps), len(base)))


def with_first_stage(
    problem: Problem, first: FirstStage, of_mean: Influence
) -> Influence:
    """Return the influence on ``theta``, given that on the coefficients."""
    layout = problem.layout
    placed = of_mean.placed(layout.marks("mean"))
    if not layout.first_stage.any():
        return placed
    return placed + first.influence.placed(layout.first_stage)


def needs_error_size(design: Design) -> str | None:
    """Say why a method that takes the error as given cannot fit a design."""
    if design.problem.error_in_score:
        beside = ", which an instrument does not give in this model"
        reason = "needs the error's size from the formula, replicates or validation"
        return reason + beside * bool(design.instruments)
    return None


class Corrected(Fit):
    """A fit that predicts through the normal calibration of X on the readings."""

    # Whether the link is applied to the expected predictor, not averaged over X.
    plugs_in = False

    @cached_property
    def first(self) -> FirstStage:
        """The measurement's parameters."""
        return first_stage(self.problem)

    @cached_property
    def calibration(self) -> NormalCalibration:
        """The distribution of X given the covariates."""
        return NormalCalibration.fit(self.problem, self.first.theta)

    @cached_property
    def calibration_influence(self) -> Influence:
        """The influence on the calibration's vector, through the first stage too."""
        problem, theta = self.problem, self.first.theta
        own = Influence.of_rows(self.calibration.influence(problem, theta))
        if not problem.layout.first_stage.any():
            return own
        slopes = first_stage_slopes(
            problem, theta, lambda moved: self.calibration.refit(problem, moved).vector
        )
        return own + self.first.influence @ slopes

    def _finish(self, beta: Array) -> None:
        """Set ``theta`` and what is reported of it."""
        layout = self.problem.layout
        self.theta = layout.put(self.first.theta, "mean", beta)
        self.reported = layout.marks("mean") | layout.first_stage

    def _means(
        self, problem: Problem, theta: Array, calibration: NormalCalibration
    ) -> Array:
        beta, outcome = problem.beta(theta), problem.outcome
        if self.plugs_in or outcome.is_additive or problem.outcome.times:
            eta = expected_mean(problem, theta, calibration).predictor(beta)
            return outcome.response(eta)
        total = np.zeros(problem.n)
        for x, share in normal_points(problem, *calibration.posterior(problem, theta)):
            eta = problem.mean.at(beta, problem.defined_argument(x, theta))
            total += share * outcome.response(eta)
        return total

    def predictive(self, problem: Problem) -> Prediction:
        return Means(self._means(problem, self.theta, self.calibration))

    def latent(
        self, problem: Problem, to_latent: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        return normal_latent(self.calibration, problem, self.theta, to_latent)

    @cached_property
    def _regression(self) -> tuple[Array, Array]:
        """The fitted means' gradient, and each outcome's pull on the coefficients."""
        problem = self.problem.unvalidated()
        mean = problem.at_face_value()
        if problem.measurement.is_calibrated:
            mean = expected_mean(problem, self.theta, self.calibration)
        beta = problem.beta(self.theta)
        eta = mean.predictor(beta)
        slope = problem.link.slope(eta, problem.outcome.response(eta))
        gradient = by_row(slope * np.ones(problem.n), mean.gradient(beta))
        weights = problem.weights / problem.family.variance(self.fitted.mean, 1.0)
        weighted = by_row(weights, gradient)
        return gradient, weighted @ solve_scaled(
            weighted.T @ gradient, np.eye(problem.p)
        )

    @cached_property
    def _left_out(self) -> Array:
        """Each row's residual, had its unit been left out."""
        residual = self.problem.outcome.residuals(self.problem.y, self.fitted.mean)
        return left_out(residual, *self._regression, self.problem.sampling)

    def held_out(self, shape: Shape) -> Array:
        return sided(self._left_out, shape.side)

    def linearize(self, problem: Problem) -> Linearized:
        theta, calibration, layout = self.theta, self.calibration, problem.layout
        base = self._means(problem, theta, calibration)
        sizes = layout.put(
            problem.stretch * layout.steps(theta), "mean", self._coefficient_step()
        )
        columns = []
        for step, moves in zip(np.diag(sizes), self.reported):
            moved = self._means(problem, theta + step, calibration) if moves else base
            columns.append((moved - base) / step.sum())
        for step in np.diag(problem.stretch * STEP * calibration.units):
            other = calibration.with_vector(calibration.vector + step)
            columns.append((self._means(problem, theta, other) - base) / step.sum())
        influence = self.influence.beside(self.calibration_influence)
        return Linearized(np.column_stack(columns), influence)

    def _coefficient_step(self) -> float:
        """Return a small share of the spread of a row's influence on a coefficient."""
        problem, influence = self.problem, self.influence
        rows = problem.beta(influence.rows).std()
        return float(STEP * (rows or problem.beta(influence.external).std()))

    def warnings(self, design: Design) -> Iterator[str]:
        if (
            self.plugs_in
            and self.calibration.floored
            and not self.problem.measured.conditional
        ):
            yield (
                "Given the covariates, the error is over 99% of the readings' "
                "variance. The calibration holds it at 99%, so the estimates are too "
                "small. Add replicates, or drop the covariates that predict the "
                "reading."
            )


def normal_latent(
    calibration: NormalCalibration,
    problem: Problem,
    theta: Array,
    to_latent: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Return the mean and sd of each latent variable, on its own scale."""
    mean, covariance = calibration.posterior(problem, theta)
    sd = np.sqrt(np.maximum(np.einsum("njj->nj", covariance), 0))
    values = [(to_latent(mean + sd * z), s) for z, s in zip(*standard_points(1))]
    center = np.sum([share * x for x, share in values], axis=0)
    variance = np.sum([share * (x - center) ** 2 for x, share in values], axis=0)
    return center, np.sqrt(variance)
