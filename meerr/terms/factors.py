"""One factor of a term as columns: numbers as they are, categories by contrasts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import (
    Contrasts,
    CustomContrasts,
    TreatmentContrasts,
)

from meerr._arrays import Array
from meerr.data.table import Table, level_named, match_levels, sorted_levels
from meerr.errors import InputError, listing, warn
from meerr.formula.expression import Expression
from meerr.formula.terms import MOST_COLUMNS
from meerr.terms.functions import Category
from meerr.terms.scope import Scope
from meerr.terms.variable import Variable, probe_rows

# The latent variables' values by name, where an expression needs them.
Supplied = Mapping[str, Array] | None


class Factor:
    """A factor, with the levels or column names that it had in training."""

    def __init__(
        self, expression: Expression, scope: Scope, latents: list[str]
    ) -> None:
        self.variable = Variable(expression, scope, latents)
        self.label = expression.label
        self._latents = [name for name in latents if name in expression.variables]
        self.has_latent = bool(self._latents)
        self.has_columns = bool(self.variable.columns)
        self.levels: list[Any] | None = None
        self._keys: list[Any] = []
        self._contrasts: Any = TreatmentContrasts()
        self._codings: dict[bool, tuple[Array, list[str]]] = {}
        if not self.has_latent and not self.has_columns:
            scope.refuse_hidden(expression)
            raise expression.source.error(
                f"{self.label} uses no column of the data. If it is an array of yours, "
                "add it to the data as a column."
            )

    def _raw(self, table: Table, x: Supplied) -> Any:
        return self.variable.raw(table, x and {name: x[name] for name in self._latents})

    def learn(self, table: Table, x: Supplied) -> Array:
        """Fix the factor's state on the training rows, and return its values."""
        self.variable.forget()
        value = self._raw(table, x)
        category = _as_category(value)
        if category is not None:
            self._learn_levels(category)
        elif isinstance(value, Mapping | pd.DataFrame):
            self._keys = [key for key in value if not str(key).startswith("__")]
        elif np.ndim(value) == 2:
            self._keys = list(range(np.shape(value)[1]))
        values = self._encode(value, len(table))
        if np.isfinite(values).all():
            few = probe_rows(len(table))
            try:
                own_x = x and {name: each[few] for name, each in x.items()}
                again = self.values(table.take(few), own_x)
            except InputError:
                again = np.full(1, np.nan)
            slack = 1e-9 * np.abs(values[few]).max()
            self.variable.require_rowwise(np.allclose(again, values[few], 1e-7, slack))
        return values

    def defined(self, table: Table, x: Supplied) -> bool:
        """Whether the factor is finite on these values, were it learnt from them."""
        try:
            return bool(np.isfinite(self.learn(table, x)).all())
        except InputError:
            # A basis need not suit a narrow probe: its knots may lie outside. Any true
            # fault shows again on the training rows.
            return self.variable.finite_inside(table, x)

    def _learn_levels(self, category: Category) -> None:
        values = pd.Series(category.values)
        present = sorted_levels(values.dropna().unique())
        if len(present) > MOST_COLUMNS:
            raise InputError(
                f"{self.label} has {len(present):,} levels, such as "
                f"{listing(present[:3])}, and a design may have {MOST_COLUMNS} "
                "columns. If these are numbers, convert them; if they are identifiers, "
                "leave the column out."
            )
        order = category.levels
        if order is None and isinstance(values.dtype, pd.CategoricalDtype):
            order = values.cat.categories
        try:
            listed = present
            if order is not None:
                listed = [level_named(level, present) for level in order]
        except TypeError:
            raise self.variable.expression.source.error(
                "levels= must be a list."
            ) from None
        if left_out := [level for level in present if level not in listed]:
            raise self.variable.expression.source.error(
                f"The levels of {self.label} leave out {listing(left_out)}. List every "
                "level, or drop those rows."
            )
        listed = list(dict.fromkeys(listed))
        for reference in category.references:
            first = self._reference(reference, listed, present)
            listed.insert(0, listed.pop(listed.index(first)))
        used = set(present)
        self.levels = [level for level in listed if level in used]
        if len(self.levels) < 2:
            raise InputError(
                f"{self.label} has only the level {listing(self.levels)} among the "
                "rows used, so its effect cannot be estimated. Remove it from the "
                "formula."
            )
        contrasts = category.contrasts
        if isinstance(contrasts, type):
            contrasts = contrasts()
        self._contrasts = TreatmentContrasts() if contrasts is None else contrasts

    def _reference(self, ref: Any, listed: list[Any], present: list[Any]) -> Any:
        """Return the level that relevel() means. In R, a number is a position."""
        level = level_named(ref, listed)
        if not isinstance(ref, str | bool) and ref in range(1, len(listed) + 1):
            named, level = level, listed[int(ref) - 1]
            if named in listed and named != level:
                warn(
                    f"In {self.label} the number is a position, as in R, so the "
                    f"reference is the level {level!r}. Name a level in quotes, such "
                    f"as '{named}'."
                )
        if level not in present:
            raise self.variable.expression.source.error(
                f"No row has the reference level {level!r}. Choose one of "
                f"{listing(present)}."
            )
        return level

    def values(self, table: Table, x: Supplied) -> Array:
        """Return numbers (n, k), or categories' positions (n,) among the levels."""
        return self._encode(self._raw(table, x), count_rows(table, x))

    def _encode(self, value: Any, n: int) -> Array:
        if self.levels is not None:
            value = value.values if isinstance(value, Category) else value
            codes = match_levels(self.label, pd.Series(value), self.levels)
            out = np.where(codes < 0, np.nan, codes)
        elif isinstance(value, Mapping | pd.DataFrame):
            columns = [self.variable.as_floats(value[key]) for key in self._keys]
            out = np.column_stack(columns) if columns else np.empty(0)
        else:
            out = self.variable.as_floats(value)
            out = out[:, None] if out.ndim == 1 else out
        if out.ndim not in (1, 2) or len(out) != n or (n and not out.size):
            raise self.variable.expression.source.error(
                f"{self.label} must give a value for each row."
            )
        return out

    def names(self, reduced: bool) -> list[str]:
        """Return the names of the factor's columns."""
        if self.levels is not None:
            return self._coding(reduced)[1]
        return [f"{self.label}[{key}]" for key in self._keys] or [self.label]

    def columns(self, values: Array, reduced: bool) -> Array:
        """Turn `values` into columns; ``reduced`` leaves room for an intercept."""
        if self.levels is None:
            return values
        return np.asarray(self._coding(reduced)[0][np.nan_to_num(values).astype(int)])

    def _coding(self, reduced: bool) -> tuple[Array, list[str]]:
        if reduced not in self._codings:
            try:
                contrasts = self._contrasts
                if not isinstance(contrasts, Contrasts):
                    contrasts = CustomContrasts(contrasts)
                matrix = contrasts.get_coding_matrix(self.levels, reduced_rank=reduced)
                pattern = contrasts.get_factor_format(self.levels, reduced_rank=reduced)
                names = [pattern.format(name=self.label, field=key) for key in matrix]
                self._codings[reduced] = np.asarray(matrix, float), names
            except Exception as error:
                raise self.variable.expression.source.error(
                    f"Cannot code {self.label}, whose levels are "
                    f"{listing(self.levels or [])}: {error}"
                ) from error
        return self._codings[reduced]


def count_rows(table: Table, x: Supplied) -> int:
    """Return the number of values: of the latent variables if given, else of rows."""
    return len(next(iter(x.values()))) if x else len(table)


def _as_category(value: Any) -> Category | None:
    if isinstance(value, Category):
        return value if np.ndim(value.values) == 1 else None
    if isinstance(value, pd.Categorical | pd.Series | np.ndarray) and value.ndim == 1:
        dtype = value.dtype
        if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "UST":
            return Category(value)
        if dtype.kind == "O" and any(isinstance(item, str) for item in value):
            return Category(value)
    return None
