"""The fit by the corrected score, and its stacked sandwich."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array, average, by_row
from meerr.core.crowding import crowding_of_scatter
from meerr.core.first_stage import FirstStage, first_stage
from meerr.core.influence import Influence
from meerr.core.outcome import shape_block
from meerr.core.problem import Problem
from meerr.core.regression import Regression
from meerr.encoding.design import Design
from meerr.errors import FitError
from meerr.estimators.base import Saved, Settings
from meerr.estimators.corrected import (
    first_stage_slopes,
    needs_error_size,
    with_first_stage,
)
from meerr.estimators.moments import doubts, grouped, score
from meerr.estimators.moments.equations import has_variance, is_least_squares
from meerr.estimators.moments.prediction import Predicting
from meerr.estimators.moments.root import (
    Equations,
    Root,
    fit_shape,
    free_shapes,
    shape_scores,
    solve,
    solve_linear,
)
from meerr.estimators.regression_calibration import RegressionCalibration
from meerr.estimators.separation import refuse_separation
from meerr.resources import require_memory

_SHAPE_ROUNDS = 3


class Moments(Predicting):
    """What the ordinary fit would estimate, assuming only a normal error."""

    name = "moments"
    needs = score.NEEDS
    score_kind = score.CorrectedScore
    _whole = False
    _grouped = False  # whether the people in each row are the sampling units

    def __init__(
        self, problem: Problem, start: Array | None = None, saved: Saved | None = None
    ) -> None:
        self.problem = problem
        self._start = start
        self._grouped = (
            grouped.is_grouped(problem) if saved is None else bool(saved.get("grouped"))
        )
        share = float(saved.get("share", 1)) if saved else 1.0
        self.score = self.score_kind(problem, self.first.theta, share)
        layout = problem.layout
        if saved is None:
            self.root, theta = self._solve()
        else:
            theta = saved["theta"]
            converged = bool(saved["converged"])
            self.root = Root.at(
                self.score.equations(theta), problem.beta(theta), converged
            )
        self.converged = self.root.converged
        self.theta = layout.put(theta, "mean", self.root.beta)
        self.reported = layout.marks("mean") | layout.first_stage
        if saved is not None and saved.get("whole", False):
            self.report_whole()

    @cached_property
    def first(self) -> FirstStage:
        """The measurement's parameters, with room after them for grouped people."""
        found = first_stage(self.problem)
        if not self._grouped:
            return found
        external = np.pad(found.influence.external, [(0, self.problem.p), (0, 0)])
        return replace(found, influence=replace(found.influence, external=external))

    @property
    def people(self) -> Array:
        return grouped.sizes(self.problem) if self._grouped else super().people

    @property
    def telling(self) -> slice:
        return grouped.covariates(self.problem) if self._grouped else super().telling

    @property
    def persons(self) -> Array:
        return grouped.persons(self.problem) if self._grouped else super().persons

    def _solve(self) -> tuple[Root, Array]:
        """Return the root, and ``theta`` with any shape of the family."""
        problem = self.problem
        rough = None
        if not problem.measurement.is_calibrated:
            rough = problem.regress(problem.at_face_value(), self._start)
        elif not is_least_squares(problem):
            rough = RegressionCalibration(problem, self._start).regression
        for share in doubts.shares_to_try(problem):
            self.score = replace(self.score, share=share)
            root, theta = self._root_near(rough)
            if root.converged:
                return root, theta
        if problem.iterations is None:
            raise FitError(
                "The corrected score has no sound root: the error leaves the terms of "
                "the mean too little variance in these rows. Check the error's size. "
                'Use fewer terms, or method="semiparametric".'
                if problem.measurement.is_calibrated
                else "The corrected score has no sound root: in some group, mistakes "
                "alone explain all readings of a level. Check the rates, merge small "
                "groups, or fit each group's share apart, as in P ~ 1."
            )
        return root, theta

    def _root_near(self, rough: Regression | None) -> tuple[Root, Array]:
        problem, theta = self.problem, self.first.theta
        if rough is None or is_least_squares(problem):
            return solve_linear(self.score.equations(theta)), theta
        shapes = free_shapes(problem)
        for block in map(shape_block, shapes):
            theta = problem.layout.put(theta, block, rough.nuisance[block][0])
        root = solve(self.score.equations(theta), rough.beta, problem.iterations)
        for name in shapes * _SHAPE_ROUNDS * root.converged:
            theta = problem.layout.put(theta, shape_block(name), fit_shape(root, name))
            family = problem.outcome.family_at(problem.layout, theta)
            equations = replace(root.equations, family=family)
            root = solve(equations, root.beta, problem.iterations)
        return root, theta

    @classmethod
    def limit(cls, design: Design) -> str | None:
        return score.refusal(design.problem) or needs_error_size(design)

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> list["Moments"]:
        require_memory(10.0 * design.problem.n * design.problem.p, "This fit")
        refuse_separation(design)
        return [cls(design.problem, settings.start)]

    @classmethod
    def restore(cls, design: Design, saved: Saved, settings: Settings) -> "Moments":
        return cls(design.problem, settings.start, saved)

    def arrays(self) -> dict[str, Array]:
        return {
            "theta": self.theta,
            "converged": np.array(self.converged),
            "share": np.array(self.score.share),
            "whole": np.array(self._whole),
            "grouped": np.array(self._grouped),
        }

    def refit(self, problem: Problem) -> "Moments":
        return Moments(problem, self._start)

    def report_whole(self) -> None:
        """Also report ``sigma`` and the shapes, as the efficient score does."""
        layout = self.problem.layout
        self._whole = True
        self.reported = layout.estimated
        if layout.has_role("sigma", "in_score"):
            self.theta = layout.put(self.theta, "sigma", max(self.scatter, 0.0))
        vars(self).pop("influence", None)

    def _scaled_squares(self, equations: Equations, loadings: Array) -> Array:
        """Return the squared residuals over the family's variance function."""
        correction, family = equations.correction, equations.family
        if family.location:
            return correction.squares(loadings, family)
        if has_variance(self.problem):
            return correction.average(
                loadings, lambda y, mean: (y - mean) ** 2 / family.variance(mean, 1.0)
            )
        typical = np.mean(family.variance(self.problem.y, 1.0))
        return np.asarray(correction.squares(loadings, family) / typical)

    @cached_property
    def _squares(self) -> Array:
        equations = self.root.equations
        return self._scaled_squares(equations, equations.mean.loadings(self.root.beta))

    @cached_property
    def scatter(self) -> float:
        n, p = self.problem.n, self.problem.p
        return float(average(self._squares, self.score.weights) * n / (n - p))

    def intrinsic_square(self) -> tuple[float, Influence]:
        return score.intrinsic_square(
            self.root.equations, self.problem, self.theta, self.influence
        )

    def through_first_stage(
        self, terms: Array, mean_terms: Callable[[Equations], Array]
    ) -> Influence:
        """Add to some rows' terms what the first stage's error does to their mean."""
        problem, own = self.problem, Influence.of_rows(terms)
        if not problem.layout.first_stage.any():
            return own
        slopes = first_stage_slopes(
            problem,
            self.theta,
            lambda theta: mean_terms(self.score.equations(theta)),
        )
        return own + self.first.influence @ slopes

    @cached_property
    def of_coefficients(self) -> Influence:
        """The influence on the coefficients."""
        root = self.root
        terms = self.through_first_stage(
            root.terms, lambda equations: equations.terms(root.beta).mean(axis=0)
        )
        if self._grouped:  # the people are independent, as an external study's rows are
            own = grouped.of_people(self.problem, root) / self.problem.n
            before = len(self.first.influence.external) - len(own)
            terms += Influence(-root.terms, np.pad(own, [(before, 0), (0, 0)]))
        return terms @ root.inverse

    @cached_property
    def influence(self) -> Influence:
        problem, layout = self.problem, self.problem.layout
        total = with_first_stage(problem, self.first, self.of_coefficients)
        if not self._whole:
            return total
        if layout.has_role("sigma", "in_score"):
            total += self._of_scatter().placed(layout.marks("sigma"))
        for name in free_shapes(problem):
            total += self._of_shape(name).placed(layout.marks(shape_block(name)))
        return total

    def _of_scatter(self) -> Influence:
        root, weights = self.root, self.score.weights
        loadings = root.equations.mean.loadings(root.beta)

        def mean_square(equations: Equations) -> Array:
            return average(self._scaled_squares(equations, loadings)[:, None], weights)

        terms = Influence.of_mean(self._squares, weights).rows
        terms *= crowding_of_scatter(self.problem)
        own = self.through_first_stage(terms, mean_square)
        if self.problem.family.location:  # least squares leaves their sum level
            return own
        slopes = root.equations.slopes(
            root.beta,
            by_row(weights, self._squares[:, None]),
            lambda moved, _: self._scaled_squares(root.equations, moved),
            lambda _, squares: by_row(weights, squares[:, None]),
        )
        return own + self.of_coefficients @ (slopes.T / self.problem.n)

    def _of_shape(self, name: str) -> Influence:
        root, weights = self.root, self.score.weights
        value = self.problem.layout.value(self.theta, shape_block(name))

        def terms(equations: Equations, factor: float = 1.0) -> Array:
            moved = replace(root, equations=equations)
            return weights * shape_scores(moved, name, value * factor)

        own = terms(root.equations)
        slope = np.mean(terms(root.equations, 1.001) - own) / (0.001 * value)
        total = self.through_first_stage(own, lambda e: terms(e).mean(keepdims=True))
        return total @ np.array([-1 / slope])

    def response(self, change: Callable[[Problem], Problem]) -> Array:
        equations = self.score.equations(self.theta, change(self.problem))
        return np.asarray(equations.terms(self.root.beta) @ self.root.inverse)

    def warnings(self, design: Design) -> Iterator[str]:
        problem, score = self.problem, self.score
        yield from doubts.partly_corrected(score.share)
        linear = is_least_squares(problem) and problem.measurement.is_calibrated
        if problem.crowded and linear and score.share == 1:
            yield from doubts.little_signal(
                problem, self.root.information, score.weights
            )
        if grouped.may_be_grouped(self.problem):
            yield (
                "Each row is taken to have one true level. If the rows are totals of "
                "people who were each classified, the standard errors are too large: "
                "sum the counts to one row for each setting of the covariates and the "
                "readings."
            )

    def notes(self, design: Design) -> Iterator[str]:
        yield (
            "The corrected score estimates what the ordinary fit on the true values "
            "would, whatever the outcome's distribution."
        )
        if self._grouped:
            yield (
                "There is a row for each setting of the covariates and the readings, "
                "so the standard errors take each person counted to have been "
                "classified separately. If a row has one true level, pass cluster= "
                "with a label for each row."
            )
        if self.problem.layout.value(self.at_bound, "sigma"):
            yield "sigma is 0: measurement error explains all the scatter."
