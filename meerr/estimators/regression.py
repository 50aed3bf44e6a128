"""Ordinary regression, with the latent variables set to given values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import optimize

from meerr._arrays import Array, average, by_row, solve_scaled
from meerr.core.means import BoundMean
from meerr.core.outcome import shape_block
from meerr.core.problem import Problem
from meerr.distributions.family import Sigma
from meerr.estimators.cox import PartialLikelihood

_ITERATIONS = 300
# Squared distances from the root, in units of the variance: one that counts as
# converged, and those at which to stop. A numerical slope is too rough to get closer.
_CONVERGED = 1e-4
_CLOSE = 1e-10
_CLOSE_NUMERICALLY = 1e-7
_LEAST_DAMPING = 1e-12
_MOST_DAMPING = 1e6
_SHAPE_ROUNDS = 3
_LEAST_INFORMATION = 1e-13  # in any direction, on a unit diagonal: rounding alone


@dataclass(frozen=True)
class Regression:
    """A least-squares, quasi-likelihood or partial-likelihood fit."""

    beta: Array
    mean: Array
    gradient: Array  # (n, p), of the mean in beta
    weights: Array  # (n,), sampling weights over variances, up to a constant
    scores: Array  # (n, p)
    information: Array  # the expectation of minus the scores' total Jacobian
    loss: float
    converged: bool
    curvature: Callable[[], Array]  # that Jacobian itself
    # The estimate and the rows' influence for sigma or a shape, by its block.
    nuisance: dict[str, tuple[float, Array]] = field(default_factory=dict)

    @cached_property
    def inverse(self) -> Array:
        """The inverse of the curvature."""
        return solve_scaled(self.curvature(), np.eye(len(self.beta)))

    @property
    def pull(self) -> Array:
        """The change in ``beta`` for a unit rise in each outcome, (n, p)."""
        return np.asarray(by_row(self.weights, self.gradient) @ self.inverse)

    @property
    def influence(self) -> Array:
        """Rows whose mean is about the error of ``beta``."""
        return np.asarray(self.scores @ (len(self.scores) * self.inverse))


class Regressor(Protocol):
    """Fits one outcome on any values of the latent variables."""

    def fit(self, mean: BoundMean, beta: Array | None = None) -> Regression:
        """Solve the estimating equations."""

    def score(self, mean: BoundMean, beta: Array) -> Array:
        """Return the equations' total."""


def regressor(problem: Problem) -> Regressor:
    """Return the regression that suits the problem's outcome."""
    survival = problem.observations.survival
    return _Glm(problem) if survival is None else _Cox(problem)


def regress(problem: Problem, mean: BoundMean, beta: Array | None = None) -> Regression:
    """Fit the outcome on a bound mean."""
    return regressor(problem).fit(mean, beta)


class _Cox:
    def __init__(self, problem: Problem) -> None:
        survival = problem.observations.survival
        assert survival is not None
        self._problem = problem
        self._likelihood = PartialLikelihood(survival, problem.y, problem.weights)

    def score(self, mean: BoundMean, beta: Array) -> Array:
        problem = self._problem
        martingale = problem.y - self._likelihood.expected(mean.predictor(beta))
        return np.asarray((problem.weights * martingale) @ mean.gradient(beta))

    def fit(self, mean: BoundMean, beta: Array | None = None) -> Regression:
        problem = self._problem
        beta = np.zeros(problem.p) if beta is None else beta
        design = mean.gradient(beta)
        point = self._likelihood(mean.predictor(beta), design)
        gain = np.inf
        for _ in range(problem.iterations or 50):
            score = point.scores.sum(axis=0)
            step = solve_scaled(point.information, score)
            gain = step @ score
            if not gain > _CLOSE:
                break
            for length in 0.5 ** np.arange(20):
                trial = self._likelihood(mean.predictor(beta + length * step), design)
                if trial.log_likelihood >= point.log_likelihood - 1e-9:
                    beta, point = beta + length * step, trial
                    break
        # A hazard ratio that runs off to infinity leaves next to no information.
        events = problem.weights @ problem.y
        bounded = np.linalg.eigvalsh(point.information)[0] > 1e-9 * events
        return Regression(
            beta=beta,
            mean=point.expected,
            gradient=design,
            weights=problem.weights * point.expected,
            scores=point.scores,
            information=point.information,
            loss=-2 * point.log_likelihood,
            converged=bool(gain <= _CONVERGED and bounded),
            curvature=lambda: point.information,
        )


