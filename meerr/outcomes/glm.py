"""The ordinary fit of a mean: least squares, or a generalised linear model."""

from functools import cached_property

import numpy as np
from scipy import optimize

from meerr._arrays import Array, average, by_row
from meerr.core.means import BoundMean
from meerr.core.outcome import shape_block
from meerr.core.problem import Problem
from meerr.core.regression import Regression
from meerr.distributions.family import Sigma
from meerr.numerics.jacobian import jacobian
from meerr.numerics.newton import CLOSE, newton

_ITERATIONS = 300
_CLOSE_NUMERICALLY = 1e-7  # a numerical slope is too rough to get closer to the root
_SHAPE_ROUNDS = 3
_LEAST_INFORMATION = 1e-13  # in any direction, on a unit diagonal: rounding alone


class _Point:
    """The deviance at some coefficients, with its derivatives on demand."""

    def __init__(self, glm: "Glm", mean: BoundMean, beta: Array) -> None:
        self._glm, self._bound, self._beta = glm, mean, beta
        problem = glm.problem
        self._eta = mean.predictor(beta)
        self.mean = problem.outcome.response(self._eta)
        self.residual = problem.y - self.mean

    @cached_property
    def loss(self) -> float:
        problem, family = self._glm.problem, self._glm.family
        if family.location:
            return float(problem.weights @ self.residual**2)
        log = family.logpdf(problem.y, self.mean, self._glm.sigma)
        return float(-2 * problem.weights @ log)

    @cached_property
    def gradient(self) -> Array:
        gradient = self._bound.gradient(self._beta)
        slope = self._glm.problem.link.slope(self._eta, self.mean)
        return gradient if isinstance(slope, float) else by_row(slope, gradient)

    @cached_property
    def weights(self) -> Array:
        glm = self._glm
        return glm.problem.weights / glm.family.variance(self.mean, glm.sigma)

    @cached_property
    def score(self) -> Array:
        return np.asarray(self.gradient.T @ (self.weights * self.residual))

    @cached_property
    def information(self) -> Array:
        return np.asarray(self.gradient.T @ by_row(self.weights, self.gradient))

    def distance(self, step: Array) -> float:
        y = self._glm.problem.y
        unit = self.weights @ self.residual**2 / len(y) + 1e-16 * (self.weights @ y**2)
        return float(self.score @ step / unit)


def _determines_all(information: Array) -> bool:
    """Whether no move of the coefficients leaves every row's mean as it is.

    A mean that levels off can hide rows on its flat part, where they say nothing.
    """
    size = np.sqrt(np.diag(information)) + 1e-150
    least = np.linalg.eigvalsh(information / np.outer(size, size))[0]
    return bool(least > _LEAST_INFORMATION)


