"""The semiparametric fit, and its efficient calibration."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array
from meerr.design.newdata import with_instrument
from meerr.design.problem import Problem, State
from meerr.distributions.working import WorkingDensity
from meerr.engine.estimate import Estimate, WorkingModel, estimate, find_start
from meerr.engine.forecast import Forecast
from meerr.engine.root import Root
from meerr.engine.score import Plan
from meerr.errors import InputError
from meerr.intervals.coverage import Coverage
from meerr.intervals.efficient import check_coverage, efficient_threshold, solve
from meerr.intervals.regions import Band, Region
from meerr.intervals.shapes import Shape
from meerr.methods.base import Calibrated, Fit, OwnCenter, Request

# Beyond this many rows for each parameter, leaving one out changes nothing.
_ROWS_PER_PARAMETER = 1000
_CENTER_ANCHORS = 40


class CenterError(InputError):
    """A user's centre that the efficient equation cannot integrate."""


class Semiparametric(Fit):
    """The root of the efficient score under one working model."""

    name = "semiparametric"
    models_error = True

    def __init__(
        self,
        estimate: Estimate,
        models: list[WorkingModel],
        choice: int,
        start: Array | None,
    ) -> None:
        self.estimate, self.choice = estimate, choice
        self._working_model, self._start = models[choice], start
        self.problem, self.theta = estimate.problem, estimate.state.theta
        self.reported = self.problem.scored | self.problem.staged
        self.held, self.converged = estimate.root.held, estimate.root.converged
        self._coverages: dict[tuple[float | None, int | None], Coverage] = {}

    @classmethod
    def fit_each(
        cls, problem: Problem, models: list[WorkingModel], start: Array | None
    ) -> list["Semiparametric"]:
        """Fit under each working model, from one shared start."""
        shared = find_start(problem, start)
        return [
            cls(estimate(problem, shared, model), models, choice, start)
            for choice, model in enumerate(models)
        ]

    def refit(self, problem: Problem) -> Fit:
        return self.fit_each(problem, [self._working_model], self._start)[0]

    def covariance(self) -> Array:
        return self.estimate.covariance[: len(self.theta), : len(self.theta)]

    def forecast(self, problem: Problem) -> Forecast:
        return self.estimate.forecast(problem)

    @cached_property
    def fitted(self) -> Forecast:
        return self.estimate.fitted

    def held_out(self, shape: Shape) -> Array:
        estimate, problem = self.estimate, self.problem.unvalidated()
        scores = shape.region(self.fitted).score(problem.y)
        if problem.n > _ROWS_PER_PARAMETER * len(estimate.covariance):
            return scores
        change = np.zeros(problem.n)
        for nudge in estimate.nudges:
            moved = self.fitted.nudged(
                problem.joint(nudge.state), problem.rows(nudge.state)
            )
            rate = (shape.region(moved).score(problem.y) - scores) / nudge.size
            pull = nudge.multipliers(problem) * estimate.own_influence(nudge.columns)
            change -= rate * pull.sum(axis=1) / problem.n
        return scores + change

    def efficient(self, request: Request) -> Calibrated:
        y, level, center = self.problem.y, 1 - request.alpha, request.center
        estimate = self.estimate if center is None else self._anchored_for(center)
        key = request.error_sd, request.count
        coverage = self._coverages.get(key) if center is None else None
        if coverage is None:
            coverage = Coverage(
                estimate, with_instrument(self.problem.unvalidated(), *key)
            )
            if center is None:
                self._coverages[key] = coverage

        def prepare(shape: Shape) -> tuple[Region, Region, float, float]:
            """Return the rows' and the cells' regions, a guess and a step."""
            if center is None or center.at is None:
                own, cells = shape.region(self.fitted), shape.region(coverage.forecast)
            else:
                own = Band(center.values)
                cells = Band(center.at(coverage.source, coverage.cells.readings.mean))
            guess, *middle = np.quantile(own.score(y), [level, 0.1, 0.9])
            return own, cells, guess, 0.1 * np.ptp(middle)

        def root(shape: Shape) -> float:
            _, cells, guess, step = prepare(shape)
            return solve(
                lambda z: coverage(*cells.bounds(z)), level, guess, step, cells.least
            )

        shape = request.shape.settled(root)
        own, cells, guess, step = prepare(shape)
        nudged = (
            None if center else [shape.region(f) for f in coverage.nudged_forecasts]
        )
        solution = efficient_threshold(
            coverage, cells, nudged, request.alpha, guess, step
        )
        check = None
        if key == (None, None):
            lower, upper = self.problem.family.snap(*own.bounds(solution.root))
            pieces = (lower <= y[:, None]) & (y[:, None] <= upper)
            covered = np.count_nonzero(pieces, axis=1) > 0
            check = check_coverage(estimate, solution, covered)
        return Calibrated(self, shape, solution.threshold, check)

    def _anchored_for(self, center: OwnCenter) -> Estimate:
        """Return the estimate with anchors that also follow a user's centre in Z."""
        if center.at is None:
            raise CenterError(
                "it depends on the readings in more than their mean, or on a reading "
                "whose transform cannot be undone"
            )
        estimate, problem = self.estimate, self.problem
        rows, readings = np.arange(problem.n), problem.readings.mean
        curves = np.column_stack(
            [
                center.at(rows, np.full(problem.n, value))
                for value in np.quantile(readings, np.linspace(0.02, 0.98, 9))
            ]
        )
        features = curves / (3 * np.std(problem.y - center.values))
        if problem.joint(estimate.state).shifts:
            shift = problem.rows(estimate.state).loadings[:, :1]
            features -= shift / (3 * np.std(problem.y - center.values))
        plan = Plan(problem, estimate.state, features, _CENTER_ANCHORS)
        for stratum, anchors in zip(plan.layout, plan.anchors):
            own = features[stratum.index]
            if np.mean((anchors.weights.T @ own[anchors.rows] - own) ** 2) > 1e-4:
                raise CenterError("it varies too roughly with the covariates")
        root = replace(
            estimate.root, plan=plan, evaluation=plan.evaluate(estimate.state)
        )
        return Estimate(root, estimate.working_influence)

    def arrays(self) -> dict[str, Array]:
        root = self.estimate.root
        return {
            "theta": self.theta,
            "theta_at_plan": root.plan.state.theta,
            "spline": root.state.working.coefficients,
            "tilt": root.state.working.slopes,
            "working_influence": self.estimate.working_influence,
            "choice": np.array(self.choice),
            "held": root.held,
            "distance": np.array(root.distance),
        }

    @classmethod
    def restore(
        cls,
        problem: Problem,
        arrays: dict[str, Array],
        models: list[WorkingModel],
        start: Array | None,
    ) -> "Semiparametric":
        """Rebuild a fit from `arrays`, without solving anything again."""
        choice = int(arrays["choice"])
        flexible = models[choice] == "auto"
        working = WorkingDensity(
            problem.splines, arrays["spline"], arrays["tilt"], flexible
        )
        plan = Plan(problem, State(arrays["theta_at_plan"], working))
        state = State(arrays["theta"], working)
        distance = float(arrays["distance"])
        root = Root(plan, state, plan.evaluate(state), arrays["held"], distance)
        restored = Estimate(root, arrays["working_influence"])
        return cls(restored, models, choice, start)
