"""``censored(v, left=, right=, limit=)``: values that are known only by a limit."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.data.table import Table
from meerr.errors import InputError
from meerr.formula.expression import Expression, called
from meerr.terms.scope import Scope
from meerr.terms.variable import Variable

_SIDES = {"left": -1, "right": 1}
_SIGNS = {"<": -1, "≤": -1, ">": 1, "≥": 1, "": 0}
_CELL = re.compile(r"\s*([<≤>≥]?)=?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")
_INNER = "`censored value"  # a name that no column can have


@dataclass(frozen=True)
class Censoring:
    """Some rows' values and limits, after any transform."""

    value: Array  # the limit, where a row is censored
    side: Array  # -1 for a value at or below its limit, 1 for one at or above, else 0
    limit: Array  # NaN where it is not known


def is_censored(expression: Expression) -> bool:
    """Whether an expression calls ``censored``."""
    return "censored" in expression.functions


def variable_of(expression: Expression, scope: Scope) -> Variable:
    """Compile a reading or an outcome, which may be censored."""
    if is_censored(expression) and not scope.is_own("censored"):
        return CensoredVariable(expression, scope)
    return Variable(expression, scope)


class CensoredVariable(Variable):
    """Evaluates to the value, or in a censored row to its limit."""

    def __init__(self, expression: Expression, scope: Scope) -> None:
        scope.check(expression)
        calls = (n for n in ast.walk(expression.tree) if isinstance(n, ast.Call))
        call, *others = (node for node in calls if called(node) == "censored")
        given = {str(keyword.arg): keyword.value for keyword in call.keywords}
        sides = given.keys() & _SIDES.keys()
        odd = given.keys() - {*_SIDES, "limit"} or ("limit" in given and len(sides) > 1)
        if others or odd or len(call.args) != 1:
            raise expression.source.error(
                "Write censored(v, left=flag) or censored(v, right=flag), once. With "
                "one side, limit= may give the limit."
            )
        self._value = Variable(expression.part(call.args[0]), scope)
        self._given = {n: Variable(expression.part(t), scope) for n, t in given.items()}
        inner = ast.Name(_INNER, ast.Load())
        outer = expression.rewritten(lambda n: inner if called(n) == "censored" else n)
        super().__init__(outer, scope, [_INNER])
        self.value_columns = self._value.columns
        self.cell_columns = [] if sides else self._value.columns
        parts = self._value, *self._given.values(), self
        self.columns = list(dict.fromkeys(n for part in parts for n in part.columns))
        self.may_be_filled_in = bool(sides) and "limit" not in given
        self.version = scope.dialect.version
        self.stated_side = sum(_SIDES[name] for name in sides)

    def raw(self, table: Table, supplied: Mapping[str, Any] | None = None) -> Any:
        return self._transformed(table, self.untransformed(table).value)

    def _transformed(self, table: Table, values: Array) -> Array:
        return self.as_floats(super().raw(table, {_INNER: values}))

    def _cells(self, table: Table) -> tuple[Array, Array]:
        codes, cells = pd.factorize(pd.Series(self._value.raw(table)))
        found = [_CELL.fullmatch(str(cell)) for cell in cells]
        for cell, match in zip(cells, found):
            if match is None:
                raise InputError(
                    f"{self._value.label} holds {cell!r}, which is neither a number "
                    "nor a limit such as '<0.28'. Recode it, or mark such rows with "
                    "left=."
                )
        parsed = np.array([(float(m[2]), _SIGNS[m[1]]) for m in found if m])
        return parsed[codes, 0], parsed[codes, 1]

    def _flagged(self, table: Table) -> Array:
        side = np.zeros(len(table))
        for name in self._given.keys() & _SIDES.keys():
            flag = self._given[name].numbers(table) * np.ones(len(table))
            if (bad := ~np.isin(flag, (0, 1)) | (flag * side != 0)).any():
                raise InputError(
                    f"In {self.label}, {name}= must be True or False, and a row can "
                    f"lie beyond only one limit. Correct {table.rows(bad)}."
                )
            side += _SIDES[name] * flag
        return side

    def untransformed(self, table: Table) -> Censoring:
        """Evaluate the call of ``censored`` alone."""
        if self.cell_columns:
            value, side = self._cells(table)
        else:
            value, side = self._value.numbers(table), self._flagged(table)
        if "limit" not in self._given:
            return Censoring(value, side, np.where(side != 0, value, np.nan))
        limit = self._given["limit"].numbers(table) * np.ones(len(table))
        beyond = (value - limit) * (self.stated_side or -1) > 1e-9 * np.abs(limit)
        if (bad := beyond & (side == 0)).any():
            raise InputError(
                f"In {table.rows(bad)}, {self._value.label} is not marked as censored, "
                "and yet lies beyond its limit. Correct the flag or limit=."
            )
        return Censoring(np.where(side != 0, limit, value), side, limit)

    def bounds(self, table: Table) -> Censoring:
        """Evaluate on complete rows."""
        own = self.untransformed(table)
        value = self._transformed(table, own.value)
        self.require_finite(value, table)
        higher = self._transformed(table, own.value + 1e-6 * (np.abs(own.value) + 1e-9))
        if (higher < value).any():
            raise self.expression.source.error(
                "Only an increasing transform may stand outside censored()."
            )
        return Censoring(value, own.side, self._transformed(table, own.limit))

    def screen(self, table: Table) -> None:
        """Refuse rows that have a value or a flag, and not the other."""
        flags = [name for name in self.columns if name not in self.value_columns]
        valued = table.complete(self.value_columns)
        if (bad := valued & ~table.complete(flags)).any():
            raise InputError(
                f"In {table.rows(bad)}, {self.label} has a value, but its flag or "
                "limit is missing. Fill that in: leaving such rows out could bias the "
                "fit."
            )
        rows, part = table.present(flags)
        if flags and not self.cell_columns and len(rows):
            usable = all(set(v.columns) <= set(flags) for v in self._given.values())
            if usable and (bad := (self._flagged(part) != 0) & ~valued[rows]).any():
                raise InputError(
                    f"In {part.rows(bad)}, {self._value.label} is censored and has no "
                    "value. Put its limit there, or with limit= any number."
                )


def require_some_detected(side: Array, label: str) -> None:
    """Refuse a variable that is censored in nearly every row."""
    if (detected := np.count_nonzero(side == 0)) < 5:
        raise InputError(
            f"{label} is censored in all but {detected} rows, so nothing shows its "
            "scale. Check that the flag marks the censored rows, not the detected ones."
        )
