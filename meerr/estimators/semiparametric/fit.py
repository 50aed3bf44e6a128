"""The semiparametric fit, and its efficient calibration."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array, by_row, row_dot
from meerr._subsample import is_large
from meerr.core.influence import Influence
from meerr.core.integrable import Integrable, integrable
from meerr.core.joint import State
from meerr.core.measurement import StatedSds
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.reduction import CurveProblem, Reduced
from meerr.distributions.working import Splines, WorkingDensity
from meerr.encoding.design import Design
from meerr.estimators.base import Fit, Linearized, Saved, Settings
from meerr.estimators.corrected import Corrected, normal_latent
from meerr.estimators.moments import score
from meerr.estimators.semiparametric import scope
from meerr.estimators.semiparametric.coverage import Coverage
from meerr.estimators.semiparametric.estimate import (
    Estimate,
    WorkingModel,
    WorkingRows,
    estimate,
    find_start,
)
from meerr.estimators.semiparametric.jacobian import Perturbation, inverse_jacobian
from meerr.estimators.semiparametric.score import Discretization
from meerr.estimators.semiparametric.solver import Root
from meerr.estimators.semiparametric.threshold import (
    check_coverage,
    efficient_threshold,
    solve,
)
from meerr.estimators.semiparametric.warnings import fit_notes, fit_warnings
from meerr.estimators.separation import refuse_separation
from meerr.intervals.regions import Region
from meerr.intervals.request import Calibrated, CenterError, OwnCenter, Request
from meerr.intervals.shapes import Constant, Shape
from meerr.quadrature.predictive import PredictiveDistribution
from meerr.resources import require_memory

# Beyond this many rows for each parameter, leaving one out changes nothing.
_ROWS_PER_PARAMETER = 1000
_CHECKED_ROWS = 50_000  # at least; they show coverage to a tenth of a percent
_CENTER_ANCHORS = 40
_CHOICE_ALPHA = 0.05  # of the intervals by which working models are ranked


class Semiparametric(Fit):
    """The root of the efficient score under one working model."""

    name = "semiparametric"
    needs = (
        Offer.DISTRIBUTION,
        Offer.DENSITY,
    )
    has_distribution = True
    problem: Integrable
    uses = (
        *("working_model=", "sigma_formula=", "a known sigma", "the family's shape"),
        "the error's distribution, beyond its variance",
    )

    def __init__(
        self,
        solved: Estimate,
        models: list[WorkingModel],
        choice: int,
        start: Array | None,
    ) -> None:
        self.solved = solved
        self.choice = choice
        self._working_model = models[choice]
        self._start = start
        self.problem = solved.problem
        self.theta = solved.state.theta
        self.reported = self.problem.layout.estimated
        self.converged = solved.root.converged
        # The equation for the width integrates over readings of an additive error.
        measured = self.problem.measured
        additive = measured.reading_density(self.problem.layout, self.theta) is None
        self.has_equation = self.follows_device = additive and not measured.conditional
        self._coverages: dict[tuple[StatedSds | None, int | None], Coverage] = {}

    @classmethod
    def limit(cls, design: Design) -> str | None:
        return scope.refusal(design)

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> list[Fit]:
        problem, models = design.problem, scope.working_models(design)
        refuse_separation(design)
        require_memory(scope.numbers_held(problem) * len(models), "This fit")
        fits = cls.fit_each(problem, models, settings.start)
        if len(fits) > 1:
            fits.sort(key=lambda fit: fit.half_width())
        return [fit.as_offered() for fit in fits]

    @classmethod
    def fit_each(
        cls, problem: Problem, models: list[WorkingModel], start: Array | None
    ) -> list["Semiparametric"]:
        """Fit under each working model, from one shared start."""
        problem = scope.reduced(problem, start)
        problem = replace(problem, short_tails=is_large(problem.n))
        beta = problem.beta(problem.start) if isinstance(problem, Reduced) else start
        shared = find_start(problem, beta)
        return [
            cls(estimate(problem, shared, model), models, choice, start)
            for choice, model in enumerate(models)
        ]

    def under_flexible_density(self) -> Estimate:
        """Return the estimate that the working model "auto" gives."""
        problem = self.problem
        if self._working_model == "auto" or problem.measured.conditional:
            return self.solved
        return estimate(problem, find_start(problem, problem.beta(self.theta)), "auto")

    def half_width(self) -> float:
        """Return the half-width by which working models are ranked."""
        if not self.converged:
            return np.inf
        return self.efficient(Request(_CHOICE_ALPHA, Constant())).threshold.zeta

    def as_offered(self) -> Fit:
        """Return the fit as results use it."""
        with_lines = isinstance(self.problem, CurveProblem) and self.problem.several
        return CurveWithLines(self) if with_lines else self

    def refit(self, problem: Problem) -> "Semiparametric":
        return self.fit_each(problem, [self._working_model], self._start)[0]

    @property
    def influence(self) -> Influence:
        return self.solved.influence

    @property
    def at_bound(self) -> Array:
        return self.solved.root.at_bound

    def predictive(self, problem: Problem) -> PredictiveDistribution:
        problem = self.problem.with_rows_of(problem)
        return self.solved.predictive(problem, rough=problem.short_tails)

    @cached_property
    def fitted(self) -> PredictiveDistribution:
        return self.solved.fitted

    def latent(
        self, problem: Problem, to_latent: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        if isinstance(self.problem, Reduced) and problem.several:
            return normal_latent(
                self.problem.calibration, problem, self.theta, to_latent
            )
        return self.predictive(problem).latent(to_latent)

    def plausible(self, problem: Problem) -> Iterator[tuple[Array, Array]] | None:
        return None if self.density() is None else self.predictive(problem).plausible()

    def density(self) -> State | None:
        problem = self.problem
        return (
            None
            if problem.several or problem.measured.conditional
            else self.solved.state
        )

    @cached_property
    def transfers(self) -> bool:  # type: ignore[override]
        problem = self.problem
        return not isinstance(problem, CurveProblem) and not score.refusal(problem)

    def intrinsic_square(self) -> tuple[float, Influence]:
        problem, theta = self.problem, self.theta
        equations = score.CorrectedScore(problem, theta).equations(theta)
        return score.intrinsic_square(equations, problem, theta, self.influence)

    def _rates(
        self,
        problem: Integrable,
        base: PredictiveDistribution,
        measure: Callable[[PredictiveDistribution], Array],
    ) -> Iterator[tuple[Perturbation, Array]]:
        """Yield each perturbation with the rows' derivatives in its parameters."""
        values = measure(base)
        for each in self.solved.perturbations:
            moved = base.perturbed(problem.joint(each.state), problem.rows(each.state))
            rate = (measure(moved) - values) / each.size
            yield each, by_row(rate, each.multipliers(problem))

    def linearize(self, problem: Problem) -> Linearized:
        problem = self.problem.with_rows_of(problem)
        gradient = np.zeros((problem.n, self.solved.width))
        for each, rates in self._rates(
            problem, self.solved.predictive(problem), lambda p: p.mean
        ):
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

    def response(self, change: Callable[[Problem], Problem]) -> Array:
        solved, own = self.solved, self.solved.discretization
        changed = replace(
            own,
            problem=own.problem.with_rows_of(change(own.problem)),
            anchored=own.anchored.with_rows_of(change(own.anchored)),
        )
        inverse = inverse_jacobian(
            self.problem.layout,
            solved.root.evaluation.scores,
            solved.derivatives.jacobian,
            self.at_bound,
        )
        # A copy of the state, so that the projections are solved again.
        scores = changed.evaluate(replace(solved.state)).scores
        return np.asarray(scores @ self.problem.beta(inverse))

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
        moved = (
            [] if center else [shape.region(p) for p in coverage.perturbed_predictions]
        )
        solution = efficient_threshold(
            coverage, cells, moved, request.alpha, guess, step
        )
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
        features = np.column_stack(
            [center.at(rows, np.full(problem.n, w)) for w in probes]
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

    def warnings(self, design: Design) -> Iterator[str]:
        return fit_warnings(design, self.solved)

    def notes(self, design: Design) -> Iterator[str]:
        return fit_notes(self.solved)

    def arrays(self) -> dict[str, Array]:
        root, problem = self.solved.root, self.problem
        arrays = {
            "theta": self.theta,
            "theta_at_nodes": root.discretization.state.theta,
            "theta_evaluated": root.evaluation.state.theta,
            "knots": problem.splines.knots,
            "spline": root.state.working.coefficients,
            "tilt": root.state.working.slopes,
            "working_rows": self.solved.working.rows,
            "working_influence": self.solved.working.influence,
            "working_leverage": self.solved.working.leverage,
            "choice": np.array(self.choice),
            "theta_at_bound": root.at_bound,
            "distance": np.array(root.distance),
            "short_tails": np.array(problem.short_tails),
            "thrifty": np.array(problem.thrifty),
        }
        if isinstance(problem, Reduced):
            arrays["theta_at_reduction"] = problem.start
        return arrays

    @classmethod
    def restore(cls, design: Design, saved: Saved, settings: Settings) -> Fit:
        problem, models = integrable(design.problem), scope.working_models(design)
        if "theta_at_reduction" in saved:
            problem = scope.reduced_at(problem, saved["theta_at_reduction"])
        splines, short_tails = Splines(saved["knots"]), bool(saved["short_tails"])
        problem = replace(problem, splines=splines, short_tails=short_tails)
        problem = replace(problem, thrifty=bool(saved.get("thrifty", False)))
        choice = int(saved["choice"])
        flexible = models[choice] == "auto"
        working = WorkingDensity(
            problem.splines, saved["spline"], saved["tilt"], flexible
        )
        nodes = Discretization.choose(problem, State(saved["theta_at_nodes"], working))
        state = State(saved["theta"], working)
        evaluated = State(saved["theta_evaluated"], working)
        root = Root(
            discretization=nodes,
            state=state,
            evaluation=nodes.evaluate(evaluated),
            at_bound=saved["theta_at_bound"].astype(bool),
            distance=float(saved["distance"]),
        )
        parts = (saved[f"working_{name}"] for name in ("rows", "influence", "leverage"))
        solved = Estimate(root, WorkingRows(*parts))
        return cls(solved, models, choice, settings.start).as_offered()


class CurveWithLines(Corrected):
    """A semiparametric fit whose own predictions would take the lines at face value.

    Those are valid but needlessly noisy, so they serve only another device. Otherwise
    it predicts through the normal calibration, with ranked residuals.
    """

    name = Semiparametric.name
    uses = Semiparametric.uses

    def __init__(self, inner: Semiparametric) -> None:
        self.inner = inner
        self.problem = inner.problem
        self.theta = inner.theta
        self.reported = inner.reported
        self.converged = inner.converged

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> list[Fit]:
        return Semiparametric.estimate(design, settings)

    def refit(self, problem: Problem) -> Fit:
        return self.inner.refit(problem).as_offered()

    def for_another_device(self) -> Semiparametric:
        return self.inner

    def arrays(self) -> dict[str, Array]:
        return self.inner.arrays()

    @property
    def influence(self) -> Influence:
        return self.inner.influence

    @property
    def at_bound(self) -> Array:
        return self.inner.at_bound

    def response(self, change: Callable[[Problem], Problem]) -> Array:
        return self.inner.response(change)

    def warnings(self, design: Design) -> Iterator[str]:
        return self.inner.warnings(design)

    def notes(self, design: Design) -> Iterator[str]:
        yield from self.inner.notes(design)
        yield "With a curve beside lines, intervals use ranked residuals."


def efficient_part(fit: Fit) -> Semiparametric | None:
    """Return the root of the efficient score behind a fit, if there is one."""
    inner = fit.for_another_device()
    return inner if isinstance(inner, Semiparametric) else None