@dataclass(frozen=True)
class _Point:
    beta: Array
    eta: Array
    mean: Array
    loss: float


def _determines_all(information: Array) -> bool:
    """Whether no move of the coefficients leaves every row's mean as it is.

    A mean that levels off can hide rows on its flat part, where they say nothing.
    """
    size = np.sqrt(np.diag(information)) + 1e-150
    least = np.linalg.eigvalsh(information / np.outer(size, size))[0]
    return bool(least > _LEAST_INFORMATION)


class _Glm:
    """Damped Gauss-Newton steps on the deviance."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._family = problem.outcome.family_at(problem.layout, problem.layout.start)
        trials = problem.observations.trials
        self._sigma: Sigma = 1.0 if trials is None else trials**-0.5

    def _at(self, mean: BoundMean, beta: Array) -> _Point:
        problem = self._problem
        eta = mean.predictor(beta)
        fitted = problem.outcome.response(eta)
        if self._family.location:
            losses = (problem.y - fitted) ** 2
        else:
            losses = -2 * self._family.logpdf(problem.y, fitted, self._sigma)
        return _Point(beta, eta, fitted, float(problem.weights @ losses))

    def _linearize(self, mean: BoundMean, point: _Point) -> tuple[Array, Array, Array]:
        """Return the mean's gradient, the rows' weights and the total score."""
        problem = self._problem
        gradient = mean.gradient(point.beta)
        slope = problem.link.slope(point.eta, point.mean)
        if not isinstance(slope, float):
            gradient = by_row(slope, gradient)
        weights = problem.weights / self._family.variance(point.mean, self._sigma)
        return gradient, weights, gradient.T @ (weights * (problem.y - point.mean))

    def score(self, mean: BoundMean, beta: Array) -> Array:
        return self._linearize(mean, self._at(mean, beta))[2]

    def fit(self, mean: BoundMean, beta: Array | None = None) -> Regression:
        problem = self._problem
        if problem.mean.start is None:  # the predictor is linear, so keep its design
            design = mean.gradient(np.zeros(problem.p))
            offset = mean.predictor(np.zeros(problem.p))
            mean = BoundMean(lambda beta: offset + design @ beta, lambda beta: design)
        fit = self._descend(mean, self._first_guess(mean) if beta is None else beta)
        # A location family's shapes do not enter least squares.
        shapes = [] if self._family.location else list(self._family.estimated_shapes)
        free = [
            s for s in shapes if problem.layout.has_role(shape_block(s), "in_score")
        ]
        for _ in range(_SHAPE_ROUNDS if free else 0):
            found = {
                shape_block(name): self._fit_shape(name, fit.mean) for name in free
            }
            fit = self._descend(mean, fit.beta)
            fit.nuisance.update(found)
        return fit

    def _fit_shape(self, name: str, mean: Array) -> tuple[float, Array]:
        """Maximise the likelihood in one shape; return it with the rows' influence."""
        problem = self._problem

        def terms(value: float) -> Array:
            family = self._family.with_shapes({name: value})
            return problem.weights * family.logpdf(problem.y, mean, self._sigma)

        value = optimize.minimize_scalar(
            lambda value: -terms(value).sum(),
            bounds=self._family.estimated_shapes[name],
            options={"xatol": 1e-9},
        ).x
        self._family = self._family.with_shapes({name: value})
        step = 1e-3 * (abs(value) + 1e-3)
        below, here, above = (terms(value + h) for h in (-step, 0, step))
        bend = np.mean(2 * here - below - above) / step**2
        return float(value), (above - below) / (2 * step * bend)

    def _descend(self, mean: BoundMean, beta: Array) -> Regression:
        problem, y = self._problem, self._problem.y
        point = self._at(mean, beta)
        # From a rough start, a long step can carry a written mean across a pole.
        written = problem.mean.start is not None
        damping = 10.0 if written else _LEAST_DAMPING
        easing = 2.0 if written else 10.0
        close = _CLOSE if problem.link.forward else _CLOSE_NUMERICALLY
        converged = False
        for left in range(problem.iterations or _ITERATIONS, -1, -1):
            gradient, weights, score = self._linearize(mean, point)
            information = gradient.T @ by_row(weights, gradient)
            ridge = np.eye(len(beta)) * (np.trace(information) / len(beta) + 1e-300)
            if not np.isfinite(information.sum() + score.sum()):
                break
            gain = score @ np.linalg.solve(information + 1e-13 * ridge, score)
            unit = weights @ (y - point.mean) ** 2 / len(y) + 1e-16 * (weights @ y**2)
            converged = bool(gain <= _CONVERGED * unit)
            if gain <= close * unit or not left:
                break
            while damping < _MOST_DAMPING:
                step = np.linalg.solve(information + damping * ridge, score)
                trial = self._at(mean, point.beta + step)
                if trial.loss <= point.loss + 1e-14 * abs(point.loss):
                    point = trial
                    damping = max(damping / easing, _LEAST_DAMPING)
                    break
                damping = max(10 * damping, 1e-4)
            else:
                break
        if written or problem.link.forward is None:
            converged = converged and _determines_all(information)
        residual = y - point.mean
        squares = weights * residual**2
        scatter = squares.sum() / max(len(y) - len(beta), 1)
        nuisance = {}
        if self._family.has_scale:
            nuisance["sigma"] = scatter, squares - problem.weights * squares.mean()

        def curvature() -> Array:
            """Differentiate afresh: error in X leaves residuals that bend the loss."""
            if (
                problem.outcome.is_additive or problem.outcome.is_canonical
            ) and not written:
                return np.asarray(information)
            sigma = np.sqrt(scatter) if self._family.has_scale else 1.0
            step = 1e-5 * sigma / np.sqrt(np.diag(information).max() / len(y))
            moved = (point.beta + h for h in step * np.eye(len(beta)))
            falls = np.array([score - self.score(mean, other) for other in moved])
            matrix = (falls + falls.T) / (2 * step)
            usable = np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0
            return np.asarray(matrix if usable else information)

        return Regression(
            beta=point.beta,
            mean=point.mean,
            gradient=gradient,
            weights=weights,
            scores=by_row(weights * residual, gradient),
            information=information,
            loss=point.loss,
            converged=converged,
            curvature=curvature,
            nuisance=nuisance,
        )

    def _first_guess(self, mean: BoundMean) -> Array:
        """Return the user's start, or least squares on the linked outcome."""
        problem, y, link = self._problem, self._problem.y, self._problem.link
        if problem.mean.start is not None:
            return problem.mean.start
        zero = np.zeros(problem.p)
        if link.forward is None:
            return zero
        level = link.forward(average(y, problem.weights))
        target = link.forward(self._family.clip((y + y.mean()) / 2))
        target = np.where(np.isfinite(target), target, level)
        offset, design = mean.predictor(zero), mean.gradient(zero)
        information = design.T @ design + 1e-12 * len(y) * np.eye(problem.p)
        targets = np.column_stack([target - offset, level - offset])
        sloped, flat = np.linalg.solve(information, design.T @ targets).T
        # A link that can overshoot the support must start inside it.
        lower, upper = self._family.support
        for share in 0.5 ** np.arange(10):
            beta = flat + share * (sloped - flat)
            fitted = link.mean(offset + design @ beta)
            if ((fitted >= lower) & (fitted <= upper)).all():
                break
        return np.asarray(beta)
