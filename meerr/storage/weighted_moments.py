"""The moment equations that files of format 2 hold the root of.

Outside polynomials they are ``y a(W) - b(W)``, where ``a`` is the mean's gradient
expected given W, and ``E[b(W) | X] = m(X) E[a(W) | X]``. They are unbiased only if the
mean's form is right, so no new fit uses them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy.interpolate import CubicSpline

from meerr._arrays import Array, by_row, solve_scaled
from meerr.core.calibration import precision_weights
from meerr.core.first_stage import first_stage
from meerr.core.problem import Problem
from meerr.core.structure import Polynomial
from meerr.corrected.corrections import Correction, Curves, is_least_squares
from meerr.corrected.kernel import RIDGE, Smearing
from meerr.corrected.score import CorrectedScore
from meerr.distributions.family import Family
from meerr.distributions.links import IDENTITY, Link
from meerr.encoding.design import Design
from meerr.estimators.base import Saved, Settings
from meerr.estimators.moments.fit import Moments
from meerr.numerics.newton import CONVERGED
from meerr.predictors.normal import NormalPredictor
from meerr.resources import require_memory


@dataclass(frozen=True)
class _Tables(Correction):
    y: Array
    tables: Array  # (n, J, J + 1): b for each function of a basis, then a
    at_nodes: Array  # (J, T), the curves in that basis
    link: Link

    def scores(self, loadings: Array, family: Family) -> Array:
        eta = loadings @ self.at_nodes.T
        mean = self.link.mean(eta)
        a, b = self.tables[:, :, -1], self.tables[:, :, :-1]
        by_value = by_row(self.y, a) - np.einsum("nts,ns->nt", b, mean)
        return np.asarray((by_value * self.link.slope(eta, mean)) @ self.at_nodes)

    def squares(self, loadings: Array, family: Family) -> Array:
        raise NotImplementedError

    def products(self) -> NoReturn:
        raise NotImplementedError  # these fits made no allowance for many coefficients


class _WeightedScore(CorrectedScore):
    @cached_property
    def polynomial(self) -> Polynomial | None:
        return super().polynomial if self.problem.link is IDENTITY else None

    @cached_property
    def weights(self) -> Array:
        return precision_weights(self.problem, *self.problem.measure(self.theta))

    def correction(self, problem: Problem, theta: Array, widened: bool) -> Correction:
        if self.polynomial:
            return super().correction(problem, theta, widened)
        basis: Curves = problem.curves_at(theta)
        at_nodes = np.eye(basis(self.kernel.x[:1]).shape[1])
        if not is_least_squares(problem):
            nodes = problem.splines.subdivide(2)
            basis, at_nodes = CubicSpline(nodes, np.eye(len(nodes))), basis(nodes)
        require_memory(2.0 * problem.n * len(at_nodes) ** 2, "The moment equations")
        values = basis(self.kernel.x)

        def along_grid(smearing: Smearing) -> Array:
            a = smearing.backward @ values
            target = (smearing.forward @ a)[:, :, None] * values[:, None]
            ridge = RIDGE * np.diag(smearing.density @ smearing.splines)
            b = smearing.undo(target.reshape(len(values), -1), ridge)
            return np.dstack([b.reshape(*a.shape, -1), a])

        def exactly(x: Array) -> Array:
            own = basis(x)
            return np.dstack([own[:, :, None] * own[:, None], own])

        tables = self.kernel.by_row(problem, theta, along_grid, exactly)
        return _Tables(problem.y, tables, at_nodes, problem.link)


class WeightedMoments(Moments):
    """A saved root of those equations, which predicts by the normal calibration."""

    saved_as = "moments of format 2"
    has_scatter = False
    score_kind = _WeightedScore

    def new_predictor(self) -> NormalPredictor:
        return NormalPredictor(self)

    @classmethod
    def restore(cls, design: Design, saved: Saved, settings: Settings) -> Moments:
        problem = design.problem
        beta = np.linalg.solve(design.coordinates.unwhiten, saved["coefficients"])
        theta = problem.layout.put(first_stage(problem).theta, "mean", beta)
        fit = cls(problem, settings, {"theta": theta, "converged": np.array(True)})
        terms = fit.root.terms
        total = terms.sum(axis=0)
        distance = total @ solve_scaled(terms.T @ terms, total)
        fit.converged = bool(distance < 10 * CONVERGED)
        return fit

    def arrays(self) -> dict[str, Array]:
        return {"coefficients": self.problem.mean.unwhiten @ self.root.beta}
