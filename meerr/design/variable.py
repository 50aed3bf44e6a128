"""An expression compiled for evaluation, with the state of its transforms."""

import ast
import copy
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, undefined_rows
from meerr.design.functions import Category
from meerr.design.scope import Scope
from meerr.design.table import Table
from meerr.errors import InputError, MeerrError, listing
from meerr.formula.expression import Expression, called


class Variable:
    """Evaluates one expression. Its first evaluation fixes every transform's state.

    ``supplied`` names are passed in at each call: the latent variable, parameters.
    """

    def __init__(
        self, expression: Expression, scope: Scope, supplied: Collection[str] = ()
    ) -> None:
        scope.check(expression)
        self.expression, self.label = expression, expression.label
        names = [name for name in expression.variables if name not in supplied]
        self.columns = [name for name in names if scope.is_column(name)]
        self._names = {
            name: scope.constant(name, expression)
            for name in names
            if name not in self.columns
        }
        self._states: list[dict[str, Any]] = []
        tree = copy.deepcopy(expression.tree)
        for node in list(ast.walk(tree)):
            name = called(node)
            if name is None or not isinstance(node, ast.Call):
                continue
            # A key that no column can have, so that a column `log` hides nothing.
            function = self._names[f"`{name}"] = scope.function(name, expression)
            node.func = ast.Name(f"`{name}", ast.Load())
            if getattr(function, "__is_stateful_transform__", False):
                key = f"`{len(self._states)}"
                self._states.append(self._names.setdefault(key, {}))
                node.keywords.append(ast.keyword("_state", ast.Name(key, ast.Load())))
        for node in ast.walk(tree):
            if isinstance(node, ast.BinOp) and isinstance(node.left, ast.Constant):
                # Whole-number arithmetic such as 9^9^9 would run for ever.
                whole = type(node.left.value) is int and isinstance(node.op, ast.Pow)
                node.left = ast.Constant(float(node.left.value)) if whole else node.left  # type: ignore[arg-type]
            if hasattr(node, "lineno"):
                ast.copy_location(node, _ORIGIN)
        try:
            module = ast.fix_missing_locations(ast.Expression(tree))
            self._code = compile(module, "<formula>", "eval")
        except (SyntaxError, ValueError) as error:
            raise expression.source.error(f"Cannot read this: {error}.") from None

    def forget(self) -> None:
        """Clear the learned state."""
        for state in self._states:
            state.clear()

    def raw(self, table: Table, supplied: Mapping[str, Any] | None = None) -> Any:
        """Return whatever the expression gives."""
        values = {
            **{name: table.columns[name] for name in self.columns},
            **(supplied or {}),
        }
        if isinstance(self.expression.tree, ast.Name):
            return {**self._names, **values}[self.expression.tree.id]
        names = {name: _as_series(value) for name, value in values.items()}
        try:
            with np.errstate(all="ignore"):
                return eval(self._code, {"__builtins__": {}, **self._names, **names})
        except MeerrError:
            raise
        except Exception as error:
            text = [n for n in self.columns if isinstance(values[n], pd.Categorical)]
            hint = f" Note that {listing(text)} holds categories." if text else ""
            raise self.expression.source.error(
                f"Cannot evaluate {self.label}: {str(error).rstrip('.')}.{hint}"
            ) from error

    def numbers(self, table: Table, supplied: Mapping[str, Any] | None = None) -> Array:
        """Return one number, or one for each row."""
        value = self.raw(table, supplied)
        if isinstance(value, pd.Categorical):
            value = _as_series(value)
        out = self.as_floats(value)
        if out.shape not in ((), (len(table),)):
            raise self.expression.source.error(
                f"{self.label} must give one number for each row. If it uses an array "
                "of yours, make that a column of the data."
            )
        return out

    def as_floats(self, value: Any) -> Array:
        """Convert a value of this expression to floats."""
        try:
            array = np.asarray(value)
            odd = array.dtype.kind not in "biufO" or isinstance(value, Category)
            text = array.dtype == object and any(isinstance(v, str) for v in array.flat)
            if value is not None and not odd and not text:
                return array.astype(float, copy=False)
        except (TypeError, ValueError, OverflowError):
            pass
        first = value[0] if isinstance(value, pd.Series) and len(value) else value
        raise self.expression.source.error(
            f"{self.label} must give numbers, not values such as {str(first)[:40]!r}. "
            "Recode it as numbers (a yes or no as 1 or 0)."
        )

    def require_finite(self, values: Array, table: Table) -> None:
        """Refuse values that a transform made infinite or undefined."""
        if np.isfinite(values).all():
            return
        bad = undefined_rows(values)
        if bad.all() and self._states:  # one bad value spoils a whole center()
            for name in self.columns:
                column = table.columns[name]
                if isinstance(column, np.ndarray) and 0 < np.mean(column <= 0) < 1:
                    bad = column <= 0
        source = f", computed from {listing(self.columns)}," if self.columns else ""
        raise InputError(
            f"{self.label}{source} is infinite or undefined in {table.rows(bad)}. "
            "Correct those values, set them to NaN, or change the transform."
        )

    def require_rowwise(self, same: bool) -> None:
        """Refuse an expression whose value for a row depends on the other rows."""
        if not same:
            raise self.expression.source.error(
                f"The value of {self.label} for a row depends on the other rows, so it "
                "would change at prediction. Use center(), scale(), mean() or sd(), "
                "which keep their training values, or compute it as a column."
            )

    def learn(self, table: Table) -> Array:
        """Evaluate on the training rows, checking the result."""
        values = self.numbers(table)
        if values.ndim:
            self.require_finite(values, table)
            few = probe_rows(len(table))
            self.require_rowwise(
                np.allclose(self.numbers(table.take(few)), values[few])
            )
        return values


_ORIGIN = ast.parse("0", mode="eval").body


def probe_rows(n: int) -> Array:
    """Return a few positions at which to evaluate an expression a second time."""
    return np.array([n // 2, n // 3, n - 1])


def _as_series(value: Any) -> Any:
    if isinstance(value, pd.Categorical):
        if all(isinstance(level, str) for level in value.categories):
            return pd.Series(value.as_ordered())
        return pd.Series(np.asarray(value)).infer_objects()
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return pd.Series(value, copy=False)
    return value
