"""The root of the moment equations, and its stacked sandwich."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from meerr._arrays import Array, by_row, solve_scaled
from meerr.core.calibration import precision_weights
from meerr.core.influence import Influence
from meerr.core.means import FactoredMean
from meerr.core.problem import Problem
from meerr.core.structure import Polynomial
from meerr.distributions.links import IDENTITY
from meerr.encoding.design import Design
from meerr.errors import FitError
from meerr.estimators.base import Saved, Settings
from meerr.estimators.corrected import (
    Corrected,
    first_stage_slopes,
    needs_error_size,
    with_first_stage,
)
from meerr.estimators.moments.equations import (
    ByLoading,
    Deconvolution,
    polynomial_equations,
)
from meerr.estimators.regression_calibration import RegressionCalibration
from meerr.estimators.separation import refuse_separation
from meerr.resources import report_step

Equations = Callable[[Array], Array]  # from coefficients to the rows' terms (n, p)

_ITERATIONS = 50
_TOLERANCE = 1e-3  # of the mean term from zero, in standard errors
_STEP = 1e-4  # of a finite difference, in sds of a row's influence


def _polynomial(problem: Problem) -> Polynomial | None:
    return Polynomial.of(problem) if problem.link is IDENTITY else None


class Moments(Corrected):
    """Coefficients that assume a normal error, and of the outcome only its mean."""

    name = "moments"

    def __init__(self, problem: Problem, start: Array | None = None) -> None:
        self.problem = problem
        self._start = start
        theta = self.first.theta
        self._polynomial = (
            None if problem.measured.sd_function else _polynomial(problem)
        )
        self._weights = precision_weights(problem, *problem.measure(theta))
        by_loading = self._by_loading(problem, theta)
        equations = self._in_coefficients(by_loading)
        if isinstance(problem.mean, FactoredMean) and problem.link is IDENTITY:
            beta = self._solve_linear(by_loading)
        else:
            beta = self._solve(equations, RegressionCalibration(problem, start))
        self._terms = equations(beta)
        self._finish(beta)

    @classmethod
    def refusal(cls, design: Design) -> str | None:
        problem = design.problem
        variables = problem.measurement.variables
        if design.outcome.survival:
            return "needs a mean, which Cox's model lacks"
        if problem.measured.berkson:
            return "corrects classical error, and this is Berkson error"
        if not all(
            variable.distribution.closed_under_averaging for variable in variables
        ):
            return "needs a normal error"
        if (problem.several or problem.measurement.pairs) and not _polynomial(problem):
            return "needs a polynomial mean when several variables' errors are involved"
        return needs_error_size(design)

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> list["Moments"]:
        refuse_separation(design)
        return [cls(design.problem, settings.start)]

    @classmethod
    def restore(cls, design: Design, saved: Saved, settings: Settings) -> "Moments":
        return cls(design.problem, settings.start)

    def refit(self, problem: Problem) -> "Moments":
        return Moments(problem, self._start)

    @cached_property
    def _deconvolution(self) -> Deconvolution:
        return Deconvolution.lay_out(self.problem, self.first.theta, self.calibration)

    def _by_loading(self, problem: Problem, theta: Array) -> ByLoading:
        if self._polynomial:
            return polynomial_equations(problem, theta, self._polynomial)
        return self._deconvolution.equations(problem, theta)

    def _equations(self, problem: Problem, theta: Array) -> Equations:
        return self._in_coefficients(self._by_loading(problem, theta))

    def _in_coefficients(self, by_loading: ByLoading) -> Equations:
        mean = self.problem.curve_mean

        def equations(beta: Array) -> Array:
            terms = by_row(self._weights, by_loading(mean.loadings(beta)))
            return mean.pull_back(beta, terms)

        return equations

    def _solve_linear(self, by_loading: ByLoading) -> Array:
        """Solve in one step. The Jacobian needs one move for each curve."""
        problem, mean = self.problem, self.problem.curve_mean
        zero = np.zeros(problem.p)
        loadings = mean.loadings(zero)
        base = by_loading(loadings)
        size = np.abs(problem.y).mean()
        self._jacobian = np.zeros((problem.p, problem.p))
        for unit in np.eye(loadings.shape[1]):
            rise = (by_loading(loadings + size * unit) - base) / size
            terms = mean.pull_back(zero, by_row(self._weights, rise))
            self._jacobian += terms.T @ mean.pull_back(
                zero, np.broadcast_to(unit, rise.shape)
            )
        self._jacobian /= problem.n
        if not np.linalg.eigvals(self._jacobian).real.max() < 0:
            raise FitError(
                "Corrected for the error, the terms of the mean have no variance "
                "left in these rows, so the moment equations have no sound solution. "
                "Check the error's size, use fewer terms, or use the semiparametric "
                "fit."
            )
        total = mean.pull_back(zero, by_row(self._weights, base)).mean(axis=0)
        return -solve_scaled(self._jacobian, total)

    def _solve(self, equations: Equations, start: RegressionCalibration) -> Array:
        """Take Newton steps from regression calibration, halved until they help."""
        problem = self.problem
        beta = start.regression.beta
        steps = np.diag(_STEP * start.regression.influence.std(axis=0))
        terms = equations(beta)
        inverse = solve_scaled(terms.T @ terms / problem.n**2, np.eye(problem.p))

        def distance(mean: Array) -> float:
            return float(np.sqrt(mean @ inverse @ mean))

        mean = terms.mean(axis=0)
        for _ in range(problem.iterations or _ITERATIONS):
            report_step("solving the moment equations")
            rises = [equations(beta + step).mean(axis=0) - mean for step in steps]
            self._jacobian = np.transpose(rises) / np.diag(steps)
            if distance(mean) < _TOLERANCE:
                break
            step = -solve_scaled(self._jacobian, mean)
            for length in 0.5 ** np.arange(12):
                trial = equations(beta + length * step).mean(axis=0)
                if distance(trial) < distance(mean):
                    beta, mean = beta + length * step, trial
                    break
            else:
                break
        self.converged = distance(mean) < 10 * _TOLERANCE
        return beta

    @cached_property
    def _inverse(self) -> Array:
        """Turns a row's terms into its influence on the coefficients."""
        return -solve_scaled(self._jacobian, np.eye(self.problem.p)).T

    @cached_property
    def influence(self) -> Influence:
        problem = self.problem
        terms = Influence.of_rows(self._terms)
        if problem.layout.first_stage.any():
            beta = problem.beta(self.theta)
            slopes = first_stage_slopes(
                problem,
                self.theta,
                lambda t: self._equations(problem, t)(beta).mean(axis=0),
            )
            terms += self.first.influence @ slopes
        return with_first_stage(problem, self.first, terms @ self._inverse)

    def response(self, change: Callable[[Problem], Problem]) -> Array:
        equations = self._equations(change(self.problem), self.theta)
        return np.asarray(equations(self.problem.beta(self.theta)) @ self._inverse)

    def notes(self, design: Design) -> Iterator[str]:
        yield (
            "Moments assume no distribution for the outcome. Intervals use ranked "
            "residuals."
        )
        yield from super().notes(design)
