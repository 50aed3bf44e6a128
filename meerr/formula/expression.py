"""One computed quantity in a formula: Python's syntax, with R's spellings."""

import ast
import copy
import re
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property, reduce
from math import isqrt

from meerr.formula.source import DEEPEST, QUOTED, Source

# Superscripts count as word characters to ``re``, but here they are powers.
NAME = r"[^\W\d²³](?:[^\W²³]|[\u0300-\u036f\u0900-\u0dff\u0e31-\u0e4e])*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_PIECES = re.compile(
    rf"{QUOTED}|{NUMBER}|{NAME}(?:\.{NAME})*|[\^²³&|]|!(?!=)|\s", re.DOTALL
)
_SPELLINGS = {
    **{"^": "**", "²": "**2", "³": "**3", "TRUE": "True", "FALSE": "False"},
    # Python's words bind as R's signs do: less tightly than a comparison.
    **{"&": " and ", "|": " or ", "!": " not "},
    "Boundary.knots": "Boundary_knots",
}
_ASSOCIATIVE = (ast.Add, ast.Sub), (ast.Mult,), (ast.BitAnd,), (ast.BitOr,)
_LONG_CHAIN = 30
_GROUPED = (
    "grouped"  # marks a link that was bracketed here, with whether it was a minus
)
_DOTTED_FUNCTIONS = ("as.factor", "as.numeric", "as.integer")
# R's spellings that are not read, with what to write. %% binds unlike Python's %.
_INSTEAD = {
    "%%": "For a remainder write (a % b).",
    "%/%": "For a whole quotient write (a // b).",
    "%in%": "For %in% inside a function write g.isin(['a', 'b']).",
    "&&": "Write & for &&.",
    "||": "Write | for ||.",
    "is.na": "Rows with missing values are dropped. Make is.na a column first.",
    "na.rm": "Rows with missing values are dropped first, so leave out na.rm.",
}