class Glm:
    """Damped Gauss-Newton steps on the deviance."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.family = problem.outcome.family_at(problem.layout, problem.layout.start)
        self.sigma: Sigma = problem.outcome.precision**-0.5

    def score(self, mean: BoundMean, beta: Array) -> Array:
        return _Point(self, mean, beta).score

    def scores(self, mean: BoundMean, beta: Array) -> Array:
        point = _Point(self, mean, beta)
        return by_row(point.weights * point.residual, point.gradient)

    def fit(self, mean: BoundMean, beta: Array | None = None) -> Regression:
        problem = self.problem
        if problem.mean.start is None:  # the predictor is linear, so keep its design
            design = mean.gradient(np.zeros(problem.p))
            offset = mean.predictor(np.zeros(problem.p))
            mean = BoundMean(lambda beta: offset + design @ beta, lambda beta: design)
        fit = self._descend(mean, self._first_guess(mean) if beta is None else beta)
        # A location family's shapes do not enter least squares.
        shapes = [] if self.family.location else list(self.family.estimated_shapes)
        layout = problem.layout
        free = [s for s in shapes if layout.has_role(shape_block(s), "in_score")]
        for _ in range(_SHAPE_ROUNDS if free else 0):
            found = {shape_block(s): self._fit_shape(s, fit.mean) for s in free}
            fit = self._descend(mean, fit.beta)
            fit.nuisance.update(found)
        return fit

    def _fit_shape(self, name: str, mean: Array) -> tuple[float, Array]:
        """Maximise the likelihood in one shape; return it with the rows' influence."""
        problem = self.problem

        def terms(value: float) -> Array:
            family = self.family.with_shapes({name: value})
            return problem.weights * family.logpdf(problem.y, mean, self.sigma)

        value = optimize.minimize_scalar(
            lambda value: -terms(value).sum(),
            bounds=self.family.estimated_shapes[name],
            options={"xatol": 1e-9},
        ).x
        self.family = self.family.with_shapes({name: value})
        step = 1e-3 * (abs(value) + 1e-3)
        below, here, above = (terms(value + h) for h in (-step, 0, step))
        bend = np.mean(2 * here - below - above) / step**2
        return float(value), (above - below) / (2 * step * bend)

    def _descend(self, mean: BoundMean, beta: Array) -> Regression:
        problem, y = self.problem, self.problem.y
        # From a rough start, a long step can carry a written mean across a pole.
        written = problem.mean.start is not None
        found = newton(
            lambda beta: _Point(self, mean, beta),
            beta,
            problem.iterations or _ITERATIONS,
            close=CLOSE if problem.link.forward else _CLOSE_NUMERICALLY,
            cautious=written,
        )
        point, converged = found.point, found.converged
        score, information, weights = point.score, point.information, point.weights
        if written or problem.link.forward is None:
            converged = converged and _determines_all(information)
        squares = weights * point.residual**2
        scatter = squares.sum() / max(len(y) - len(beta), 1)
        nuisance = {}
        if self.family.has_scale:
            nuisance["sigma"] = scatter, squares - problem.weights * squares.mean()

        def curvature() -> Array:
            """Differentiate afresh: error in X leaves residuals that bend the loss."""
            plain = problem.outcome.is_additive or problem.outcome.is_canonical
            if plain and not written:
                return np.asarray(information)
            sigma = np.sqrt(scatter) if self.family.has_scale else 1.0
            step = 1e-5 * sigma / np.sqrt(np.diag(information).max() / len(y))
            rises = jacobian(lambda b: self.score(mean, b), found.x, step, score)
            matrix = -(rises + rises.T) / 2
            usable = np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0
            return np.asarray(matrix if usable else information)

        return Regression(
            beta=found.x,
            mean=point.mean,
            gradient=point.gradient,
            weights=weights,
            scores=by_row(weights * point.residual, point.gradient),
            information=information,
            loss=point.loss,
            converged=converged,
            curvature=curvature,
            nuisance=nuisance,
        )

    def _first_guess(self, mean: BoundMean) -> Array:
        """Return the user's start, or least squares on the linked outcome."""
        problem, y, link = self.problem, self.problem.y, self.problem.link
        if problem.mean.start is not None:
            return problem.mean.start
        zero = np.zeros(problem.p)
        if link.forward is None:
            return zero
        level = link.forward(average(y, problem.weights))
        target = link.forward(self.family.clip((y + y.mean()) / 2))
        target = np.where(np.isfinite(target), target, level)
        offset, design = mean.predictor(zero), mean.gradient(zero)
        information = design.T @ design + 1e-12 * len(y) * np.eye(problem.p)
        targets = np.column_stack([target - offset, level - offset])
        sloped, flat = np.linalg.solve(information, design.T @ targets).T
        # A link that can overshoot the support must start inside it.
        lower, upper = self.family.support
        for share in 0.5 ** np.arange(10):
            beta = flat + share * (sloped - flat)
            fitted = link.mean(offset + design @ beta)
            if ((fitted >= lower) & (fitted <= upper)).all():
                break
        return np.asarray(beta)
