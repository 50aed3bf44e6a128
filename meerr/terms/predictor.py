"""The mean's formula, turned into curves in X and loadings for each row."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from meerr._arrays import Array, slices, undefined_rows, with_constant
from meerr._subsample import subsample
from meerr.core.means import FactoredMean, Mean, PointwiseMean, TabulatedMean
from meerr.data.table import Table
from meerr.distributions.working import Splines
from meerr.errors import InputError, listing
from meerr.formula.expression import Expression
from meerr.formula.terms import Terms
from meerr.latent.base import Latents
from meerr.resources import require_memory
from meerr.terms.matrix import TermMatrix
from meerr.terms.scope import Scope
from meerr.terms.variable import Variable, probe_rows

MOST_CURVES = (
    40  # functions of the latent variables; the integrals' cost is cubic in it
)
_CURVE_ROWS = 2000  # on which the curves are made orthonormal


class MeanFormula(ABC):
    """Learns the mean's encoding from the training rows, and applies it to any rows.

    ``t`` holds the latent variables on the scales of their measurements.
    """

    names: list[str]
    variables: list[Variable]
    terms: dict[str, list[str]]  # the coefficients' names, by term
    start: Array | None = None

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
    def gradient(self, table: Table, t: Array, coefficients: Array) -> Array:
        """Return the derivatives of `exactly` in the coefficients."""

    @abstractmethod
    def covariates(self, table: Table) -> Array:
        """Return the error-free covariates as columns."""

    @property
    def columns(self) -> list[str]:
        """The columns that the mean reads."""
        return list(dict.fromkeys(name for v in self.variables for name in v.columns))

    @property
    def plain_columns(self) -> list[str]:
        """The columns that `covariates` stand for."""
        return self.columns

    def is_curve(self, term: str, latent: str) -> bool:
        """Whether a term is a function of one latent variable alone."""
        own = [v for v in self.variables if v.label == term and not v.columns]
        return any(latent in variable.expression.variables for variable in own)

    def _pointwise(self, table: Table, unwhiten: Array) -> Mean:
        table = table.only(self.columns)
        return PointwiseMean(
            unwhiten=unwhiten,
            start=None if self.start is None else np.linalg.solve(unwhiten, self.start),
            evaluate=lambda beta, index, t: self.exactly(table.take(index), t, beta),
            differentiate=lambda beta, index, t: self.gradient(
                table.take(index), t, beta
            ),
            index=np.arange(len(table)),
        )


class _Interpolated:
    """Curves that interpolate a mean tabulated across the support."""

    def __init__(self, splines: Splines) -> None:
        self.t = splines.subdivide(4)
        values = np.eye(len(self.t))
        middle = len(self.t) // 2
        values[:, middle] = 1
        self._order = np.roll(np.arange(len(self.t)), -middle)
        self._spline = CubicSpline(self.t, values[:, self._order])

    def __call__(self, t: Array) -> Array:
        inside = np.clip(t, self.t[0], self.t[-1])
        out: Array = self._spline(inside)
        if (beyond := t != inside).any():
            out[beyond] += (t - inside)[beyond, None] * self._spline(inside[beyond], 1)
        return out

    def loadings(self, values: Array) -> Array:
        """Turn the mean's values at ``t``, in the last axis, into loadings."""
        out = values[..., self._order]
        out[..., 1:] -= out[..., :1]
        return out


