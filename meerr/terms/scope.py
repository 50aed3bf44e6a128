"""What the names in a formula refer to, frozen when the model is made."""

import ast
import builtins
import copy
import sys
from collections import ChainMap
from collections.abc import Mapping
from numbers import Real
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from meerr._arrays import Array
from meerr.data.frames import Columns
from meerr.data.table import sorted_levels
from meerr.errors import FormulaError, listing, suggest
from meerr.formula.expression import Expression
from meerr.terms.categories import Quantiles
from meerr.terms.functions import YIELDING, Dialect

_PLAIN_NODES = (
    *(ast.Name, ast.Constant, ast.Call, ast.keyword, ast.List, ast.Tuple, ast.Dict),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Load),
    *(ast.operator, ast.unaryop, ast.cmpop),
)
_ALIKE = 0.75  # how near a misspelt function is to the one that is suggested
# What to write for the functions of R's packages.
_INSTEAD = {
    "cluster": " Leave it out, and pass cluster='id' to meerr.eiv.",
    **dict.fromkeys(
        ("frailty", "re"),
        " There are no random effects. Pass cluster='id' to meerr.eiv.",
    ),
    **dict.fromkeys(
        ("s", "te", "ti", "lo", "pspline", "nsk", "pb", "fp"),
        " There are no penalised splines. Write ns(X, 4).",
    ),
    **dict.fromkeys(
        ("me", "MeasError"),
        " Give the error a part of its own: y ~ X | W ~ X + N(0, 0.3).",
    ),
    "censored": " Give it a part of its own: y ~ X | censored(w) ~ X + N(0, 0).",
    "tt": " Split the rows in time, and write Surv(entry, time, event).",
    "interaction": " Write C(a):C(b).",
    "ordered": " Write C(g, contr.poly).",
}
_NUMPY_EXTRAS = {"where", "clip", "round", "pi", "e", "inf", "isin", "sinc"}
_CONTRASTS = {"treatment", "sum", "helmert", "diff", "poly", "SAS", "custom"}
_COLUMN_METHODS = {"isin", "between", "clip", "abs", "round", "std", "var", "mean"}

State = dict[str, Any]  # what a transform has learnt, such as its knots


