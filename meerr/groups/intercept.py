"""A random intercept: generalised least squares, with its variances by REML.

A group's outcomes have the covariance V = σ²I + τ²J. The two variances solve the
restricted likelihood's equations, each quadratic form corrected for the design's error
(Goldstein, *Restricted unbiased iterative generalized least-squares estimation*).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array, by_row, solve_scaled
from meerr.groups.least_squares import Centering, NoisyDesign, NormalEquations
from meerr.groups.solution import Solution
from meerr.groups.sums import Groups

BETWEEN = "intercepts"  # the block of τ²
_ITERATIONS = 300
_UNDAMPED = 20  # steps, after which a search that still moves is taken to swing
_CLOSE = 1e-10  # a change in the variances, against their sum
# Of what the readings leave. With less, the intercepts would count as fixed effects.
_LEAST_SCATTER = 1e-3


@dataclass(frozen=True)
class Exchangeable(Centering):
    """The matrix ``diagonal * I + common * J`` in each group."""

    groups: Groups
    cells: Groups | None  # the rows of one group that share an error
    diagonal: float = 1.0
    common: Array | float = 0.0  # (n,)

    @classmethod
    def identity(
        cls, weights: Array, subject: Array | None, group: Array
    ) -> "Exchangeable":
        """Return the centring that changes nothing."""
        groups = Groups.of(group)
        cells = None if subject is None else groups.crossed(subject)
        return cls(weights, subject, groups, cells)

    def _apply(self, values: Array, totals: Array) -> Array:
        return self.diagonal * values + by_row(np.asarray(self.common), totals)

    def __call__(self, values: Array) -> Array:
        return self._apply(values, self.groups.own_totals(values))

    def own(self, values: Array) -> Array:
        totals = values if self.cells is None else self.cells.own_totals(values)
        return self._apply(values, totals)


@dataclass(frozen=True)
class Intercepts(Solution):
    """The generalised least-squares fit at some values of σ² and τ²."""

    identity: Exchangeable

    blocks = "sigma", BETWEEN

    @classmethod
    def fit(
        cls, design: NoisyDesign, identity: Exchangeable, iterations: int | None
    ) -> "Intercepts":
        """Alternate between the coefficients and the variances, by Fisher scoring."""
        residuals = design.residuals(NormalEquations(design.as_exact, identity).solve())
        left = float(np.mean(residuals**2))
        within = residuals - identity.groups.own_totals(residuals) / cls._size(identity)
        least = _LEAST_SCATTER * float(np.mean(within**2)) + 1e-14 * left
        state = cls(design, np.array([left, 0.0]), True, identity)
        for step in range(iterations or _ITERATIONS):
            change = state._scored(least) - state.variances
            if np.abs(change).max() < _CLOSE * state.variances.sum():
                return state
            change *= 1.0 if step < _UNDAMPED else 0.5
            state = replace(state, variances=state.variances + change)
        return replace(state, converged=False)

    @staticmethod
    def _size(identity: Exchangeable) -> Array:
        return np.asarray(identity.groups.sizes[identity.groups.codes])

    @cached_property
    def _k(self) -> Array:
        """The number of rows in each row's group."""
        return self._size(self.identity)

    @cached_property
    def _precisions(self) -> tuple[float, Array]:
        """The eigenvalues of V⁻¹: of contrasts within a group, and of its mean."""
        within, between = self.variances
        return float(1 / within), 1 / (within + self._k * between)

    def _form(self, of_contrasts: float, of_mean: Array) -> Exchangeable:
        common = (of_mean - of_contrasts) / self._k
        return replace(self.identity, diagonal=of_contrasts, common=common)

    @cached_property
    def equations(self) -> NormalEquations:
        return NormalEquations(self.design, self._form(*self._precisions))

    @cached_property
    def _quadratics(self) -> list[NormalEquations]:
        """The forms V⁻¹V'V⁻¹, where V' is the derivative in each variance."""
        within, between = self._precisions
        forms = self._form(within**2, between**2), self._form(0, self._k * between**2)
        return [NormalEquations(self.design, form, projected=False) for form in forms]

    @cached_property
    def _information(self) -> Array:
        """Each row's share (2, 2, n) of the traces of V⁻¹V'V⁻¹V'."""
        (within, between), k = self._precisions, self._k
        first = within**2 * (k - 1) / k + between**2 / k
        rows = np.array([[first, between**2], [between**2, k * between**2]])
        return np.asarray(rows * self.identity.weights)

    def _squares(self, beta: Array) -> Array:
        """Return each row's share (n, 2) of the corrected forms in the residuals."""
        residuals = self.identity.weights * self.design.residuals(beta)
        return np.column_stack(
            [
                residuals * form.residuals(beta) - form.excess_square(beta)
                for form in self._quadratics
            ]
        )

    def _scored(self, least: float) -> Array:
        """Return the variances after one step, within their bounds."""
        # A search passes through variances at which the correction has no sound root.
        sound = self.equations.reliability > 0
        fit = self if sound else self.with_design(self.design.as_exact)
        information = fit.equations.information
        spent = [
            np.trace(solve_scaled(information, form.information))
            for form in fit._quadratics
        ]
        totals = fit._squares(fit.beta).sum(axis=0) + spent
        matrix = self._information.sum(axis=2)
        within, between = solve_scaled(matrix, totals)
        if within < least:
            within, between = least, (totals[1] - matrix[1, 0] * least) / matrix[1, 1]
        if between < 0:
            within, between = max(totals[0] / matrix[0, 0], least), 0.0
        return np.array([within, between])

    def of_variances(self, beta: Array) -> Array:
        expected = np.einsum("jkn,k->nj", self._information, self.variances)
        matrix = self._information.mean(axis=2)
        return solve_scaled(matrix, (self._squares(beta) - expected).T).T

    def variance_slopes(self, beta: Array) -> Array:
        slopes = np.array([form.square_slope(beta) for form in self._quadratics])
        return solve_scaled(self._information.sum(axis=2), slopes).T
