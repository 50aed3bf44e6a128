"""The places where the source can be broken, and a random draw of mutants."""

import ast
import copy
import random
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

FOLDERS = (
    "estimators",
    "corrected",
    "working",
    "predictors",
    "inference",
    "measurement",
    "outcomes",
    "latent",
    "prediction",
)

Site = ast.expr | ast.AugAssign


def _both_ways(*pairs: tuple) -> dict:
    return dict(pairs) | {second: first for first, second in pairs}


_OPERATORS = _both_ways(
    (ast.Add, ast.Sub),
    (ast.Mult, ast.Div),
    (ast.BitAnd, ast.BitOr),
    (ast.And, ast.Or),
    (ast.Lt, ast.GtE),
    (ast.Gt, ast.LtE),
    (ast.Eq, ast.NotEq),
    (ast.Is, ast.IsNot),
    (ast.In, ast.NotIn),
) | {ast.FloorDiv: ast.Mult, ast.Mod: ast.FloorDiv, ast.Pow: ast.Mult}
_FUNCTIONS = _both_ways(
    ("min", "max"),
    ("minimum", "maximum"),
    ("argmin", "argmax"),
    ("any", "all"),
    ("floor", "ceil"),
    ("zeros", "ones"),
    ("zeros_like", "ones_like"),
)
_METHODS = _FUNCTIONS | _both_ways(("sum", "mean"))
_DROPPED_CALLS = {"abs", "sqrt", "exp", "expm1", "log", "log1p", "square"}
_NOT_CODE = {"annotation", "returns", "decorator_list", "bases"}
_NOT_COMPUTING = {"warn", "isinstance", "cast"}


@dataclass(frozen=True)
class Mutant:
    """One change to one file."""

    number: int
    file: str  # from the repository's root
    line: int
    code: str  # the text of that line
    before: str
    after: str
    source: bytes  # the whole file, changed


def sources(root: Path) -> list[str]:
    """Return the files that are mutated."""
    paths = (p for name in FOLDERS for p in (root / "meerr" / name).rglob("*.py"))
    return sorted(path.relative_to(root).as_posix() for path in paths)


def _called(node: ast.AST) -> str:
    """Return the last word of the function that a node calls, if it is a call."""
    function = getattr(node, "func", None)
    return getattr(function, "attr", getattr(function, "id", ""))


def _with(node: ast.AST, **fields: object) -> ast.AST:
    changed = copy.copy(node)
    vars(changed).update(fields)
    return changed


def _changes(node: ast.AST) -> list[ast.AST]:
    """Return the wrong forms of a node."""
    match node:
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            either = isinstance(op, ast.Add | ast.Mult | ast.BitAnd | ast.BitOr)
            swapped = _with(node, op=_OPERATORS[type(op)]())
            return [swapped, left, right] if either else [swapped, left]
        case ast.AugAssign(op=op) if type(op) in _OPERATORS:
            return [_with(node, op=_OPERATORS[type(op)]()), ast.Pass()]
        case ast.BoolOp(op, values):
            fewer = (values[:k] + values[k + 1 :] for k in range(len(values)))
            swapped = _with(node, op=_OPERATORS[type(op)]())
            return [swapped, *(_with(node, values=rest) for rest in fewer)]
        case ast.UnaryOp(operand=operand):
            return [operand]
        case ast.Compare(ops=[first, *rest]):
            return [_with(node, ops=[_OPERATORS[type(first)](), *rest])]
        case ast.Constant(bool(value)):
            return [ast.Constant(not value)]
        case ast.Constant(int(value)):
            return [ast.Constant(value + 1 if value < 10 else 2 * value)]
        case ast.Constant(float(value)):
            return [ast.Constant(2 * value or 1.0)]
        case ast.Call(ast.Name(name)) if name in _FUNCTIONS:
            return [_with(node, func=ast.Name(_FUNCTIONS[name]))]
        case ast.Call(ast.Attribute(owner, name)) if name in _METHODS:
            return [_with(node, func=ast.Attribute(owner, _METHODS[name]))]
        case ast.Call(args=[argument]) if _called(node) in _DROPPED_CALLS:
            return [argument]
    return []


def _sites(node: ast.AST, field: str = "") -> Iterator[tuple[Site, list[ast.AST]]]:
    """Yield each site under a node with its wrong forms, but none in a message."""
    if field in _NOT_CODE or isinstance(node, ast.Raise | ast.JoinedStr):
        return
    if isinstance(node, ast.Name) and node.id == "TYPE_CHECKING":
        return
    changes = _changes(node)
    if not changes and field in ("test", "ifs"):
        changes = [ast.UnaryOp(ast.Not(), node)]
    if changes:
        yield node, changes
    if _called(node) in _NOT_COMPUTING:
        return
    for name, value in ast.iter_fields(node):
        for child in value if isinstance(value, list) else [value]:
            if isinstance(child, ast.AST):
                yield from _sites(child, name)


def _replaced(source: bytes, site: Site, text: str) -> bytes:
    lines = source.splitlines(keepends=True)
    start = sum(map(len, lines[: site.lineno - 1])) + site.col_offset
    end = sum(map(len, lines[: site.end_lineno - 1])) + site.end_col_offset
    text = f"({text})" if isinstance(site, ast.expr) else text
    return source[:start] + text.encode() + source[end:]


def draw(root: Path, seed: int, count: int) -> list[Mutant]:
    """Draw sites with equal chances, and one wrong form of each.

    A larger count with the same seed starts with the same mutants.
    """
    texts = {file: (root / file).read_bytes() for file in sources(root)}
    sites = [(file, *site) for file in texts for site in _sites(ast.parse(texts[file]))]
    rng = random.Random(seed)
    rng.shuffle(sites)
    mutants = []
    for number, (file, site, changes) in enumerate(sites[:count], 1):
        before, after = ast.unparse(site), ast.unparse(rng.choice(changes))
        code = texts[file].splitlines()[site.lineno - 1].decode().strip()
        source = _replaced(texts[file], site, after)
        mutants.append(Mutant(number, file, site.lineno, code, before, after, source))
    return mutants