def caller_variables() -> Mapping[str, Any]:
    """Return the variables of the nearest caller outside the package."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "meerr":
        frame = frame.f_back
    if frame is None:
        return {}
    return ChainMap(dict(frame.f_locals), frame.f_globals, vars(builtins))


class Scope:
    """Resolves names, and remembers what it took from the caller.

    A scope that is not ``trusted`` serves a formula read from a file: it admits only
    arithmetic, built-in transforms, and the functions among ``variables``.
    """

    def __init__(
        self,
        frame: Columns,
        known: Mapping[str, float],
        variables: Mapping[str, Any],
        trusted: bool,
        dialect: Dialect,
    ) -> None:
        self.columns = set(frame.names)
        self.known = known
        self.dialect = dialect
        self.captured: dict[str, Any] = {}
        self.used: set[str] = set()
        # By latent variable, once its measurement is known.
        self.quantiles: dict[str, Quantiles] = {}
        self.weights: Array | None = None  # of the training rows, if they differ
        # What each expression's transforms learn, and what they are to keep instead.
        self.states: dict[str, list[State]] = {}
        self.settled: Mapping[str, list[State]] = {}
        self._frame = frame
        self._variables = variables
        self._trusted = trusted

    def seal(self) -> None:
        """Let go of the caller's variables that the formula did not use."""
        self._variables = self.captured

    @property
    def own_functions(self) -> set[str]:
        """The names of built-in functions that the caller's own hide."""
        return {name for name in self.dialect.functions if self.is_own(name)}

    def is_own(self, name: str) -> bool:
        """Whether a name is a function of the caller's, which hides any built in."""
        own = self._variables.get(name)
        home = self._variables.get("__name__", getattr(own, "__module__", None))
        origin = getattr(own, "__module__", "")
        imported = name in YIELDING and origin != "builtins" and not _is_boxcox(own)
        hides = name not in self.dialect.functions or origin == home or imported
        return callable(own) and hides

    def ordered_levels(self, name: str) -> list[Any]:
        """Return all of a column's levels, if it is an ordered category."""
        dtype = self._frame.get(name).dtype
        levels = dtype.categories if getattr(dtype, "ordered", False) else []
        return [sorted_levels([level])[0] for level in levels]

    def is_column(self, name: str) -> bool:
        """Whether the name is read from the data."""
        return name in self.columns and name not in self.known

    def refuse_hidden(self, expression: Expression) -> None:
        """Refuse an expression that needs a column, if ``known=`` hides one."""
        for name in expression.variables:
            if name in self.columns and name in self.known:
                raise expression.pointing_at(name).error(
                    f"known= makes {name} a constant, which hides that column. "
                    "Leave it out of known=."
                )

    def origin(self, name: str) -> str | None:
        """Say where a name's number comes from, or None if it is to be estimated."""
        if name in self.known:
            return "known="
        if name in self.columns:
            return "column"
        value = self._variables.get(name)
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, Real) and not isinstance(value, bool):
            return "your variable"
        return None

    def holds_values(self, name: str) -> bool:
        """Whether the caller has an array of this name."""
        return isinstance(self._variables.get(name), np.ndarray | pd.Series | list)

    def constant(self, name: str, expression: Expression) -> Any:
        """Return the value of a name that is not a column."""
        self.used.add(name)
        if name in self.known:
            return self.known[name]
        own = self._variables.get(name, _ABSENT)
        built_in = self.dialect.functions
        if name in built_in and (own is _ABSENT or name in ("np", "contr")):
            return built_in[name]
        # A stray table, or Python's own `id`, is never what a formula means.
        stray = isinstance(own, pd.DataFrame) or own is getattr(builtins, name, _ABSENT)
        if own is _ABSENT or (stray and name not in ("int", "float", "str", "bool")):
            raise expression.pointing_at(name).error(self._frame.absence(name))
        shared = callable(own) or isinstance(own, ModuleType)
        return self.captured.setdefault(name, own if shared else copy.deepcopy(own))

    def table(self, expression: Expression) -> pd.DataFrame:
        """Return the caller's DataFrame that an expression names."""
        value = self._variables.get(expression.label)
        if not isinstance(value, pd.DataFrame):
            raise expression.source.error(
                f"{expression.label} must be the name of a DataFrame among your "
                "variables."
            )
        return self.captured.setdefault(expression.label, value.copy())

    def function(self, name: str, expression: Expression) -> Any:
        """Return a called name. One of the caller's own making hides a built-in."""
        built_in = self.dialect.functions
        if self.is_own(name):
            return self.captured.setdefault(name, self._variables[name])
        if name in built_in:
            return built_in[name]
        near = suggest(name, built_in, _ALIKE) if len(name) > 2 else ""
        remedy = _INSTEAD.get(name) or near or " Define it before making the model."
        if not self._trusted:
            remedy = f" Pass it again: meerr.load(path, functions={{{name!r}: ...}})."
        raise expression.pointing_at(name).error(
            f"There is no function {name!r}.{remedy}"
        )

    def check(self, expression: Expression) -> None:
        """Refuse code in a formula that did not come from the user."""
        if not self._trusted:
            require_plain(expression, self.columns)


_ABSENT = object()


def _is_boxcox(function: object) -> bool:
    """Whether this is scipy's transform, which lacks only the power's default."""
    own = function is special.boxcox
    return own or str(getattr(function, "__module__", "")).startswith("scipy.stats")


def require_plain(expression: Expression, columns: set[str]) -> None:
    """Refuse anything but arithmetic and calls of named or element-wise functions."""
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Attribute):
            owner = node.value.id if isinstance(node.value, ast.Name) else None
            if owner in columns:
                plain = node.attr in _COLUMN_METHODS
            elif owner in ("np", "numpy"):
                ufunc = isinstance(vars(np).get(node.attr), np.ufunc)
                plain = ufunc or node.attr in _NUMPY_EXTRAS
            else:
                plain = owner == "contr" and node.attr in _CONTRASTS
        elif isinstance(node, ast.Call):
            plain = isinstance(node.func, ast.Name | ast.Attribute)
        else:
            plain = isinstance(node, _PLAIN_NODES)
        if not plain:
            raise FormulaError(
                f"A saved formula may not contain {listing([ast.unparse(node)])}. Move "
                f"that part of {expression.label} into a column, or into a function "
                "that you pass to meerr.load(path, functions=...)."
            )
