"""A formula's operators and calls, made to act as R's do and to end in good time."""

import ast
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from meerr.data.table import as_text
from meerr.formula.expression import Expression

_LOGICAL = {ast.BitAnd: "`&", ast.BitOr: "`|"}
_EQUALITY = {ast.Eq: "`==", ast.NotEq: "`!="}


def _operand(value: Any) -> Any:
    """Keep arithmetic on constants from running for ever, as ``9^9^9`` would."""
    if isinstance(value, str):
        raise TypeError("text cannot enter arithmetic")
    return np.asarray(value, float) if isinstance(value, list | tuple) else value


def _number(value: Any) -> Any:
    """Count a condition as 0 or 1. numpy would add two of them as a logical or."""
    value = _operand(value)
    dtype = getattr(value, "dtype", None)
    return value.astype(float) if dtype is not None and dtype.kind == "b" else value


def _base(value: Any) -> Any:
    return float(value) if isinstance(value, int) else value


def _condition(value: Any) -> Any:
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        raise TypeError("a category is not a condition")
    return np.asarray(value, float) != 0


def _is_text(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return isinstance(value, str) or (dtype is not None and dtype.kind in "OUST")


def _texts(value: Any) -> Any:
    codes, distinct = pd.factorize(np.ravel(value), use_na_sentinel=False)
    texts = np.array([as_text(item) for item in distinct], object)
    return texts[codes].reshape(np.shape(value))


def _equal(a: Any, b: Any) -> Any:
    """Compare a number with text as text. numpy would find them never equal."""
    if _is_text(a) == _is_text(b):
        return a == b
    return np.asarray(_texts(a) == _texts(b))


def helpers(as_in_r: bool) -> dict[str, Callable[..., Any]]:
    """Return what `with_operators` calls, under names that no column can have."""
    return {
        "`operand": _number if as_in_r else _operand,
        "`base": _base,
        "`&": lambda a, b: _condition(a) & _condition(b),
        "`|": lambda a, b: _condition(a) | _condition(b),
        "`!": lambda a: ~_condition(a),
        "`==": _equal,
        "`!=": lambda a, b: np.logical_not(_equal(a, b)),
    }


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def with_operators(expression: Expression, as_in_r: bool) -> Expression:
    """Route an expression's operators through the `helpers`."""

    def change(node: ast.expr) -> ast.expr:
        if isinstance(node, ast.UnaryOp):
            if isinstance(node.op, ast.Invert):
                return _call("`!", node.operand) if as_in_r else node
            return ast.UnaryOp(node.op, _call("`operand", node.operand))
        if isinstance(node, ast.Compare) and as_in_r and len(node.ops) == 1:
            helper = _EQUALITY.get(type(node.ops[0]))
            return _call(helper, node.left, *node.comparators) if helper else node
        if not isinstance(node, ast.BinOp):
            return node
        if isinstance(node.op, ast.LShift | ast.RShift):
            raise expression.source.error(
                "A formula has no << or >>. Compare with < or >."
            )
        if type(node.op) in _LOGICAL:
            if not as_in_r:
                return node
            return _call(_LOGICAL[type(node.op)], node.left, node.right)
        left = _call("`operand", node.left)
        if isinstance(node.op, ast.Pow):
            left = _call("`base", left)
        return ast.BinOp(left, node.op, _call("`operand", node.right))

    return expression.rewritten(change)


def refuse_output_argument(
    call: ast.Call, function: Any, expression: Expression
) -> None:
    """Refuse the argument that a numpy function would write to, not read."""
    inputs = 3 if function is np.clip else None
    inputs = function.nin if isinstance(function, np.ufunc) else inputs
    named = any(keyword.arg in ("out", "where") for keyword in call.keywords)
    if inputs is not None and (len(call.args) > inputs or named):
        raise expression.source.error(
            f"{function.__name__}() reads {inputs} argument{'s' * (inputs > 1)}, and "
            "would write to a further one. For several values use pmax or pmin, and "
            "for a base log(x, 10)."
        )


def keeps_state(function: Any) -> bool:
    """Whether a function follows formulaic's convention for what it learns."""
    try:
        return "_state" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
