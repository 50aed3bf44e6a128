"""The fit by the corrected score, and its stacked sandwich."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from meerr._arrays import Array, average, by_row
from meerr.core.crowding import crowding_of_scatter
from meerr.core.equations import Equations
from meerr.core.influence import Influence
from meerr.core.outcome import shape_block
from meerr.core.problem import Problem
from meerr.core.regression import Regression
from meerr.corrected import score
from meerr.corrected.corrections import has_variance, is_least_squares
from meerr.corrected.root import (
    ScoreEquations,
    ScoreRoot,
    fit_shape,
    free_shapes,
    shape_scores,
    solve,
    solve_linear,
)
from meerr.encoding.design import Design
from meerr.errors import FitError
from meerr.estimators.base import Fit, Saved, Trust, needs_error_size
from meerr.estimators.moments import doubts, grouped
from meerr.estimators.regression_calibration import RegressionCalibration
from meerr.intervals.predictor import Predictor
from meerr.predictors.flexible import FlexiblePredictor

_SHAPE_ROUNDS = 3


class Moments(Fit):
    """What the ordinary fit would estimate, assuming only a normal error."""

    name = "moments"
    needs = score.NEEDS
    trusts = Trust.ERROR | Trust.SMOOTHNESS
    copies = 10.0
    score_kind = score.CorrectedScore
    has_scatter = True  # whether that score has squared residuals
    _whole = False  # whether it also reports sigma and the shapes

    def solve(self, saved: Saved | None) -> None:
        problem = self.problem
        # Whether the people in each row are the sampling units.
        self._grouped = bool(
            saved.get("grouped") if saved else grouped.is_grouped(problem)
        )
        share = float(saved.get("share", 1)) if saved else 1.0
        self.score = self.new_score(share)
        layout = problem.layout
        if saved is None:
            self.root, theta = self._solve()
        else:
            theta = saved["theta"]
            converged = bool(saved["converged"])
            equations = self.score.equations(theta)
            self.root = ScoreRoot.at(equations, problem.beta(theta), converged)
        self.converged = self.root.converged
        self.theta = layout.put(theta, "mean", self.root.beta)
        self.reported = layout.marks("mean") | layout.first_stage
        if saved is not None and saved.get("whole", False):
            self._report_whole()

    def new_score(self, share: float) -> score.CorrectedScore:
        """Return the score that corrects for a share of the error's variance."""
        return self.score_kind(self.problem, self.first.theta, share)

    def _solve(self) -> tuple[ScoreRoot, Array]:
        """Return the root, and ``theta`` with any shape of the family."""
        problem = self.problem
        rough = None
        if not problem.measurement.is_calibrated:
            rough = problem.regress(problem.at_face_value(), self.settings.start)
        elif not is_least_squares(problem):
            rough = RegressionCalibration(problem, self.settings).regression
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

    def _root_near(self, rough: Regression | None) -> tuple[ScoreRoot, Array]:
        problem, theta = self.problem, self.first.theta
        if rough is None or is_least_squares(problem):
            return solve_linear(self.score.equations(theta)), theta
        shapes = free_shapes(problem)
        for block in map(shape_block, shapes):
            theta = problem.layout.put(theta, block, rough.nuisance[block][0])
        root = solve(self.score.equations(theta), rough.beta, problem.iterations)
        if not root.converged:
            return root, theta
        for name in shapes * _SHAPE_ROUNDS:
            theta = problem.layout.put(theta, shape_block(name), fit_shape(root, name))
            family = problem.outcome.family_at(problem.layout, theta)
            equations = replace(root.equations, family=family)
            root = solve(equations, root.beta, problem.iterations)
        return root, theta

    @classmethod
    def limit(cls, design: Design) -> str | None:
        return score.refusal(design.problem) or needs_error_size(design)

    def arrays(self) -> dict[str, Array]:
        return {
            "theta": self.theta,
            "converged": np.array(self.converged),
            "share": np.array(self.score.share),
            "whole": np.array(self._whole),
            "grouped": np.array(self._grouped),
        }

    def new_predictor(self) -> Predictor:
        return (grouped.OfPeople if self._grouped else FlexiblePredictor)(self)

    def as_default(self) -> Self:
        whole = copy.copy(self)
        for stale in ("influence", "predictor"):
            vars(whole).pop(stale, None)
        whole._report_whole()
        return whole

    def _report_whole(self) -> None:
        layout = self.problem.layout
        self._whole = True
        self.reported = layout.estimated
        if layout.has_role("sigma", "in_score"):
            self.theta = layout.put(self.theta, "sigma", max(self.scatter, 0.0))

    def _scaled_squares(self, equations: ScoreEquations, loadings: Array) -> Array:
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
        """The estimate of ``sigma**2``, which may be negative."""
        n, p = self.problem.n, self.problem.p
        return float(average(self._squares, self.score.weights) * n / (n - p))

    def intrinsic_square(self) -> tuple[float, Influence]:
        """Return the mean squared error of new rows, and the influence on it."""
        equations, problem = self.root.equations, self.problem
        return score.intrinsic_square(equations, problem, self.theta, self.influence)

    def _slopes(self, mean: Callable[[ScoreEquations], Array]) -> Array:
        """Differentiate the mean of some terms in the first stage."""
        return self.first.slopes(lambda t: mean(self.score.equations(t)), self.theta)

    @cached_property
    def _of_coefficients(self) -> Equations:
        problem, root = self.problem, self.root
        terms = Influence(root.terms)
        terms = grouped.of_people(problem, root) if self._grouped else terms
        slopes = self._in_first_stage[:, : problem.p]
        return Equations(terms, root.inverse @ problem.layout.onto("mean"), slopes)

    @cached_property
    def _in_first_stage(self) -> Array:
        """The slopes of the coefficients' equations, then of any for ``sigma**2``."""
        beta = self.root.beta
        loadings = self.root.equations.mean.loadings(beta)

        def means(own: ScoreEquations) -> Array:
            terms: Array = own.terms(beta).mean(axis=0)
            free = self.problem.layout.has_role("sigma", "in_score")
            if not (free and self.has_scatter):
                return terms
            squares = self._scaled_squares(own, loadings)
            return np.append(terms, average(squares, self.score.weights))

        return self._slopes(means)

    def equations(self) -> Equations:
        own, problem = self._of_coefficients, self.problem
        if not self._whole:
            return own
        if problem.layout.has_role("sigma", "in_score"):
            own = self._with_scatter(own)
        return sum(map(self._of_shape, free_shapes(problem)), own)

    def _with_scatter(self, own: Equations) -> Equations:
        """Follow the coefficients' equations by that of ``sigma**2``."""
        root, weights = self.root, self.score.weights
        onto = self.problem.layout.onto("sigma")
        if not self.problem.family.location:  # least squares leaves their sum level
            rates = root.equations.slopes(
                root.beta,
                by_row(weights, self._squares[:, None]),
                lambda moved, _: self._scaled_squares(root.equations, moved),
                lambda _, squares: by_row(weights, squares[:, None]),
            )
            passed = root.inverse @ rates.T @ onto / self.problem.n
            own = replace(own, inverse=own.inverse + passed)
        squares = crowding_of_scatter(self.problem) * self._squares
        terms = Influence.of_mean(squares, weights)
        return own + Equations(terms, onto, self._in_first_stage[:, self.problem.p :])

    def _of_shape(self, name: str) -> Equations:
        root, weights, layout = self.root, self.score.weights, self.problem.layout
        value = layout.value(self.theta, shape_block(name))

        def terms(equations: ScoreEquations, factor: float = 1.0) -> Array:
            moved = replace(root, equations=equations)
            return weights * shape_scores(moved, name, value * factor)

        own = terms(root.equations)
        slope = np.mean(terms(root.equations, 1.001) - own) / (0.001 * value)
        return Equations(
            Influence.of_rows(own),
            -layout.onto(shape_block(name)) / slope,
            self._slopes(lambda equations: terms(equations).mean(keepdims=True)),
        )

    def response(self, change: Callable[[Problem], Problem]) -> Array:
        equations = self.score.equations(self.theta, change(self.problem))
        return np.asarray(equations.terms(self.root.beta) @ self.root.inverse)

    @property
    def judges_signal(self) -> bool:
        problem = self.problem
        linear = is_least_squares(problem) and problem.measurement.is_calibrated
        return problem.crowded and linear and self.score.share == 1

    def warnings(self, design: Design) -> Iterator[str]:
        problem, score = self.problem, self.score
        yield from doubts.partly_corrected(score.share)
        if self.judges_signal:
            information = self.root.information
            yield from doubts.little_signal(problem, information, score.weights)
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
