"""Outcomes whose likelihood has one parameter that is not orthogonal to the mean's."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from meerr._arrays import Array, by_row
from meerr.core.means import BoundMean
from meerr.core.outcome import Outcome
from meerr.core.problem import Problem
from meerr.core.regression import Regression
from meerr.numerics.equations import Terms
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

    def regressor(self, problem: Problem) -> "LikelihoodFit":
        return LikelihoodFit(problem, self)


class LikelihoodFit:
    """Maximum likelihood. Its vector is the scaled coefficients, then the log value."""

    def __init__(self, problem: Problem, outcome: Parametric) -> None:
        self._problem = problem
        self._outcome = outcome
        self._unit = outcome.unit(problem)
        self.free = problem.layout.has_role(outcome.block, "in_score")

    def vector(self, beta: Array, value: float) -> Array:
        """Pack the parameters."""
        return np.append(beta / self._unit, [np.log(value)] if self.free else [])

    def parts(self, x: Array) -> tuple[Array, float]:
        """Unpack them."""
        layout, p = self._problem.layout, self._problem.p
        held = layout.value(layout.start, self._outcome.block)
        return x[:p] * self._unit, float(np.exp(x[p])) if self.free else held

    def terms(self, by_beta: Array, by_value: Array) -> Array:
        """Return the weighted scores in the vector."""
        columns = [by_beta * self._unit, *([by_value] * self.free)]
        return by_row(self._problem.weights, np.column_stack(columns))

    def _point(self, mean: BoundMean, x: Array, first: int = 0) -> Terms:
        """Evaluate at ``x``, of which the entries from ``first`` on may move."""
        problem, design = self._problem, mean.gradient(self.parts(x)[0])

        def scores(moved: Array) -> tuple[Array, Array, Array]:
            beta, value = self.parts(np.append(x[:first], moved))
            return self._outcome.likelihood(
                problem, mean.predictor(beta)[:, None], value
            )

        def terms(moved: Array) -> Array:
            _, by_eta, by_value = scores(moved)
            return self.terms(by_eta * design, by_value)[:, first:]

        loss = -float(problem.weights @ scores(x[first:])[0][:, 0])
        return Terms(terms, x[first:], loss if np.isfinite(loss) else np.inf)

    def scores(self, mean: BoundMean, beta: Array) -> Array:
        """Return the scores in the coefficients, at the value that suits them best."""
        p = self._problem.p
        x = self.vector(beta, self._outcome.start(self._problem)[1])
        if self.free:
            x[p:] = newton(
                lambda own: self._point(mean, np.append(x[:p], own), p),
                x[p:],
                _ITERATIONS,
                close=1e-20,
            ).x
        return self._point(mean, x).rows[:, :p] / self._unit

    def score(self, mean: BoundMean, beta: Array) -> Array:
        """Return their total."""
        return np.asarray(self.scores(mean, beta).sum(axis=0))

    def fit(self, mean: BoundMean, beta: Array | None = None) -> Regression:
        """Maximise the likelihood, and profile the value out."""
        problem, outcome, p = self._problem, self._outcome, self._problem.p
        rough, value = outcome.start(problem)
        design = mean.gradient(np.zeros(p))
        if beta is None:
            beta = np.linalg.lstsq(design, rough - mean.predictor(np.zeros(p)))[0]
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
            shared = point.information[:p, p] / point.information[p, p]
            scores = scores - np.outer(point.rows[:, p], shared)
            information = information - np.outer(shared, point.information[p, :p])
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
