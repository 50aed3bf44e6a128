"""An expression compiled for evaluation, with the state of its transforms."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, undefined_rows
from meerr.data.table import Table
from meerr.errors import InputError, MeerrError, listing
from meerr.formula.expression import Expression, called
from meerr.terms.categories import qcut, rcs
from meerr.terms.functions import CATEGORY_FUNCTIONS, Category
from meerr.terms.operators import (
    helpers,
    keeps_state,
    refuse_output_argument,
    with_operators,
)
from meerr.terms.scope import Scope, State

# These take bare arrays, which are many times quicker than Series on a few nodes.
_ON_ARRAYS = {"I", "log", "log2", "log10", "exp", "sqrt", "boxcox", "poly", "ns", "bs"}


class Variable:
    """Evaluates one expression. Its first evaluation fixes every transform's state.

    ``supplied`` names are passed in at each call: the latent variable, parameters.
    """

    def __init__(
        self, expression: Expression, scope: Scope, supplied: Collection[str] = ()
    ) -> None:
        scope.check(expression)
        self.expression = expression
        self.label = expression.label
        names = [name for name in expression.variables if name not in supplied]
        self.columns = [name for name in names if scope.is_column(name)]
        self.value_columns = self.columns  # without those of any flags or limits
        constants = (name for name in names if name not in self.columns)
        self._names = {name: scope.constant(name, expression) for name in constants}
        self._states: list[State] = []
        self._settled: list[State] = []
        self._states_in_use = scope.states
        self._ordered: list[str] = []
        self._supplied = supplied
        if isinstance(expression.tree, ast.Name):
            return
        as_in_r = scope.dialect.as_in_r
        methods = any(isinstance(n, ast.Attribute) for n in ast.walk(expression.tree))
        calls = (n not in _ON_ARRAYS or scope.is_own(n) for n in expression.functions)
        self._needs_series = bool(self.columns) or methods or any(calls)
        bound = expression.rewritten(lambda node: self._bind_call(node, scope))
        tree = with_operators(bound, as_in_r).tree
        self._names.update(helpers(as_in_r))
        for node in ast.walk(tree):
            ast.copy_location(node, _ORIGIN)
        try:
            self._code = compile(ast.Expression(tree), "<formula>", "eval")
        except (SyntaxError, ValueError, RecursionError) as error:
            raise expression.source.error(f"Cannot read this: {error}.") from None

    def _bind_call(self, node: ast.expr, scope: Scope) -> ast.expr:
        """Resolve a called name, and give a transform the state that it keeps."""
        if not isinstance(node, ast.Call):
            return node
        as_in_r = scope.dialect.as_in_r
        name = called(node)
        if name is None:
            method = node.func
            if as_in_r and isinstance(method, ast.Attribute):
                owner = self._names.get(ast.unparse(method.value))
                function = getattr(owner, method.attr, None)
                refuse_output_argument(node, function, self.expression)
            return node
        function = scope.function(name, self.expression)
        # A key that no column can have, so that a column `log` hides nothing.
        self._names[f"`call {name}"] = function
        node.func = ast.Name(f"`call {name}", ast.Load())
        if keeps_state(function):
            key = self._new_state(scope, relearns=function is qcut)
            node.keywords.append(ast.keyword("_state", ast.Name(key, ast.Load())))
        if function in (qcut, rcs) and node.args:
            self._give_quantiles(node, scope)
        if as_in_r:
            refuse_output_argument(node, function, self.expression)
            first = node.args[0] if node.args and name in CATEGORY_FUNCTIONS else None
            if isinstance(first, ast.Name) and first.id in self.columns:
                self._ordered.append(first.id)
                first.id = f"`levels {first.id}"
        return node

    def _new_state(self, scope: Scope, relearns: bool) -> str:
        """Give the next transform its state, and return the name that holds it."""
        k, settled = len(self._states), scope.settled.get(self.label)
        self._settled.append({} if relearns or settled is None else settled[k])
        self._states.append(dict(self._settled[k]))
        self._names[f"`state {k}"] = self._states[k]
        return f"`state {k}"

    def _give_quantiles(self, node: ast.Call, scope: Scope) -> None:
        """Let a term be placed by the true values' quantiles, not the readings'."""
        first = node.args[0]
        names = {each.id for each in ast.walk(first) if isinstance(each, ast.Name)}
        if names.isdisjoint(self._supplied):
            if self._names[ast.unparse(node.func)] is qcut:
                self._names["`weights"] = lambda: scope.weights
                weights = ast.Name("`weights", ast.Load())
                node.keywords.append(ast.keyword("_weights", weights))
            return
        if not isinstance(first, ast.Name):
            raise self.expression.source.error(
                "qcut and rcs take the latent variable itself. Transform its readings "
                "instead, as in log(w) ~ X + N(0, s)."
            )
        key, known = f"`quantiles {first.id}", scope.quantiles
        self._names[key] = lambda levels: known[first.id](levels)
        node.keywords.append(ast.keyword("_quantiles", ast.Name(key, ast.Load())))

    def finite_inside(self, table: Table, supplied: Mapping[str, Any] | None) -> bool:
        """Whether the first argument of every call that keeps a state is finite."""
        if not self._states:
            return True
        finite = True

        def probe(x: Any, *_: Any, **__: Any) -> Any:
            nonlocal finite
            finite = finite and bool(np.isfinite(np.asarray(x, float)).all())
            return x

        own = self._names
        self._names = {k: probe if keeps_state(v) else v for k, v in own.items()}
        try:
            self.raw(table, supplied)
        finally:
            self._names = own
        return finite

    def forget(self) -> None:
        """Clear the learned state."""
        for state, settled in zip(self._states, self._settled):
            state.clear()
            state.update(settled)

    def raw(self, table: Table, supplied: Mapping[str, Any] | None = None) -> Any:
        """Return whatever the expression gives."""
        # A formula may be resolved several times, and the last to be used counts.
        self._states_in_use[self.label] = self._states
        values: dict[str, Any] = {name: table.columns[name] for name in self.columns}
        values.update(supplied or {})
        if isinstance(self.expression.tree, ast.Name):
            return {**self._names, **values}[self.expression.tree.id]
        names = values
        if self._needs_series or any(
            isinstance(value, pd.Categorical) for value in values.values()
        ):
            names = {name: _as_series(value) for name, value in values.items()}
        for name in self._ordered:
            names[f"`levels {name}"] = pd.Series(values[name], copy=True)
        try:
            with np.errstate(all="ignore"):
                return eval(self._code, {"__builtins__": {}, **self._names, **names})
        except MeerrError:
            raise
        except Exception as error:
            text = [n for n in self.columns if isinstance(values[n], pd.Categorical)]
            hint = f" Note that {listing(text)} holds categories." if text else ""
            if {"max", "min"} & set(self.expression.functions):
                hint += " To compare values row by row, use pmax or pmin."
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
        value = value.values if isinstance(value, Category) else value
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
            again = self.numbers(table.take(few))
            self.require_rowwise(np.allclose(again, values[few]))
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
        return pd.Series(value, copy=True)  # a user's function may write to it
    return value