class LinearPredictor(MeanFormula):
    """A mean given as terms. Cox's are coded with an intercept, which is dropped."""

    def __init__(
        self, terms: Terms, scope: Scope, latents: Latents, *, intercept: bool = True
    ) -> None:
        self.matrix = TermMatrix(terms, scope, latents.names)
        self.variables = [factor.variable for factor in self.matrix.factors]
        self._latents = latents
        self._intercept = intercept
        self._most_curves = MOST_CURVES if scope.dialect.as_in_r else np.inf

    @property
    def plain_columns(self) -> list[str]:
        matrix = self.matrix
        hidden = [] if matrix.separable else matrix.offsets
        plain = (f for f in matrix.factors if not f.has_latent and f not in hidden)
        return [name for factor in plain for name in factor.variable.columns]

    def defined(self, table: Table, t: Array) -> bool:
        x = self._latents.by_name(t)
        return all(f.defined(table, x) for f in self.matrix.factors if f.has_latent)

    def learn(self, table: Table, t: Array, splines: Splines) -> Array:
        matrix = self.matrix
        x = self._latents.by_name(t)
        matrix.learn(table, x, intercept=self._intercept)
        self.names = matrix.names
        if not self.names:
            raise InputError("The mean has no coefficient to estimate. Add a term.")
        self.terms = {}
        for name, product in zip(self.names, matrix.products):
            term = ":".join(piece.factor.label for piece in product) or "Intercept"
            self.terms.setdefault(term, []).append(name)
        self._parts = [part for part in dict.fromkeys(matrix.latent_parts) if part]
        if len(self._parts) > self._most_curves:
            raise InputError(
                f"The formula has {len(self._parts)} functions of the latent "
                f"variable, and the limit is {MOST_CURVES}. Noisy data cannot resolve "
                "so many: use a spline with about 3 to 6 df."
            )
        self._table = _Interpolated(splines)
        if matrix.separable:
            sample = t[subsample(len(t), _CURVE_ROWS)]
            for k, scale in enumerate(self._latents.scales):
                if scale.levels and t.ndim > 1:  # a rare level must not be missed
                    rows = np.unique(t[:, k], return_index=True)[1]
                    sample = np.vstack([sample, t[rows]])
            sample = np.append(sample, splines.knots) if t.ndim == 1 else sample
            self._learn_curves(sample)
        return matrix.evaluate(matrix.products, table, x)

    def _raw_curves(self, t: Array) -> Array:
        if not self._parts:
            return np.empty((len(t), 0))
        return self.matrix.at_nodes(self._parts, self._latents.by_name(t))

    def _learn_curves(self, t: Array) -> None:
        """Choose orthonormal curves, so that the units of X cannot matter."""
        raw = self._raw_curves(t)
        self._center = raw.mean(axis=0)
        size = raw.std(axis=0) + 1e-300
        standard = (raw - self._center) / (size * np.sqrt(len(t)))
        _, values, vectors = np.linalg.svd(standard, full_matrices=False)
        keep = values > 1e-11 * values.max(initial=0)
        vectors = vectors[keep] * np.sign(vectors[keep].sum(axis=1) + 0.1)[:, None]
        self._rotation = vectors.T / values[keep] / size[:, None]
        axes = size[:, None] * vectors.T * values[keep]
        weights = np.column_stack([self._center, axes])
        constant = np.eye(weights.shape[1])[0]
        parts = self.matrix.latent_parts
        self._mixing = np.array(
            [weights[self._parts.index(part)] if part else constant for part in parts]
        )

    def _curves(self, t: Array) -> Array:
        rotated = (self._raw_curves(t) - self._center) @ self._rotation
        return with_constant(rotated)

    def factored(
        self, table: Table, covariates: Array, unwhiten: Array
    ) -> FactoredMean:
        """Return `bind`, for terms that separate into functions of X and of Z."""
        return FactoredMean(
            unwhiten=unwhiten,
            start=None,
            curves=self._curves,
            columns=covariates[:, : len(self.names)],
            mixing=self._mixing,
            offset=self.matrix.offset(table, None),
        )

    def bind(self, table: Table, covariates: Array, unwhiten: Array) -> Mean:
        if self.matrix.separable:
            return self.factored(table, covariates, unwhiten)
        if not self._latents.is_one_number:
            return self._pointwise(table, unwhiten)
        return self._tabulate(table, covariates[:, : len(self.names)], unwhiten)

    def _tabulate(self, table: Table, columns: Array, unwhiten: Array) -> Mean:
        """Expand, row by node, only the columns that do not separate."""
        matrix, curves = self.matrix, self._table
        parts = matrix.latent_parts
        mixed = np.array([any(p.factor.has_columns for p in part) for part in parts])
        separate = [part for part, both in zip(parts, mixed) if not both]
        joined = [part for part, both in zip(parts, mixed) if both]
        plain = matrix.at_nodes(separate, self._latents.by_name(curves.t))
        plain = curves.loadings(plain.T)
        shape = len(table), len(joined) + 1, len(curves.t)
        require_memory(2.0 * np.prod(shape), "The design")
        expanded = np.empty(shape)
        for k, value in enumerate(curves.t):
            at = self._latents.by_name(np.full(len(table), value))
            expanded[:, :-1, k] = matrix.evaluate(joined, table, at) * columns[:, mixed]
            expanded[:, -1, k] = matrix.offset(table, at)
        _require_defined(expanded, table)
        expanded = curves.loadings(expanded)
        columns = columns[:, ~mixed]

        def evaluate(beta: Array, index: Array) -> Array:
            own = np.append(beta[mixed], 1) @ expanded[index]
            return np.asarray(own + (columns[index] * beta[~mixed]) @ plain)

        index = np.arange(len(table))
        return TabulatedMean(unwhiten, None, curves, evaluate, index, 1.0)

    def exactly(self, table: Table, t: Array, coefficients: Array) -> Array:
        offset = self.matrix.offset(table, self._latents.by_name(t))
        return np.asarray(self.gradient(table, t, coefficients) @ coefficients + offset)

    def gradient(self, table: Table, t: Array, coefficients: Array) -> Array:
        x = self._latents.by_name(t)
        return self.matrix.evaluate(self.matrix.products, table, x)

    def covariates(self, table: Table) -> Array:
        matrix = self.matrix
        columns = matrix.of_covariates(table)
        if matrix.offsets and matrix.separable:
            return np.column_stack([columns, matrix.offset(table, None)])
        return columns


