"""Predictions and intervals from the efficient score's root."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array, by_row, row_dot
from meerr.core.influence import Influence
from meerr.core.integrable import Integrable
from meerr.core.joint import State
from meerr.core.measurement import StatedSds
from meerr.core.problem import Problem
from meerr.core.reduction import CurveProblem, Reduced
from meerr.corrected import score
from meerr.estimators.semiparametric.coverage import Coverage
from meerr.estimators.semiparametric.estimate import (
    Estimate,
)
from meerr.estimators.semiparametric.score import Discretization
from meerr.estimators.semiparametric.threshold import (
    check_coverage,
    efficient_threshold,
    solve,
)
from meerr.intervals.predictor import Calibrated, Fitted, Linearized, Predictor
from meerr.intervals.regions import Region
from meerr.intervals.request import CenterError, OwnCenter, Request
from meerr.intervals.shapes import Shape
from meerr.predictors.normal import NormalPredictor, normal_latent
from meerr.quadrature.predictive import PredictiveDistribution
from meerr.working.perturbations import Perturbation, predictions_under

# Beyond this many rows for each parameter, leaving one out changes nothing.
_ROWS_PER_PARAMETER = 1000
_CHECKED_ROWS = 50_000  # at least; they show coverage to a tenth of a percent
_CENTER_ANCHORS = 40


class EfficientPredictor(Predictor):
    """Integrates over the working density, and has an equation for the width."""

    has_distribution = True
    problem: Integrable

    def __init__(self, fit: Fitted, solved: Estimate) -> None:
        super().__init__(fit)
        self.solved = solved
        problem, measured = self.problem, self.problem.measured
        # The equation for the width integrates over readings of an additive error.
        additive = measured.reading_density(problem.layout, self.theta) is None
        self.has_equation = self.follows_device = additive and not measured.conditional
        self._coverages: dict[tuple[StatedSds | None, int | None], Coverage] = {}

    @cached_property
    def transfers(self) -> bool:  # type: ignore[override]
        problem = self.problem
        return not isinstance(problem, CurveProblem) and not score.refusal(problem)

    def predictive(self, problem: Problem) -> PredictiveDistribution:
        return self.solved.predictive(self.problem.with_rows_of(problem))

    @cached_property
    def fitted(self) -> PredictiveDistribution:
        return self.solved.fitted

    def latent(
        self, problem: Problem, to_latent: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        if isinstance(self.problem, Reduced) and problem.several:
            calibration = self.problem.calibration
            return normal_latent(calibration, problem, self.theta, to_latent)
        return self.predictive(problem).latent(to_latent)

    def plausible(self, problem: Problem) -> Iterator[tuple[Array, Array]] | None:
        return None if self.density() is None else self.predictive(problem).plausible()

    def density(self) -> State | None:
        problem = self.problem
        lacking = problem.several or problem.measured.conditional
        return None if lacking else self.solved.state

    def intrinsic_square(self) -> tuple[float, Influence]:
        return score.intrinsic_square_at(
            self.problem, self.theta, self.solved.influence
        )

    def _rates(
        self,
        problem: Integrable,
        base: PredictiveDistribution,
        measure: Callable[[PredictiveDistribution], Array],
    ) -> Iterator[tuple[Perturbation, Array]]:
        """Yield each perturbation with the rows' derivatives in its parameters."""
        values, moves = measure(base), self.solved.perturbations
        for each, moved in zip(moves, predictions_under(moves, base, problem)):
            rate = (measure(moved) - values) / each.size
            yield each, by_row(rate, each.multipliers(problem))

    def linearize(self, problem: Problem) -> Linearized:
        problem = self.problem.with_rows_of(problem)
        gradient = np.zeros((problem.n, self.solved.width))
        base = self.solved.predictive(problem)
        for each, rates in self._rates(problem, base, lambda moved: moved.mean):
            gradient[:, each.columns] += rates
        return Linearized(gradient, self.solved.influence_on(np.eye(self.solved.width)))

    def held_out(self, shape: Shape) -> Array:
        problem, width = self.problem.unvalidated(), self.solved.width

        def scored(prediction: PredictiveDistribution) -> Array:
            return shape.region(prediction).score(problem.y)

        scores = scored(self.fitted)
        if problem.sampling.unit_of_row().max() >= _ROWS_PER_PARAMETER * width:
            return scores
        for each, rates in self._rates(problem, self.fitted, scored):
            influence = self.solved.influence_on(np.eye(width)[:, each.columns])
            pull = problem.sampling.own_totals(influence.rows) / problem.n
            scores = scores - row_dot(rates, pull)
        return scores

    @cached_property
    def _checked(self) -> tuple[Array, PredictiveDistribution]:
        """The rows whose coverage is checked, and their predictions."""
        problem = self.problem
        rows = np.arange(0, problem.n, max(1, problem.n // _CHECKED_ROWS))
        if len(rows) == problem.n:
            return rows, self.fitted
        return rows, self.predictive(problem.take(rows).unvalidated())

    def _coverage(self, request: Request) -> Coverage:
        key = request.error_sd, request.count
        target = self.problem.unvalidated().restated(*key)
        if request.center is not None:
            return Coverage(self._anchored_for(request.center), target)
        if key not in self._coverages:
            self._coverages[key] = Coverage(self.solved, target)
        return self._coverages[key]

    def efficient(self, request: Request) -> Calibrated:
        if not self.has_equation:
            return super().efficient(request)
        rows, seen = self._checked
        y, center = self.problem.y[rows], request.center
        level = 1 - request.alpha
        coverage = self._coverage(request)

        def prepare(shape: Shape) -> tuple[Region, Region, float, float]:
            """Return the rows' and the cells' regions, a guess and a step."""
            if center is None or center.at is None:
                own = shape.region(seen)
                cells = shape.region(coverage.predictive)
            else:
                readings = coverage.cells.measured.readings.mean
                own = request.about(center.values[rows])
                cells = request.about(center.at(coverage.source, readings))
            guess, *middle = np.quantile(own.score(y), [level, 0.1, 0.9])
            return own, cells, guess, 0.1 * np.ptp(middle)

        def root(shape: Shape) -> float:
            _, cells, guess, step = prepare(shape)
            return solve(
                lambda z: coverage(*cells.bounds(z)), level, guess, step, cells.least
            )

        shape = request.shape.settled(root)
        own, cells, guess, step = prepare(shape)
        perturbed = [] if center else coverage.perturbed_predictions
        moved = [shape.region(prediction) for prediction in perturbed]
        alpha = request.alpha
        solution = efficient_threshold(coverage, cells, moved, alpha, guess, step)
        check = None
        if request.error_sd is None and request.count is None:
            covered = own.covers(y, solution.root, self.problem.family)
            check = check_coverage(coverage.estimate, solution, covered, rows)
        return Calibrated(self, shape, solution.threshold, check)

    def _anchored_for(self, center: OwnCenter) -> Estimate:
        """Return the estimate with anchors that also follow a user's centre in Z."""
        if center.at is None:
            raise CenterError(
                "it depends on the readings in more than their mean, or on a reading "
                "whose transform cannot be undone"
            )
        solved, problem = self.solved, self.problem
        rows = np.arange(problem.n)
        probes = np.quantile(problem.measured.readings.mean, np.linspace(0.02, 0.98, 9))
        features = np.transpose(
            [center.at(rows, np.full(len(rows), w)) for w in probes]
        )
        if problem.outcome.is_additive:
            features -= problem.rows(solved.state).loadings[:, :1]
        features /= 3 * np.std(problem.y - center.values)
        finer = Discretization.choose(problem, solved.state, features, _CENTER_ANCHORS)
        for group, anchors in zip(finer.groups, finer.anchors):
            own = features[group.index]
            if np.mean((anchors.weights.T @ own[anchors.rows] - own) ** 2) > 1e-4:
                raise CenterError("it varies too roughly with the covariates")
        evaluation = finer.evaluate(solved.state)
        root = replace(solved.root, discretization=finer, evaluation=evaluation)
        return Estimate(root, solved.working)


class BesideLines(NormalPredictor):
    """Predicts a curve beside lines by the normal calibration, with ranked residuals.

    The efficient score's own predictions would take the lines at face value. Those are
    valid but needlessly noisy, so they serve only another device.
    """

    def __init__(self, efficient: EfficientPredictor) -> None:
        super().__init__(efficient.fit)
        self._efficient = efficient

    def for_another_device(self) -> Predictor:
        return self._efficient
