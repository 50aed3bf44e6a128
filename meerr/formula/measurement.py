"""The measurement part, ``W ~ a + b*X + c*z + N(0, sd)``."""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass, field

from meerr.errors import listing
from meerr.formula.expression import Expression, called
from meerr.formula.source import Source

SCALES = ("log", "log2", "log10", "sqrt", "boxcox")
SIZES = ("sd", "var", "reliability", "cv")
_DISTRIBUTIONS = ("N", "Normal", "Laplace", "t")
_EXAMPLE = "W ~ X + N(0, 0.3)"


@dataclass(frozen=True)
class ErrorTerm:
    """The error's distribution and size. ``kind`` is one of `SIZES`."""

    distribution: str
    kind: str
    size: Expression
    options: dict[str, Expression]
    source: Source


@dataclass(frozen=True)
class Part:
    """A parsed measurement part. As it stands, ``readings ~ kind(X, options)``."""

    readings: tuple[Expression, ...]
    latent: str
    source: Source
    kind: str
    options: dict[str, Expression]
    # The functions that the mean applies to the latent variable; None where it is bare.
    wrappers: frozenset[str | None] = field(default=frozenset(), kw_only=True)
    only_shares: bool = field(default=False, kw_only=True)  # are asked for, as by P ~ 1

    @property
    def covariates(self) -> tuple[Expression, ...]:
        """What the readings depend on, besides the latent variable."""
        return ()

    @property
    def sizes(self) -> tuple[Expression, ...]:
        """What says how noisy the readings are."""
        return tuple(self.options.values())

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Everything in the part that has to be evaluated."""
        return *self.readings, *self.options.values()


@dataclass(frozen=True)
class AdditivePart(Part):
    """A part with an error term. Under Berkson error the slope is the reading's."""

    scale: str | None  # the function of X that is measured, if any
    slope: Expression  # the latent's term, with the latent replaced by 1
    bias: tuple[Expression, ...]
    error: ErrorTerm
    power: Expression | None = None  # of a Box-Cox scale, once it is settled
    power_estimated: bool = False
    shifted: bool = False  # whether each later replicate has a level of its own
    first_only: bool = False  # whether later replicates only inform the error

    @property
    def covariates(self) -> tuple[Expression, ...]:
        """The terms of the systematic error."""
        return self.bias

    @property
    def sizes(self) -> tuple[Expression, ...]:
        """The error's size."""
        return (self.error.size,)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Everything in the part that has to be evaluated."""
        return *super().expressions, self.slope, *self.bias, self.error.size


def parse_measurement(
    part: Source,
    columns: Collection[str],
    outcome_names: Collection[str],
    kinds: Collection[str],
) -> Part:
    """Parse the part. ``outcome_names`` helps to tell the latent from coefficients."""
    left, right = part.sides(_EXAMPLE)
    readings = _readings(left, columns)
    if _names_kind(part, kinds):
        kind = Expression.parse(right, columns)
        return _of_kind(part, readings, kind, columns, outcome_names)
    terms, error = _terms(right, columns)
    if _is_berkson(readings, terms, columns, outcome_names):
        return _berkson(part, readings[0], terms, error, columns, outcome_names)
    latent = _find_latent(terms, readings, columns, outcome_names)
    holders = [term for term in terms if latent in term.variables]
    if len(holders) > 1:
        raise holders[1].source.error(f"{latent} may stand in one term only.")
    scale, slope = _split_latent(holders[0], latent)
    return AdditivePart(
        kind="classical",
        options=error.options,
        readings=readings,
        latent=latent,
        scale=scale,
        slope=slope,
        bias=tuple(term for term in terms if term is not holders[0]),
        error=error,
        source=part,
        power=_stated_power([holders[0], *readings]),
    )


def is_measurement(part: Source, kinds: Collection[str]) -> bool:
    """Tell a measurement part from a latent part, by its error or its kind."""
    named = rf"(?<![\w.])(?:{'|'.join(_DISTRIBUTIONS)})\s*\("
    additive = re.search(rf"{named}|\+\s*\w+\(\s*0\s*,", part.text)
    return bool(additive) or _names_kind(part, kinds)


def _names_kind(part: Source, kinds: Collection[str]) -> bool:
    found = re.match(r"(\w+)\s*\(", part.split("~")[-1].text)
    return found is not None and found[1] in kinds


def _of_kind(
    part: Source,
    readings: tuple[Expression, ...],
    right: Expression,
    columns: Collection[str],
    outcome_names: Collection[str],
) -> Part:
    """Parse ``kind(X, option=...)``."""
    call = right.tree
    if not isinstance(call, ast.Call) or [type(a) for a in call.args] != [ast.Name]:
        kind = right.source.text.partition("(")[0]
        raise right.source.error(
            f"{kind}() stands alone, with the latent variable's name and then any "
            f"options by name, as in w ~ {kind}(X)."
        )
    latent = _find_latent([right.part(call.args[0])], readings, columns, outcome_names)
    options = {str(k.arg): right.part(k.value) for k in call.keywords}
    return Part(readings, latent, part, str(called(call)), options)


def _terms(
    right: Source, columns: Collection[str]
) -> tuple[list[Expression], ErrorTerm]:
    """Split the right side into its error and its other terms."""
    if found := re.search(r"\(\s*1\s*\|", right.text):
        raise right.cut(right.start + found.start(), right.start + found.end()).error(
            "A random intercept stands only in the outcome's mean. An error that a "
            "group shares is absorbed by its fixed effect, or is named by subject=."
        )
    whole = Expression.parse(right, columns)
    terms = [whole.part(tree) for tree in _addends(whole.tree)]
    errors = [term for term in terms if _is_error(term.tree)]
    if len(errors) != 1:
        raise (errors[1].source if errors else right).error(
            f"The measurement needs one error term, added as in {_EXAMPLE}. For "
            "multiplicative error write log(W) ~ log(X) + N(0, 0.3). Other kinds are "
            "written indicators(X), misclassified(X) or proxy(X), right of the ~."
        )
    error = _error_term(errors[0])
    if len(terms) == 1:
        raise right.error(f"Name the latent variable here, as in {_EXAMPLE}.")
    return [term for term in terms if term is not errors[0]], error


def _is_berkson(
    left: tuple[Expression, ...],
    terms: list[Expression],
    columns: Collection[str],
    outcome_names: Collection[str],
) -> bool:
    """Whether the name that the outcome part shares stands on the left."""
    own = [name for name in left[0].variables if name in outcome_names]
    right = [name for term in terms for name in term.variables if name in outcome_names]
    if len(left) > 1 or not own or any(name not in columns for name in right):
        return False
    return own[0] not in columns or not right


def _berkson(
    part: Source,
    left: Expression,
    terms: list[Expression],
    error: ErrorTerm,
    columns: Collection[str],
    outcome_names: Collection[str],
) -> AdditivePart:
    """Parse ``X ~ a + b*W + N(0, s)``. The first term with a column is the reading."""
    latent = next(name for name in left.variables if name in outcome_names)
    scale, unit = _split_latent(left, latent)
    assigned = [(t, name) for t in terms for name in t.variables if name in columns]
    if unit.label != "1" or scale == "boxcox" or not assigned:
        raise part.error(
            f"Berkson error is written {latent} ~ W + N(0, 0.3), or with log() on both "
            "sides, where W is the column of assigned values."
        )
    holder, column = assigned[0]
    function, slope = _split_latent(holder, column)
    reading: ast.expr = ast.Name(column, ast.Load())
    if function is not None:
        reading = ast.Call(ast.Name(function, ast.Load()), [reading], [])
    return AdditivePart(
        kind="Berkson",
        options=error.options,
        readings=(holder.part(reading),),
        latent=latent,
        scale=scale,
        slope=slope,
        bias=tuple(term for term in terms if term is not holder),
        error=error,
        source=part,
    )


def _stated_power(expressions: list[Expression]) -> Expression | None:
    """Return the power that ``boxcox(W, 0.3)`` states, if any expression does."""
    powers = [
        expression.part(tree)
        for expression in expressions
        for node in ast.walk(expression.tree)
        if isinstance(node, ast.Call) and called(node) == "boxcox"
        for tree in (*node.args[1:], *(keyword.value for keyword in node.keywords))
    ]
    if len(set(powers)) > 1:
        raise powers[-1].source.error("Give boxcox() one power throughout its part.")
    return next(iter(powers), None)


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
    """Tell a distribution from a transform: its first argument is a number."""
    if not isinstance(tree, ast.Call) or called(tree) is None:
        return False
    return called(tree) in _DISTRIBUTIONS or (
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
        raise terms[0].source.error(
            f"The latent variable ({listing(names) or 'none is named'}) is not in the "
            f"outcome part. Use it there, as in y ~ X | {_EXAMPLE}."
        )
    bare = [term.label for term in terms if term.label in hidden]
    if len(bare) > 1:
        raise terms[1].source.error(
            f"One part measures one latent variable, and this has {listing(bare)}. "
            "Give each a part of its own, as in | w ~ X + N(0, 0.3) | v ~ V + N(0, "
            "0.5)."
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
        if isinstance(tree, ast.Call) and (
            called(tree) == "boxcox" or not tree.keywords
        ):
            name = ast.unparse(tree.func).removeprefix("np.")
            arguments = [ast.unparse(argument) for argument in tree.args]
            if name == "log" and len(arguments) == 2:
                name += arguments.pop()
            if name == "boxcox":
                arguments = arguments[:1]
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
    distribution = str(called(call))
    given = {str(keyword.arg): keyword.value for keyword in call.keywords}
    center = call.args[0] if call.args else given.pop("mean", None)
    if not (isinstance(center, ast.Constant) and center.value == 0):
        raise term.source.error(
            f"The error's mean must be 0. The latent variable, and any bias, are terms "
            f"of their own: W ~ X + {distribution}(0, 0.3), or W ~ 0.5 + X + "
            f"{distribution}(0, 0.3)."
        )
    sizes = [("", tree) for tree in call.args[1:2]]
    sizes += [(k, given.pop(k)) for k in SIZES if k in given]
    if len(sizes) != 1 or len(call.args) > 2:
        raise term.source.error(
            f"Give the error's size once: {distribution}(0, 0.3), {distribution}(0, "
            f"var=0.09) or {distribution}(0, reliability=0.8). Name any other "
            "argument, as in df=4."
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
    return ErrorTerm(distribution, kind or "sd", term.part(size), options, term.source)
