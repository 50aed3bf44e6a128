"""The mean's formula, turned into curves in X and loadings for each row."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from scipy.interpolate import CubicSpline

from meerr._arrays import Array, slices, subsample, undefined_rows
from meerr.design.matrix import TermMatrix
from meerr.design.means import FactoredMean, Mean, TabulatedMean
from meerr.design.scales import LatentScale
from meerr.design.scope import Scope
from meerr.design.table import Table
from meerr.design.variable import Variable, probe_rows
from meerr.distributions.working import Splines
from meerr.errors import InputError, listing
from meerr.formula.expression import Expression
from meerr.formula.terms import Terms
from meerr.resources import require_memory


class Predictor(ABC):
    """Learns the mean's encoding from the training rows, and applies it to any rows.

    The engine works with ``t``, the latent variable on the scale of its measurement.
    """

    names: list[str]
    variables: list[Variable]

    @abstractmethod
    def defined(self, table: Table, t: Array) -> bool:
        """Whether the mean is finite with one value of ``t`` for each row."""

    @abstractmethod
    def learn(self, table: Table, t: Array, splines: Splines) -> Array:
        """Fix all state, and return the predictor's gradient in its coefficients."""

    @abstractmethod
    def bind(self, table: Table, covariates: Array, unwhiten: Array) -> Mean:
        """Return the predictor for some rows, given their `covariates`."""

    @abstractmethod
    def exactly(self, table: Table, t: Array, coefficients: Array) -> Array:
        """Evaluate the formula itself, with one value of ``t`` for each row."""

    @abstractmethod
    def covariates(self, table: Table) -> Array:
        """Return the error-free covariates as columns."""


class _Interpolated:
    """Curves that interpolate a mean tabulated across the support."""

    def __init__(self, splines: Splines) -> None:
        self.t = splines.subdivide(4)
        values = np.eye(len(self.t))
        self._middle = len(self.t) // 2
        values[:, self._middle] = 1
        self._order = np.roll(np.arange(len(self.t)), -self._middle)
        self._spline = CubicSpline(self.t, values[:, self._order])

    def __call__(self, t: Array) -> Array:
        inside = np.clip(t, self.t[0], self.t[-1])
        out = self._spline(inside)
        if (beyond := t != inside).any():
            out[beyond] += (t - inside)[beyond, None] * self._spline(inside[beyond], 1)
        return out

    def loadings(self, values: Array) -> Array:
        """Turn the mean's values at ``t``, in the last axis, into loadings."""
        out = values[..., self._order]
        out[..., 1:] -= out[..., :1]
        return out


class LinearPredictor(Predictor):
    """A mean given as terms."""

    def __init__(self, terms: Terms, scope: Scope, scale: LatentScale) -> None:
        self.matrix, self._scale = TermMatrix(terms, scope, scale.name), scale
        self.variables = [factor.variable for factor in self.matrix.factors]

    def defined(self, table: Table, t: Array) -> bool:
        x = self._scale.to_latent(t)
        latent = (factor for factor in self.matrix.factors if factor.has_latent)
        return all(np.isfinite(factor.learn(table, x)).all() for factor in latent)

    def learn(self, table: Table, t: Array, splines: Splines) -> Array:
        matrix, x = self.matrix, self._scale.to_latent(t)
        matrix.learn(table, x)
        self.names = matrix.names
        if not self.names:
            raise InputError("The mean has no coefficient to estimate. Add a term.")
        self._table = _Interpolated(splines)
        if matrix.separable:
            self._learn_curves(np.append(t[subsample(len(t), 2000)], splines.knots))
        return matrix.evaluate(matrix.products, table, x)

    def _learn_curves(self, t: Array) -> None:
        """Choose orthonormal curves, so that the units of X cannot matter."""
        parts = self.matrix.latent_parts
        self._parts = [part for part in dict.fromkeys(parts) if part]
        raw = self.matrix.at_nodes(self._parts, self._scale.to_latent(t))
        self._center, size = raw.mean(axis=0), raw.std(axis=0) + 1e-300
        standard = (raw - self._center) / (size * np.sqrt(len(t)))
        _, values, vectors = np.linalg.svd(standard, full_matrices=False)
        keep = values > 1e-11 * values[0]
        vectors = vectors[keep] * np.sign(vectors[keep].sum(axis=1) + 0.1)[:, None]
        self._rotation = vectors.T / values[keep] / size[:, None]
        weights = np.column_stack(
            [self._center, size[:, None] * vectors.T * values[keep]]
        )
        constant = np.eye(weights.shape[1])[0]
        self._mixing = np.array(
            [weights[self._parts.index(part)] if part else constant for part in parts]
        )

    def _curves(self, t: Array) -> Array:
        raw = self.matrix.at_nodes(self._parts, self._scale.to_latent(t))
        return np.column_stack([np.ones(len(t)), (raw - self._center) @ self._rotation])

    def bind(self, table: Table, covariates: Array, unwhiten: Array) -> Mean:
        matrix, columns = self.matrix, covariates[:, : len(self.names)]
        if matrix.separable:
            offset = matrix.offset(table, None)
            return FactoredMean(
                self._curves, unwhiten, None, columns, self._mixing, offset
            )
        return self._tabulate(table, columns, unwhiten)

    def _tabulate(self, table: Table, columns: Array, unwhiten: Array) -> Mean:
        """Expand, row by node, only the columns that do not separate."""
        matrix, curves, parts = self.matrix, self._table, self.matrix.latent_parts
        mixed = np.array([any(p.factor.has_columns for p in part) for part in parts])
        x = self._scale.to_latent(curves.t)
        plain = matrix.at_nodes([p for p, m in zip(parts, mixed) if not m], x)
        plain = curves.loadings(plain.T)
        require_memory(2.0 * len(table) * (mixed.sum() + 1) * len(x), "The design")
        expanded = np.empty((len(table), mixed.sum() + 1, len(x)))
        for k, value in enumerate(x):
            at = np.full(len(table), value)
            values = matrix.evaluate([p for p, m in zip(parts, mixed) if m], table, at)
            expanded[:, :-1, k] = values * columns[:, mixed]
            expanded[:, -1, k] = matrix.offset(table, at)
        _require_defined(expanded, table)
        expanded, columns = curves.loadings(expanded), columns[:, ~mixed]

        def evaluate(beta: Array, index: Array) -> Array:
            own = np.append(beta[mixed], 1) @ expanded[index]
            return own + (columns[index] * beta[~mixed]) @ plain

        return TabulatedMean(
            curves, unwhiten, None, evaluate, np.arange(len(table)), 1.0
        )

    def exactly(self, table: Table, t: Array, coefficients: Array) -> Array:
        matrix, x = self.matrix, self._scale.to_latent(t)
        design = matrix.evaluate(matrix.products, table, x)
        return design @ coefficients + matrix.offset(table, x)

    def covariates(self, table: Table) -> Array:
        matrix = self.matrix
        columns = matrix.of_covariates(table)
        if matrix.offsets and matrix.separable:
            return np.column_stack([columns, matrix.offset(table, None)])
        return columns


