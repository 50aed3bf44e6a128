"""Linear hypotheses ``R @ params = q``, in every form that statsmodels reads."""

import ast
import re
from collections.abc import Iterator, Mapping

import numpy as np

from meerr._arrays import Array
from meerr.errors import InputError, listing


def read_hypotheses(given: object, names: list[str]) -> tuple[Array, Array]:
    """Return R and q from text, a list of texts, a dict, a matrix or ``(R, q)``."""
    try:
        matrix, wanted = _read(given, names)
        usable = np.isfinite(matrix).all() and np.isfinite(wanted).all()
        if usable and len(matrix) and matrix.any(axis=1).all():
            return matrix, wanted
    except (ValueError, TypeError, SyntaxError, KeyError, RecursionError, MemoryError):
        pass
    raise InputError(
        f"Cannot read the hypothesis {given!r}. Write linear equations such as 'a = 0, "
        f"b = 2 * c' in the parameters: {listing(names, 20) or 'none'}."
    )


def _read(given: object, names: list[str]) -> tuple[Array, Array]:
    if isinstance(given, list | tuple) and all(isinstance(h, str) for h in given):
        given = ",".join(given)
    if isinstance(given, str):
        rows = np.array(list(_equations(given, names)))
        return rows[:, :-1], 0.0 - rows[:, -1]
    wanted: object = 0.0
    if isinstance(given, Mapping):
        wanted = list(given.values())
        given = np.eye(len(names))[[names.index(name) for name in given]]
    elif isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]):
        given, wanted = given
    matrix = np.atleast_2d(np.asarray(given, float))
    if matrix.shape[1:] != (len(names),):
        raise ValueError
    return matrix, np.broadcast_to(np.asarray(wanted, float).ravel(), len(matrix))


def _equations(text: str, names: list[str]) -> Iterator[Array]:
    """Yield each equation's coefficients, then its constant, with 0 on the right."""
    units = np.eye(len(names) + 1)
    symbols = {f"p{k}_": unit for k, unit in enumerate(units[:-1])}
    plain = " ".join(_with_aliases(text, dict(zip(names, symbols))).split())

    def linear(node: ast.expr) -> Array:
        match node:
            case ast.Name(name):
                return np.asarray(symbols[name])
            case ast.Constant(int() | float() as value):
                return np.asarray(value * units[-1])
            case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
                return linear(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, operator, right):
                return _combine(linear(left), operator, linear(right))
        raise ValueError

    def equations(node: ast.expr) -> Iterator[Array]:
        if isinstance(node, ast.Tuple):
            for each in node.elts:
                yield from equations(each)
        elif not isinstance(node, ast.Compare):
            yield linear(node)
        elif all(isinstance(operator, ast.Eq) for operator in node.ops):
            sides = [linear(side) for side in (node.left, *node.comparators)]
            yield from -np.diff(sides, axis=0)
        else:
            raise ValueError

    listed = f"({re.sub('==?', '==', plain)},)"
    yield from equations(ast.parse(listed, mode="eval").body)


def _combine(left: Array, operator: ast.operator, right: Array) -> Array:
    match operator:
        case ast.Add():
            return np.asarray(left + right)
        case ast.Sub():
            return np.asarray(left - right)
        case ast.Mult() if not left[:-1].any():
            return np.asarray(left[-1] * right)
        case ast.Mult() if not right[:-1].any():
            return np.asarray(left * right[-1])
        case ast.Div() if not right[:-1].any() and right[-1]:
            return np.asarray(left / right[-1])
    raise ValueError


def _with_aliases(text: str, aliases: dict[str, str]) -> str:
    """Replace parameter names by plain ones, however they are spaced or quoted."""
    spellings = {"^": r"(?:\^|\*\*)", "'": "['\"]"}
    names = sorted(aliases, key=len, reverse=True)
    patterns = [
        r"\s*".join(
            spellings.get(c, re.escape(c)) for c in name.replace("**", "^") if c != " "
        )
        for name in names
    ]
    either = "|".join(f"({pattern})" for pattern in patterns)

    def alias(match: re.Match[str]) -> str:
        alike = [n for n in names if n == match.group().strip("`")]
        return aliases[alike[0] if alike else names[(match.lastindex or 1) - 1]]

    return re.sub(rf"(?<![\w.])`?(?:{either})`?(?!\w)", alias, text) if names else text