class WrittenPredictor(MeanFormula):
    """A mean written out in full, with named parameters."""

    start: Array

    def __init__(
        self,
        expression: Expression,
        scope: Scope,
        latents: Latents,
        parameters: Mapping[str, float],
    ) -> None:
        self.names = list(parameters)
        self.terms = {name: [name] for name in parameters}
        self.start = np.array(list(parameters.values()), float)
        self._latents = latents
        unused = [name for name in self.names if name not in expression.variables]
        clashes = [n for n in self.names if n in scope.columns or n in scope.known]
        clashes += [name for name in self.names if name in (*latents.names, "sigma")]
        if unused or clashes:
            reason = "is not in the mean" if unused else "already names something else"
            raise InputError(
                f"parameters= has {listing(unused or clashes)}, which {reason}. Rename "
                "or remove it."
            )
        self._variable = Variable(expression, scope, [*latents.names, *parameters])
        self.variables = [self._variable]

    def exactly(self, table: Table, t: Array, coefficients: Array) -> Array:
        values = dict(zip(self.names, coefficients)) | self._latents.by_name(t)
        return self._variable.numbers(table, values) * np.ones(len(t))

    def gradient(self, table: Table, t: Array, coefficients: Array) -> Array:
        steps = np.diag(1e-5 * np.abs(np.where(coefficients == 0, 1e-3, coefficients)))
        at = partial(self.exactly, table, t)
        rises = [at(coefficients + h) - at(coefficients - h) for h in steps]
        return np.asarray(np.column_stack(rises) / (2 * np.diag(steps)))

    def defined(self, table: Table, t: Array) -> bool:
        self._variable.forget()
        # X^b is defined below 0 only while b is whole, as a start often is.
        starts = self.start, self.start * (1 + 1e-6) + 1e-9
        return all(np.isfinite(self.exactly(table, t, each)).all() for each in starts)

    def learn(self, table: Table, t: Array, splines: Splines) -> Array:
        self._variable.forget()
        self._table = _Interpolated(splines)
        base = self.exactly(table, t, self.start)
        self._variable.require_finite(base, table)
        few = probe_rows(len(t))
        again = self.exactly(table.take(few), t[few], self.start)
        self._variable.require_rowwise(np.allclose(again, base[few]))
        self._step = 1e-7 * (np.sqrt(np.mean(base**2)) or 1.0)
        # A start of exactly zero can hide the effect of another parameter.
        return self.gradient(table, t, np.where(self.start == 0, 1e-3, self.start))

    def bind(self, table: Table, covariates: Array, unwhiten: Array) -> Mean:
        if not self._latents.is_one_number:
            return self._pointwise(table, unwhiten)
        curves = self._table
        table = table.only(self.columns)

        def evaluate(beta: Array, index: Array) -> Array:
            width = len(curves.t)
            distinct = index if table.columns else index[:1]
            out = np.empty((len(distinct), width))
            for part in slices(len(distinct), 2000):
                rows = table.take(np.repeat(distinct[part], width))
                t = np.tile(curves.t, len(rows) // width)
                out[part] = self.exactly(rows, t, beta).reshape(-1, width)
            return np.broadcast_to(curves.loadings(out), (len(index), width))

        index = np.arange(len(table))
        _require_defined(evaluate(self.start, index), table)
        start = np.linalg.solve(unwhiten, self.start)
        return TabulatedMean(unwhiten, start, curves, evaluate, index, self._step)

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
