"""The measurement part, ``W ~ a + b*X + c*z + N(0, sd)``."""

import ast
from collections.abc import Collection
from dataclasses import dataclass

from meerr.errors import listing
from meerr.formula.expression import Expression, called
from meerr.formula.source import Source

SCALES = ("log", "log2", "log10", "sqrt")
_EXAMPLE = "W ~ X + N(0, 0.3)"


@dataclass(frozen=True)
class ErrorTerm:
    """The error's law and size. ``kind`` is ``sd``, ``var`` or ``reliability``."""

    law: str
    kind: str
    size: Expression
    options: dict[str, Expression]
    source: Source


@dataclass(frozen=True)
class Measurement:
    """The parsed measurement part."""

    readings: tuple[Expression, ...]
    latent: str
    scale: str | None  # the function of X that is measured, if any
    slope: Expression  # the latent's term, with the latent replaced by 1
    shifts: tuple[Expression, ...]
    error: ErrorTerm

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Everything in the part that has to be evaluated."""
        error = self.error
        others = self.slope, *self.shifts, error.size, *error.options.values()
        return *self.readings, *others


def parse_measurement(
    part: Source, columns: Collection[str], outcome_names: Collection[str]
) -> Measurement:
    """Parse the part. ``outcome_names`` helps to tell the latent from coefficients."""
    left, right = part.sides(_EXAMPLE)
    readings = _readings(left, columns)
    whole = Expression.parse(right, columns)
    terms = [whole.part(tree) for tree in _addends(whole.tree)]
    errors = [term for term in terms if _is_error(term.tree)]
    if len(errors) != 1:
        raise (errors[1].source if errors else right).error(
            f"The measurement needs one error term, added as in {_EXAMPLE}. For "
            "multiplicative error write log(W) ~ log(X) + N(0, 0.3)."
        )
    terms = [term for term in terms if term is not errors[0]]
    if not terms:
        raise right.error(f"Name the latent variable here, as in {_EXAMPLE}.")
    latent = _find_latent(terms, readings, columns, outcome_names)
    holders = [term for term in terms if latent in term.variables]
    if len(holders) > 1:
        raise holders[1].source.error(f"{latent} may stand in one term only.")
    if latent in errors[0].variables:
        raise errors[0].source.error(
            f"An error whose size depends on {latent} is not supported. Use an sd "
            f"column, or multiplicative error: log(W) ~ log({latent}) + N(0, 0.3)."
        )
    scale, slope = _split_latent(holders[0], latent)
    shifts = tuple(term for term in terms if term is not holders[0])
    return Measurement(readings, latent, scale, slope, shifts, _error_term(errors[0]))


def _readings(left: Source, columns: Collection[str]) -> tuple[Expression, ...]:
    readings: list[Expression] = []
    for piece in left.split("+"):
        reading = Expression.parse(piece, columns)
        if isinstance(reading.tree, ast.Call) and called(reading.tree) == "cbind":
            readings.extend(reading.part(tree) for tree in reading.tree.args)
        else:
            readings.append(reading)
    if not readings or len(set(readings)) < len(readings):
        raise left.error("List each reading once, as in w1 + w2 ~ X + N(0, s).")
    return tuple(readings)


def _addends(tree: ast.expr) -> list[ast.expr]:
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add):
        return [*_addends(tree.left), *_addends(tree.right)]
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Sub):
        return [*_addends(tree.left), ast.UnaryOp(ast.USub(), tree.right)]
    return [tree]


def _is_error(tree: ast.expr) -> bool:
    """Tell a law from a transform: its first argument is a number."""
    if not isinstance(tree, ast.Call) or called(tree) is None:
        return False
    return called(tree) in ("N", "Normal", "Laplace", "t") or (
        len(tree.args) + len(tree.keywords) > 1
        and isinstance((tree.args or [tree])[0], ast.Constant)
    )


def _find_latent(
    terms: list[Expression],
    readings: tuple[Expression, ...],
    columns: Collection[str],
    outcome_names: Collection[str],
) -> str:
    names = [name for term in terms for name in term.variables if name != "np"]
    shared = [name for name in dict.fromkeys(names) if name in outcome_names]
    hidden = [name for name in shared if name not in columns]
    if not shared:
        berkson = [
            name
            for reading in readings
            for name in reading.variables
            if name in outcome_names and name not in columns
        ]
        if berkson:
            raise readings[0].source.error(
                f"Berkson error, in which {berkson[0]} scatters about its measurement, "
                f"is not supported. Classical error is written {_EXAMPLE}."
            )
        raise terms[0].source.error(
            f"The latent variable ({listing(names) or 'none is named'}) is not in the "
            f"outcome part. Use it there, as in y ~ X | {_EXAMPLE}."
        )
    bare = [term.label for term in terms if term.label in hidden]
    if len(bare) > 1:
        raise terms[1].source.error(
            f"Several latent variables ({listing(bare)}) are not supported."
        )
    latent = (bare or hidden or shared)[0]
    for reading in readings:
        if latent in reading.variables:
            raise reading.source.error(
                f"{latent} names both a reading and the latent variable. Give the "
                f"latent variable a name of its own, as in {_EXAMPLE}."
            )
    return latent


def _split_latent(term: Expression, latent: str) -> tuple[str | None, Expression]:
    """Split ``b * log(X)`` into the scale ``log`` and the slope ``b * 1``."""
    scales: list[str | None] = []

    def strip(tree: ast.expr) -> ast.expr:
        if isinstance(tree, ast.Name) and tree.id == latent:
            scales.append(None)
            return ast.Constant(1)
        if isinstance(tree, ast.Call) and not tree.keywords:
            name = ast.unparse(tree.func).removeprefix("np.")
            arguments = [ast.unparse(argument) for argument in tree.args]
            if name == "log" and len(arguments) == 2:
                name += arguments.pop()
            if name in SCALES and arguments == [latent]:
                scales.append(name)
                return ast.Constant(1)
        if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.USub):
            return ast.UnaryOp(tree.op, strip(tree.operand))
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Mult):
            return ast.BinOp(strip(tree.left), tree.op, strip(tree.right))
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Div):
            return ast.BinOp(strip(tree.left), tree.op, tree.right)
        return tree

    slope = term.part(strip(term.tree))
    if len(scales) != 1 or latent in slope.variables:
        raise term.source.error(
            f"The measurement must be linear in {latent}, or in one of "
            f"{listing(SCALES)} of it, as in b*{latent} or log({latent})."
        )
    return scales[0], slope


def _error_term(term: Expression) -> ErrorTerm:
    call = term.tree
    assert isinstance(call, ast.Call)
    law, given = str(called(call)), {str(k.arg): k.value for k in call.keywords}
    center = call.args[0] if call.args else given.pop("mean", None)
    if not (isinstance(center, ast.Constant) and center.value == 0):
        raise term.source.error(
            f"The error's mean must be 0, as in {law}(0, 0.3). Write a bias as a term: "
            f"W ~ 0.5 + X + {law}(0, 0.3)."
        )
    sizes = [("", tree) for tree in call.args[1:2]]
    sizes += [(k, given.pop(k)) for k in ("sd", "var", "reliability") if k in given]
    if len(sizes) != 1 or len(call.args) > 2:
        raise term.source.error(
            f"Give the error's size once: {law}(0, 0.3), {law}(0, var=0.09) or "
            f"{law}(0, reliability=0.8). Name any other argument, as in df=4."
        )
    kind, size = sizes[0]
    if (
        kind in ("", "var")
        and isinstance(size, ast.BinOp)
        and isinstance(size.op, ast.Pow)
        and ast.unparse(size.right) in ("2", "2.0")
    ):
        kind, size = "sd", size.left
    options = {name: term.part(tree) for name, tree in given.items()}
    return ErrorTerm(law, kind or "sd", term.part(size), options, term.source)
