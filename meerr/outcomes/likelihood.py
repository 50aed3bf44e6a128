"""Outcomes whose likelihood has one parameter that is not orthogonal to the mean's."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from meerr._arrays import Array, by_row
from meerr.core.means import BoundMean
from meerr.core.problem import Outcome, Problem
from meerr.core.regression import Regression
from meerr.numerics.equations import Differenced
from meerr.numerics.newton import newton

_ITERATIONS = 60
_CLOSE = 1e-13


@dataclass(frozen=True)
class Parametric(Outcome):
    """Gives its log likelihood in the predictor and in one positive parameter."""

    block: ClassVar[str]  # that parameter's
    entire: ClassVar[bool]  # whether the scores have no pole at a complex predictor
    has_leverage = False

    @abstractmethod
    def likelihood(
        self, problem: Problem, eta: Array, value: float
    ) -> tuple[Array, Array, Array]:
        """Return its log, and scores in ``eta`` and ``log(value)``, all (n, J)."""

    @abstractmethod
    def start(self, problem: Problem) -> tuple[Array, float]:
        """Return a rough predictor for each row, and a rough value."""

    @abstractmethod
    def expected(self, problem: Problem, eta: Array, value: float) -> Array:
        """Return the fitted values."""

    def unit(self, problem: Problem) -> float:
        """Return the size of a typical change in the predictor."""
        return 1.0

    def pivot(self, problem: Problem) -> float:
        """Return how far the predictor must fall to offset a unit rise in the value."""
        return 0.0

    def settle(self, problem: Problem, eta: Array) -> tuple[float, float]:
        """Return a constant to add to a predictor, and a value that suits the sum."""
        return 0.0, self.start(problem)[1]

    def regressor(self, problem: Problem) -> "LikelihoodFit":
        return LikelihoodFit(problem, self)


class LikelihoodFit:
    """Maximum likelihood. Its vector is the scaled coefficients, then the log value.

    The vector's intercept is that at the outcome's pivot. Weibull's own is at a time of
    1, and if that is far from the events it is all but collinear with the shape.
    """

    def __init__(self, problem: Problem, outcome: Parametric) -> None:
        self._problem = problem
        self._outcome = outcome
        self._unit = outcome.unit(problem)
        self.free = problem.layout.has_role(outcome.block, "in_score")

    @cached_property
    def _constant(self) -> Array:
        """The coefficients that make a predictor of 1, or zeros if none do."""
        problem = self._problem
        design = problem.as_encoded().gradient(np.zeros(problem.p))
        found = np.linalg.lstsq(design, np.ones(problem.n), rcond=None)[0]
        return np.asarray(found * np.allclose(design @ found, 1))

    @cached_property
    def _tilt(self) -> Array:
        """What a unit of the value adds to the vector's coefficients."""
        pivot = self._outcome.pivot(self._problem) if self.free else 0.0
        return pivot * self._constant if pivot else np.zeros(self._problem.p)

    def vector(self, beta: Array, value: float) -> Array:
        """Pack the parameters."""
        own = (beta + value * self._tilt) / self._unit
        return np.append(own, [np.log(value)] if self.free else [])

    def parts(self, x: Array) -> tuple[Array, float]:
        """Unpack them."""
        layout, p = self._problem.layout, self._problem.p
        held = layout.value(layout.start, self._outcome.block)
        value = float(np.exp(x[p])) if self.free else held
        return x[:p] * self._unit - value * self._tilt, value

    def tilted(self, x: Array, sign: int) -> Array:
        """Move a vector's intercept to the pivot, or with a sign of -1 back from it."""
        if not self.free:
            return x
        return np.append(x[:-1] + sign * np.exp(x[-1]) * self._tilt / self._unit, x[-1])

    def terms(self, by_beta: Array, by_value: Array, value: float) -> Array:
        """Return the weighted scores in the vector."""
        by_value = np.ravel(by_value) - value * (by_beta @ self._tilt)
        columns = [by_beta * self._unit, *([by_value] * self.free)]
        return by_row(self._problem.weights, np.column_stack(columns))

    def _point(self, mean: BoundMean, x: Array) -> Differenced:
        problem, design = self._problem, mean.gradient(self.parts(x)[0])

        def scores(moved: Array) -> tuple[Array, Array, Array]:
            beta, value = self.parts(moved)
            eta = mean.predictor(beta)[:, None]
            return self._outcome.likelihood(problem, eta, value)

        def terms(moved: Array) -> Array:
            _, by_eta, by_value = scores(moved)
            return self.terms(by_eta * design, by_value, self.parts(moved)[1])

        return Differenced(terms, x, self._loss(scores(x)[0]))

    def _loss(self, log: Array) -> float:
        loss = -float(self._problem.weights @ log[:, 0])
        return loss if np.isfinite(loss) else np.inf

    def scores(self, mean: BoundMean, beta: Array) -> Array:
        """Return the scores in the coefficients, at the value that suits them best."""
        return self.all_scores(mean, beta)[:, :-1]

    def all_scores(self, mean: BoundMean, beta: Array) -> Array:
        """Return `scores`, with the value's own as a last column."""
        problem, outcome = self._problem, self._outcome
        eta = mean.predictor(beta)[:, None]
        value = outcome.start(problem)[1]
        if self.free:
            level, rough = outcome.settle(problem, eta[:, 0])
            pivot = outcome.pivot(problem)
            if abs(level) > 1 and abs(rough * pivot) > 2 * abs(level):
                rough += level / pivot  # the value must do the constant's work

            def at(log: Array) -> tuple[Array, Array, Array]:
                return outcome.likelihood(problem, eta, float(np.exp(log[0])))

            def point(log: Array) -> Differenced:
                loss = self._loss(at(log)[0])
                weights = problem.weights
                return Differenced(lambda u: by_row(weights, at(u)[2]), log, loss)

            found = newton(point, np.log([rough]), _ITERATIONS, close=1e-20)
            value = float(np.exp(found.x[0]))
        _, by_eta, by_value = outcome.likelihood(problem, eta, value)
        columns = [by_eta * mean.gradient(beta), by_value * self.free]
        return by_row(problem.weights, np.column_stack(columns))

    def score(self, mean: BoundMean, beta: Array) -> Array:
        """Return their total."""
        return np.asarray(self.scores(mean, beta).sum(axis=0))

    def fit(self, mean: BoundMean, beta: Array | None = None) -> Regression:
        """Maximise the likelihood, and profile the value out."""
        problem, outcome, p = self._problem, self._outcome, self._problem.p
        rough, value = outcome.start(problem)
        design = mean.gradient(np.zeros(p))
        if beta is None:
            offset = mean.predictor(np.zeros(p))
            beta = np.linalg.lstsq(design, rough - offset, rcond=None)[0]
        if outcome.pivot(problem) and self._constant.any():
            level, value = outcome.settle(problem, mean.predictor(beta))
            beta = beta + level * self._constant
        found = newton(
            lambda x: self._point(mean, x),
            self.vector(beta, value),
            problem.iterations or _ITERATIONS,
            close=_CLOSE,
            whitened=False,
        )
        (beta, value), point = self.parts(found.x), found.point
        scores, information = point.rows[:, :p], point.information[:p, :p]
        nuisance = {outcome.block: (value, np.zeros(problem.n))}
        if self.free:
            back = np.eye(p + 1)  # to the coefficients themselves
            back[:p, p] = value * self._tilt / self._unit
            whole = back.T @ point.information @ back
            shared = whole[:p, p] / whole[p, p]
            scores = scores - np.outer(point.rows @ back[:, p], shared)
            information = information - np.outer(shared, whole[p, :p])
            nuisance[outcome.block] = value, value * point.rows @ point.inverse[:, p]
        information = information / self._unit**2
        return Regression(
            beta=beta,
            mean=outcome.expected(problem, mean.predictor(beta), value),
            gradient=design,
            weights=problem.weights * information.trace() / np.sum(design**2),
            scores=scores / self._unit,
            information=information,
            loss=2 * (point.loss or 0.0),
            converged=found.converged,
            curvature=lambda: information,
            nuisance=nuisance if self.free else {},
        )
