"""The root of the corrected score, and the rows' influence on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from meerr._arrays import Array, average, by_row, solve_scaled
from meerr.core.means import CurveMean, FactoredMean
from meerr.core.outcome import shape_block
from meerr.core.problem import Problem
from meerr.corrected.corrections import Correction, Products
from meerr.distributions.family import Family
from meerr.numerics.jacobian import jacobian
from meerr.numerics.newton import newton
from meerr.resources import report_step

_ITERATIONS = 25
_CLOSE = 1e-7  # a squared distance, in standard errors


@dataclass(frozen=True)
class ScoreEquations:
    """A corrected score in the coefficients."""

    mean: CurveMean
    correction: Correction
    weights: Array
    family: Family
    step: float  # of a finite difference in the linear predictor

    def in_coefficients(self, beta: Array, scores: Array) -> Array:
        """Turn scores in the loadings into the rows' terms, further curves last."""
        own, further = np.hsplit(by_row(self.weights, scores), [self._curves])
        terms = self.mean.pull_back(beta, own)
        return np.hstack([terms, further]) if further.size else terms

    @cached_property
    def _curves(self) -> int:
        row = self.mean.take(np.zeros(1, int))
        start = np.ones(row.unwhiten.shape[1]) if row.start is None else row.start
        return int(row.loadings(start).shape[1])

    def terms(self, beta: Array) -> Array:
        """Return the rows' terms, (n, p)."""
        scores = self.correction.scores(self.mean.loadings(beta), self.family)
        return self.in_coefficients(beta, scores)

    def information(self, beta: Array, terms: Array) -> Array:
        """Return minus the Jacobian of the terms' total."""
        mean, correction = self.mean, self.correction
        plain = terms.shape[1] == len(beta)  # with no further curves
        if (
            plain
            and isinstance(correction, Products)
            and isinstance(mean, FactoredMean)
        ):
            return correction.information(mean, self.weights)
        return -self.slopes(beta, terms, correction.scores, self.in_coefficients)

    def slopes(
        self,
        beta: Array,
        base: Array,
        of_loadings: Callable[[Array, Family], Array],
        finish: Callable[[Array, Array], Array],
    ) -> Array:
        """Differentiate the total of ``finish(beta, of_loadings(...))`` in ``beta``."""
        mean, step = self.mean, self.step
        if not isinstance(mean, FactoredMean):

            def total_at(beta: Array) -> Array:
                own = of_loadings(mean.loadings(beta), self.family)
                return np.asarray(finish(beta, own).sum(axis=0))

            # Its loadings are themselves differenced, so the step is longer.
            return jacobian(total_at, beta, 100 * step, base.sum(axis=0)).T
        # One move for each curve serves any number of coefficients.
        loadings = mean.loadings(beta)
        total = np.zeros((base.shape[1], len(beta)))
        for unit in np.eye(self._curves):
            paths = mean.pull_back(beta, np.broadcast_to(unit, loadings.shape))
            moved = finish(beta, of_loadings(loadings + step * unit, self.family))
            total += ((moved - base) / step).T @ paths
        return total


class _Point:
    loss = None

    def __init__(self, equations: ScoreEquations, beta: Array) -> None:
        report_step("solving the corrected score")
        self._equations = equations
        self._beta = beta
        self.terms = equations.terms(beta)
        self.score: Array = self.terms.sum(axis=0)

    @cached_property
    def information(self) -> Array:
        return self._equations.information(self._beta, self.terms)

    def distance(self, step: Array) -> float:
        meat = self.terms.T @ self.terms
        meat += np.diag(1e-10 * np.diag(meat) + 1e-300)
        return float(self.score @ solve_scaled(meat, self.score))


@dataclass(frozen=True)
class ScoreRoot:
    """Coefficients with their equations, the rows' terms, and the information."""

    equations: ScoreEquations
    beta: Array
    terms: Array
    information: Array
    converged: bool

    @classmethod
    def at(cls, equations: ScoreEquations, beta: Array, converged: bool) -> "ScoreRoot":
        """Linearise the equations at given coefficients."""
        point = _Point(equations, beta)
        return cls(equations, beta, point.terms, point.information, converged)

    @cached_property
    def inverse(self) -> Array:
        """Turns a row's terms into its influence on the coefficients."""
        identity = len(self.terms) * np.eye(len(self.beta))
        return solve_scaled(self.information, identity).T


def solve_linear(equations: ScoreEquations) -> ScoreRoot:
    """Solve equations that are linear in the coefficients, in one step."""
    zero = np.zeros(equations.mean.unwhiten.shape[1])
    point = _Point(equations, zero)
    beta = solve_scaled(point.information, point.score)
    stable = np.linalg.eigvalsh(point.information + point.information.T)[0] > 0
    terms = equations.terms(beta)
    return ScoreRoot(equations, beta, terms, point.information, bool(stable))


def solve(equations: ScoreEquations, start: Array, iterations: int | None) -> ScoreRoot:
    """Climb from a start to the nearest maximum of the corrected likelihood.

    That likelihood has no upper bound, and its saddles are the score's false roots.
    """
    steps = iterations or _ITERATIONS
    found = newton(lambda beta: _Point(equations, beta), start, steps, close=_CLOSE)
    point = found.point
    return ScoreRoot(
        equations, found.x, point.terms, point.information, found.converged
    )


def free_shapes(problem: Problem) -> list[str]:
    """Return the shapes that the ordinary fit estimates along with the mean."""
    family, layout = problem.family, problem.layout
    names = [] if family.location else family.estimated_shapes
    return [name for name in names if layout.has_role(shape_block(name), "in_score")]


def shape_scores(root: ScoreRoot, name: str, value: float) -> Array:
    """Return the rows' corrected scores in one of the family's shapes."""
    equations = root.equations
    family = equations.family.with_shapes({name: value})
    position = 2 + list(family.estimated_shapes).index(name)
    return equations.correction.average(
        equations.mean.loadings(root.beta),
        lambda y, mean: family.all_scores(y, mean, 1.0)[position],
    )


def fit_shape(root: ScoreRoot, name: str) -> float:
    """Solve for one shape with the coefficients held, or return the nearer bound."""

    def slope(value: float) -> float:
        return float(average(shape_scores(root, name, value), root.equations.weights))

    lower, upper = root.equations.family.estimated_shapes[name]
    if not slope(lower) > 0:
        return lower
    if not slope(upper) < 0:
        return upper
    return float(optimize.brentq(slope, lower, upper, rtol=1e-7))
