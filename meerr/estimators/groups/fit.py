"""Corrected least squares for rows in groups."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from meerr._arrays import Array, solve_scaled
from meerr.core.equations import Equations
from meerr.core.influence import Influence
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.corrected import design as noisy
from meerr.corrected import score
from meerr.encoding.design import Design
from meerr.errors import FitError
from meerr.estimators.base import Fit, Saved, needs_error_size
from meerr.groups.intercept import BETWEEN
from meerr.groups.solution import Solution
from meerr.intervals.predictor import Predictor
from meerr.outcomes.grouped import Grouped
from meerr.predictors.flexible import FlexiblePredictor


class InGroups(Fit):
    """What the ordinary fit of the groups would estimate from the true values."""

    name = "moments"
    saved_as = "moments in groups"
    needs = Offer.GROUPS, Offer.UNBIASED
    copies = 10.0

    def solve(self, saved: Saved | None) -> None:
        problem, layout, theta = self.problem, self.problem.layout, self.first.theta
        assert isinstance(problem.outcome, Grouped)
        self._score = score.CorrectedScore(problem, theta)
        design = noisy.noisy_design(self._score, problem, theta)
        solved = problem.outcome.solve(problem, design, self._score.weights)
        if not solved.equations.reliability > 0:
            raise FitError(self._no_signal())
        self.solution, self.converged = solved, solved.converged
        theta = layout.put(theta, "mean", solved.beta)
        for block, value in zip(solved.blocks, solved.variances):
            if layout.has_role(block, "in_score"):
                theta = layout.put(theta, block, value)
        self.theta, self.reported = theta, layout.estimated

    def _no_signal(self) -> str:
        return (
            "The corrected score has no sound root: the error leaves the terms of the "
            "mean no variance of their own in these groups. Check the error's size, "
            "or use fewer terms."
        )

    @classmethod
    def limit(cls, design: Design) -> str | None:
        problem = design.problem
        reason = noisy.refusal(problem) or score.form_refusal(problem)
        return reason or needs_error_size(design)

    def _moved(self, problem: Problem, theta: Array) -> Solution:
        return self.solution.with_design(
            noisy.noisy_design(self._score, problem, theta)
        )

    @property
    def _inverse(self) -> Array:
        identity = self.problem.n * np.eye(self.problem.p)
        return solve_scaled(self.solution.equations.information, identity).T

    def equations(self) -> Equations:
        problem, solved = self.problem, self.solution

        def terms(own: Solution) -> Array:
            beta = solved.beta
            return np.hstack([own.equations.terms(beta), own.of_variances(beta)])

        slopes = self.first.slopes(lambda t: terms(self._moved(problem, t)).mean(0))
        inverse = linalg.block_diag(self._inverse, np.eye(len(solved.blocks)))
        # The variances do not move the coefficients, to first order.
        passed = self._inverse @ solved.variance_slopes(solved.beta)
        inverse[: problem.p, problem.p :] = passed
        inverse = inverse @ problem.layout.onto("mean", *solved.blocks) * self.reported
        inflation = problem.outcome.inflation(problem.sampling, problem.p)
        return Equations(Influence(inflation * terms(solved)), inverse, slopes)

    def response(self, change: Callable[[Problem], Problem]) -> Array:
        moved = self._moved(change(self.problem), self.theta)
        return np.asarray(moved.equations.terms(self.solution.beta) @ self._inverse)

    @property
    def scatter(self) -> float:
        """The variance of a row from a new group, about its mean at the true values."""
        return float(self.solution.variances.sum())

    def intrinsic_square(self) -> tuple[float, Influence]:
        """Return the mean squared error of new rows, and the influence on it."""
        problem = self.problem
        variances = problem.layout.marks(*self.solution.blocks)
        error = score.error_of_means(problem, self.theta, self.influence)
        return self.scatter + error, self.influence @ variances.astype(float)

    def new_predictor(self) -> Predictor:
        return FlexiblePredictor(self)

    def notes(self, design: Design) -> Iterator[str]:
        yield (
            "The corrected score estimates what the ordinary fit on the true values "
            "would, whatever the outcome's distribution."
        )
        layout, at_bound = self.problem.layout, self.at_bound
        if layout.value(at_bound, "sigma"):
            yield "sigma is 0: measurement error explains all the scatter."
        if grouping := design.specification.intercept:
            yield f"Predictions and intervals are for a new group of {grouping.label}."
            if layout.value(at_bound, BETWEEN):
                yield (
                    f"sigma:{grouping.label} is 0: the groups differ no more than "
                    "their rows' scatter and error explain."
                )
        for name in design.specification.means_of_members:
            (reading,) = design.specification.latent(name).readings
            yield (
                f"The coefficient of {reading.label} is the slope within groups, and "
                f"that of {name} is what the slope between groups adds to it."
            )
