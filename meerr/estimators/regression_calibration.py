"""Regression calibration: each term is replaced by its expectation given the readings.

See Carroll, Ruppert, Stefanski and Crainiceanu, *Measurement Error in Nonlinear
Models*, chapter 4, and their appendix B for the stacked sandwich.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from meerr._arrays import Array
from meerr._subsample import is_large
from meerr.core.calibration import NormalCalibration
from meerr.core.influence import Influence
from meerr.core.offers import Offer
from meerr.core.parameters import STEP
from meerr.core.problem import Problem
from meerr.core.thinning import representative
from meerr.encoding.design import Design
from meerr.estimators.base import Saved, Settings
from meerr.estimators.corrected import (
    Corrected,
    expected_mean,
    first_stage_slopes,
    needs_error_size,
    with_first_stage,
)
from meerr.estimators.search import search_coefficients
from meerr.estimators.separation import refuse_separation
from meerr.resources import require_memory

_SLOPE_ROWS = 50_000


class RegressionCalibration(Corrected):
    """The outcome model fitted on the calibrated terms."""

    name = "regression_calibration"
    needs = (Offer.VARIANCE,)
    plugs_in = True

    def __init__(self, problem: Problem, start: Array | None = None) -> None:
        self.problem = problem
        self._start = start
        theta = self.first.theta
        starts = [start]
        if start is None and problem.searched:
            x, covariance = self.calibration.posterior(problem, theta)
            sd = np.sqrt(np.einsum("njj->nj", covariance)) * np.ones(x.shape)
            starts = [*search_coefficients(problem, x, sd)[:1]]
        mean = expected_mean(problem, theta, self.calibration)
        self._regressor = problem.outcome.regressor(problem)
        self.regression = self._regressor.fit(mean, starts[0])
        self.converged = self.regression.converged
        self._finish(self.regression.beta)

    @classmethod
    def limit(cls, design: Design) -> str | None:
        if design.problem.measurement.outcome_error_correlates:
            return "cannot allow for an error that correlates with the outcome's"
        return needs_error_size(design)

    @classmethod
    def estimate(
        cls, design: Design, settings: Settings
    ) -> list["RegressionCalibration"]:
        require_memory(12.0 * design.problem.n * design.problem.p, "This fit")
        refuse_separation(design)
        return [cls(design.problem, settings.start)]

    @classmethod
    def restore(
        cls, design: Design, saved: Saved, settings: Settings
    ) -> "RegressionCalibration":
        return cls(design.problem, saved["beta"])

    def arrays(self) -> dict[str, Array]:
        return {"beta": self.regression.beta}

    def refit(self, problem: Problem) -> "RegressionCalibration":
        return RegressionCalibration(problem, self._start)

    @cached_property
    def influence(self) -> Influence:
        problem, fit, calibration = self.problem, self.regression, self.calibration
        theta = self.first.theta
        part, own = problem, self._regressor
        # Derivatives of the equations need only a subsample, unless risk sets link
        # rows.
        if is_large(problem.n) and problem.outcome.is_additive:
            _, part = representative(problem, _SLOPE_ROWS)
            own = part.outcome.regressor(part)

        def change(theta: Array, calibration: NormalCalibration) -> Array:
            """Return the move in the coefficients that would restore the equations."""
            score = own.score(expected_mean(part, theta, calibration), fit.beta)
            return np.asarray(fit.inverse @ score * problem.n / part.n)

        total = Influence.of_rows(fit.influence)
        if problem.layout.first_stage.any():
            slopes = first_stage_slopes(
                problem, theta, lambda t: change(t, calibration)
            )
            total += self.first.influence @ slopes
        if not problem.measured.conditional:
            base = change(theta, calibration)
            steps = np.diag(problem.stretch * STEP * calibration.units)
            others = (
                calibration.with_vector(calibration.vector + step) for step in steps
            )
            rises = np.array([change(theta, other) - base for other in others])
            total += self.calibration_influence @ (rises / np.diag(steps)[:, None])
        return with_first_stage(problem, self.first, total)

    def notes(self, design: Design) -> Iterator[str]:
        yield (
            "Regression calibration is approximate, unless the mean is a straight line "
            "or X is normal with a linear model."
        )