@dataclass(frozen=True)
class Expression:
    """A parsed expression. Two are equal when their labels are."""

    label: str
    tree: ast.expr = field(compare=False)
    source: Source = field(compare=False)

    @classmethod
    def of_tree(cls, tree: ast.expr, source: Source) -> "Expression":
        """Wrap a syntax tree, labelled as formulaic would label it."""
        if isinstance(tree, ast.Name):
            return cls(tree.id, tree, source)
        shown = copy.deepcopy(tree)
        for node in ast.walk(shown):
            if not isinstance(node, ast.Name) or node.id in _DOTTED_FUNCTIONS:
                continue
            if not node.id.isidentifier():
                node.id = f"`{node.id}`"
        for node in reversed(list(ast.walk(shown))):
            if isinstance(node, ast.BinOp) and hasattr(node, _GROUPED):
                text = ast.unparse(
                    node.right
                )  # shown without brackets, as it was typed
                if getattr(node, _GROUPED):
                    node.op, text = ast.Sub(), text.removeprefix("-")
                node.right = ast.Name(text, ast.Load())
        return cls(ast.unparse(shown), tree, source)

    @classmethod
    def of_name(cls, name: str, source: Source) -> "Expression":
        """Wrap a bare name, which may be any text."""
        return cls.of_tree(ast.Name(name, ast.Load()), source)

    @classmethod
    def parse(cls, source: Source, columns: Collection[str]) -> "Expression":
        """Parse text, in which a column's name need not be a Python name."""
        if source.text in columns and re.fullmatch(NAME, source.text):
            return cls.of_name(source.text, source)
        hidden: dict[str, str] = {}

        def respell(match: re.Match[str]) -> str:
            piece = match.group()
            if piece.isspace():
                return " "
            if piece[0] in "'\"" or (piece in _SPELLINGS and piece not in columns):
                return _SPELLINGS.get(piece, piece)
            name, dot, rest = piece.partition(".")
            is_name = (dot and piece in columns) or piece in _DOTTED_FUNCTIONS
            if piece[0] == "`" or is_name:
                name, dot, rest = piece.strip("`"), "", ""
            elif name.isascii():
                return piece
            # Python would fold letters such as µ into others.
            hidden[f"_hidden{len(hidden)}_"] = name
            return f"_hidden{len(hidden) - 1}_{dot}{rest}"

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                text = _PIECES.sub(respell, source.text).strip()
                tree = ast.parse(text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            reason = getattr(error, "msg", "it is too involved")
            remedy = next(
                (text for sign, text in _INSTEAD.items() if sign in source.text),
                "Put a name with spaces or signs in `backticks`.",
            )
            raise source.error(
                f"Cannot read this expression: {reason}. {remedy}"
            ) from None
        tree = _shallow(_Restore(hidden).visit(_shallow(tree, source)), source)
        return cls.of_tree(tree, source)

    def rewritten(self, change: Callable[[ast.expr], ast.expr]) -> "Expression":
        """Apply a change to every node, innermost first, and keep the label."""
        tree = _Rewrite(change).visit(copy.deepcopy(self.tree))
        assert isinstance(tree, ast.expr)
        return Expression(self.label, tree, self.source)

    def part(self, tree: ast.expr) -> "Expression":
        """Wrap a piece of this expression, pointing at it where it can be found."""
        letters = re.sub(r"\s", "", ast.unparse(tree))
        pattern = r"\s*".join(map(re.escape, letters))
        return Expression.of_tree(tree, self._narrow(pattern))

    @property
    def arguments(self) -> list["Expression"]:
        """The arguments of a call, which must all be given by position."""
        assert isinstance(self.tree, ast.Call)
        if self.tree.keywords or not self.tree.args:
            raise self.source.error(
                f"{called(self.tree)}() takes its columns by position, and no options."
            )
        return [self.part(tree) for tree in self.tree.args]

    @cached_property
    def functions(self) -> tuple[str, ...]:
        """The names that are called."""
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return tuple(dict.fromkeys(filter(None, map(called, calls))))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The names that are read, in the order written."""
        nodes = list(ast.walk(self.tree))
        heads = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        names = [n for n in nodes if isinstance(n, ast.Name) and id(n) not in heads]
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        names.sort(key=lambda node: getattr(node, "col_offset", 0))
        return tuple(dict.fromkeys(n.id for n in names if n.id not in local))

    def pointing_at(self, name: str) -> Source:
        """Narrow the source to a name, where it can be found."""
        return self._narrow(re.escape(name))

    def _narrow(self, pattern: str) -> Source:
        match = re.search(rf"(?<!\w){pattern}(?!\w)", self.source.text)
        if match is None:
            return self.source
        return self.source.cut(*(self.source.start + at for at in match.span()))


def called(node: ast.AST) -> str | None:
    """Return the name that a node calls, if it is a call of a plain name."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return None


def _too_deep(tree: ast.AST) -> bool:
    level = [tree]
    for _ in range(DEEPEST + 10):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    return bool(level)


def _chain(node: ast.AST) -> list[ast.BinOp]:
    """Return the links of a sum, a product or a run of & or |, from the left."""
    links: list[ast.BinOp] = []
    if isinstance(node, ast.BinOp):
        kinds = next((k for k in _ASSOCIATIVE if isinstance(node.op, k)), ())
        while isinstance(node, ast.BinOp) and isinstance(node.op, kinds):
            links.append(node)
            node = node.left
    return links[::-1]


def _group(links: list[ast.BinOp]) -> None:
    """Bracket a long chain in groups, in place, since Python nests each link."""
    size = isqrt(len(links)) + 1
    whole = links[0].left
    for start in range(0, len(links), size):
        first, *rest = links[start : start + size]
        negated = isinstance(first.op, ast.Sub)
        group = ast.UnaryOp(ast.USub(), first.right) if negated else first.right
        for link in rest:
            group = ast.BinOp(group, link.op, link.right)
        whole = ast.BinOp(whole, ast.Add() if negated else first.op, group)
        if rest or negated:
            setattr(whole, _GROUPED, negated)
    vars(links[-1]).update(vars(whole))


def _shallow(tree: ast.expr, source: Source) -> ast.expr:
    """Return a tree that can be walked by recursion, or refuse it."""
    waiting: list[ast.AST] = [tree] * _too_deep(tree)
    while waiting:
        links = _chain(node := waiting.pop())
        if len(links) > _LONG_CHAIN and not hasattr(node, _GROUPED):
            waiting += [links[0].left, *(link.right for link in links)]
            _group(links)
        else:
            waiting += ast.iter_child_nodes(node)
    if _too_deep(tree):
        raise source.error(
            f"This expression is nested over {DEEPEST} deep. Compute part of it as a "
            "column first."
        )
    return tree


class _Rewrite(ast.NodeTransformer):
    def __init__(self, change: Callable[[ast.expr], ast.expr]) -> None:
        self.change = change

    def visit(self, node: ast.AST) -> ast.AST:
        node = self.generic_visit(node)
        return self.change(node) if isinstance(node, ast.expr) else node


class _Restore(ast.NodeTransformer):
    """Put back hidden names and logical signs, and read ``Q("name")`` as a name."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands = [self.visit(value) for value in node.values]
        joined: ast.expr = reduce(lambda a, b: ast.BinOp(a, sign, b), operands)
        return joined

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        sign = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(sign, self.visit(node.operand))

    def __init__(self, hidden: dict[str, str]) -> None:
        self.hidden = hidden

    def visit_Name(self, node: ast.Name) -> ast.AST:
        node.id = self.hidden.get(node.id, node.id)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        first = node.args[0] if node.args else None
        if called(node) == "Q" and isinstance(first, ast.Constant):
            return ast.copy_location(ast.Name(str(first.value), ast.Load()), node)
        return self.generic_visit(node)