class WrittenPredictor(Predictor):
    """A mean written out in full, with named parameters."""

    def __init__(
        self,
        expression: Expression,
        scope: Scope,
        scale: LatentScale,
        parameters: Mapping[str, float],
    ) -> None:
        self.names, self._scale = list(parameters), scale
        self.start = np.array(list(parameters.values()), float)
        unused = [name for name in self.names if name not in expression.variables]
        clashes = [n for n in self.names if n in scope.columns or n in scope.known]
        clashes += [name for name in self.names if name in (scale.name, "sigma")]
        if unused or clashes:
            reason = "is not in the mean" if unused else "already names something else"
            raise InputError(
                f"parameters= has {listing(unused or clashes)}, which {reason}. Rename "
                "or remove it."
            )
        self._variable = Variable(expression, scope, [scale.name, *parameters])
        self.variables = [self._variable]

    def exactly(self, table: Table, t: Array, coefficients: Array) -> Array:
        values = dict(zip(self.names, coefficients))
        values[self._scale.name] = self._scale.to_latent(t)
        return self._variable.numbers(table, values) * np.ones(len(t))

    def defined(self, table: Table, t: Array) -> bool:
        self._variable.forget()
        return bool(np.isfinite(self.exactly(table, t, self.start)).all())

    def learn(self, table: Table, t: Array, splines: Splines) -> Array:
        self._variable.forget()
        self._table = _Interpolated(splines)
        base, few = self.exactly(table, t, self.start), probe_rows(len(t))
        self._variable.require_finite(base, table)
        again = self.exactly(table.take(few), t[few], self.start)
        self._variable.require_rowwise(np.allclose(again, base[few]))
        self._step = 1e-7 * (np.sqrt(np.mean(base**2)) or 1.0)
        # A start of exactly zero can hide the effect of another parameter.
        start = np.where(self.start == 0, 1e-3, self.start)
        steps = np.diag(1e-5 * np.abs(start))
        rises = [
            self.exactly(table, t, start + h) - self.exactly(table, t, start - h)
            for h in steps
        ]
        return np.column_stack(rises) / (2 * np.diag(steps))

    def bind(self, table: Table, covariates: Array, unwhiten: Array) -> Mean:
        curves = self._table
        used = {name: table.columns[name] for name in self._variable.columns}
        table = Table(used, table.labels)

        def evaluate(beta: Array, index: Array) -> Array:
            width = len(curves.t)
            distinct = index if used else index[:1]
            out = np.empty((len(distinct), width))
            for part in slices(len(distinct), 2000):
                rows = table.take(np.repeat(distinct[part], width))
                t = np.tile(curves.t, len(rows) // width)
                out[part] = self.exactly(rows, t, beta).reshape(-1, width)
            return np.broadcast_to(curves.loadings(out), (len(index), width))

        index, start = np.arange(len(table)), np.linalg.solve(unwhiten, self.start)
        _require_defined(evaluate(self.start, index), table)
        return TabulatedMean(curves, unwhiten, start, evaluate, index, self._step)

    def covariates(self, table: Table) -> Array:
        columns = [np.ones((len(table), 1))]
        for name in self._variable.columns:
            column = table.columns[name]
            if not isinstance(column, np.ndarray):
                column = np.eye(len(column.categories))[column.codes]
            columns.append(column)
        return np.column_stack(columns)


def _require_defined(values: Array, table: Table) -> None:
    bad = undefined_rows(values)
    if bad.any():
        raise InputError(
            f"In {table.rows(bad)} the mean is undefined for part of the latent "
            "variable's range. Correct those rows, or change the transform."
        )
