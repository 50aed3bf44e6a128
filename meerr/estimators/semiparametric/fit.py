"""The semiparametric fit."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from meerr._arrays import Array
from meerr._subsample import is_large
from meerr.core.equations import Equations
from meerr.core.influence import Influence
from meerr.core.integrable import Integrable, integrable
from meerr.core.joint import State
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.reduction import CurveProblem, Reduced
from meerr.distributions.working import Splines, WorkingDensity
from meerr.encoding.design import Design
from meerr.estimators.base import Fit, Saved, Settings, Trust
from meerr.estimators.semiparametric import scope
from meerr.estimators.semiparametric.estimate import (
    Estimate,
    Start,
    WorkingModel,
    WorkingRows,
    estimate,
    find_start,
)
from meerr.estimators.semiparametric.predictor import BesideLines, EfficientPredictor
from meerr.estimators.semiparametric.score import Discretization
from meerr.estimators.semiparametric.solver import Root
from meerr.estimators.semiparametric.warnings import fit_notes, fit_warnings
from meerr.estimators.separation import refuse_separation
from meerr.intervals.calibrations import empirical
from meerr.intervals.predictor import Predictor
from meerr.intervals.request import Request
from meerr.intervals.shapes import Constant
from meerr.resources import Overworked, require_memory

_CHOICE_ALPHA = 0.05  # of the intervals by which working models are ranked


class Semiparametric(Fit):
    """The root of the efficient score under one working model."""

    name = "semiparametric"
    stand_in = "moments"
    needs = Offer.ROWS, Offer.DISTRIBUTION, Offer.DENSITY
    trusts = Trust.ERROR | Trust.OUTCOME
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
        settings: Settings,
        start: Start | None = None,
    ) -> None:
        self.solved = solved
        self.start = start  # which a restored fit lacks
        self.choice = choice
        self._working_model = models[choice]
        super().__init__(solved.problem, settings)

    def solve(self, saved: Saved | None) -> None:
        # The working models share a start, so `fit_each` has found the root.
        self.first = self.solved.first
        self.theta = self.solved.state.theta
        self.reported = self.problem.layout.estimated
        self.converged = self.solved.root.converged

    def equations(self) -> Equations:
        return self.solved.equations

    @property
    def _beside_lines(self) -> bool:
        return isinstance(self.problem, CurveProblem) and self.problem.several

    def new_predictor(self) -> Predictor:
        own = EfficientPredictor(self, self.solved)
        return BesideLines(own) if self._beside_lines else own

    @classmethod
    def limit(cls, design: Design) -> str | None:
        return scope.refusal(design)

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> list[Self]:
        problem, models = design.problem, scope.working_models(design)
        refuse_separation(design)
        require_memory(scope.numbers_held(problem) * len(models), "This fit")
        fits = cls.fit_each(problem, models, settings)
        if len(fits) > 1:
            fits.sort(key=lambda fit: fit.half_width())
        return fits

    @classmethod
    def fit_each(
        cls, problem: Problem, models: list[WorkingModel], settings: Settings
    ) -> list[Self]:
        """Fit under each working model, from one shared start."""
        start = settings.start
        problem = scope.reduced(problem, start)
        beta = problem.beta(problem.start) if isinstance(problem, Reduced) else start
        shared = find_start(problem, beta)
        try:
            return [
                cls(estimate(problem, shared, model), models, choice, settings, shared)
                for choice, model in enumerate(models)
            ]
        except Overworked:
            raise Overworked(shared) from None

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
        request = Request(_CHOICE_ALPHA, Constant())
        own = self.predictor.for_another_device()
        found = own.efficient(request) if own.has_equation else empirical(own, request)
        return found.threshold.zeta

    def refit(self, problem: Problem) -> Self:
        return self.fit_each(problem, [self._working_model], self.settings)[0]

    @cached_property
    def influence(self) -> Influence:
        return self.solved.influence

    @property
    def at_bound(self) -> Array:
        return self.solved.root.at_bound

    def response(self, change: Callable[[Problem], Problem]) -> Array:
        solved, own = self.solved, self.solved.discretization
        rows, found = change(own.problem), solved.root.evaluation
        # A large sample's last pass is too rough to take differences from.
        if (
            rows is not own.problem
            or found.state is not solved.state
            or is_large(rows.n)
        ):
            anchored = own.anchored.with_rows_of(change(own.anchored))
            changed = replace(
                own, problem=own.problem.with_rows_of(rows), anchored=anchored
            )
            # A copy of the state, so that the projections are solved again.
            found = changed.evaluate(replace(solved.state))
        return np.asarray(found.scores @ self.problem.beta(solved.equations.inverse))

    def facts(self, design: Design) -> list[tuple[str, str]]:
        if self.problem.measured.conditional:
            return []
        models = design.options.working_model
        if not isinstance(name := models[self.choice], str):
            name = getattr(getattr(name, "dist", None), "name", "given")
        best = f" (best of {len(models)})" if len(models) > 1 else ""
        return [("Working model", name + best)]

    def warnings(self, design: Design) -> Iterator[str]:
        return fit_warnings(design, self.solved)

    def notes(self, design: Design) -> Iterator[str]:
        yield from fit_notes(self.solved)
        if self._beside_lines:
            yield "With a curve beside lines, intervals use ranked residuals."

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
            "thrifty": np.array(problem.thrifty),
        }
        if isinstance(problem, Reduced):
            arrays["theta_at_reduction"] = problem.start
        return arrays

    @classmethod
    def restore(cls, design: Design, saved: Saved, settings: Settings) -> Fit:
        models = scope.working_models(design)
        return cls.from_arrays(design.problem, models, saved, settings)

    @classmethod
    def from_arrays(
        cls, rows: Problem, models: list[WorkingModel], saved: Saved, settings: Settings
    ) -> Self:
        """Rebuild the fit of some rows from its `arrays`."""
        problem = integrable(rows)
        if "theta_at_reduction" in saved:
            problem = scope.reduced_at(problem, saved["theta_at_reduction"])
        thrifty = bool(saved.get("thrifty", False))
        problem = replace(problem, splines=Splines(saved["knots"]), thrifty=thrifty)
        choice = int(saved["choice"])
        flexible = models[choice] == "auto"
        spline, tilt = saved["spline"], saved["tilt"]
        working = WorkingDensity(problem.splines, spline, tilt, flexible)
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
        return cls(solved, models, choice, settings)
