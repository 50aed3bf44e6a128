"""The whole formula, ``outcome | measurement | ... | latent``."""

import ast
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from meerr.errors import InputTypeError
from meerr.formula.expression import Expression, called
from meerr.formula.groups import Grouping, parse_effects, split_intercept
from meerr.formula.measurement import (
    AdditivePart,
    Part,
    is_measurement,
    parse_measurement,
)
from meerr.formula.source import Source
from meerr.formula.terms import Terms, parse_terms, tokenize

MOST_LATENTS = 20
NO_OUTCOME = "(no outcome)"  # the column that stands in for one, to deconvolve
_EXAMPLE = "y ~ X + age | W ~ X + N(0, 0.3)"
_WEIGHTS = "Weights are an option, not part of the formula. Pass weights='column'."
_AS_MEMBER = (
    " For a member's own value beside its group's true mean, pass subject=, and write "
    "it in the mean exactly as in its measurement part."
)


@dataclass(frozen=True)
class LeftSide:
    """The left side: a value, ``cbind(yes, no)`` or ``Surv([entry,] time, event)``."""

    kind: Literal["value", "cbind", "Surv"]
    expression: Expression
    parts: tuple[Expression, ...]
    measurement: Part | None = None  # if the outcome is latent itself


@dataclass(frozen=True)
class Specification:
    """A parsed formula. ``mean`` is one expression when it is written out in full."""

    text: str
    outcome: LeftSide
    mean: Terms | Expression
    latents: tuple[Part, ...]  # in the order in which the mean names them
    working: Terms | None
    dispersion: Terms | None
    effects: tuple[Grouping, ...] = ()  # fixed, and absorbed
    intercept: Grouping | None = None  # random
    # The latent variables that are their group's true mean of a factor in the mean.
    means_of_members: tuple[str, ...] = ()

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        """The fixed effects, or the random intercept."""
        return self.effects if self.intercept is None else (self.intercept,)

    @property
    def labels_of_groups(self) -> tuple[Expression, ...]:
        """The columns that the `groupings` cross."""
        return tuple(part for each in self.groupings for part in each.parts)

    @property
    def measurements(self) -> tuple[Part, ...]:
        """The latent covariates' parts, then the outcome's."""
        own = self.outcome.measurement
        return self.latents if own is None else (*self.latents, own)

    @property
    def mean_expressions(self) -> tuple[Expression, ...]:
        """The factors of the mean."""
        return self.mean.factors if isinstance(self.mean, Terms) else (self.mean,)

    @property
    def strata(self) -> tuple[Expression, ...]:
        """What a Cox model's baseline hazards are grouped by."""
        return self.mean.strata if isinstance(self.mean, Terms) else ()

    @property
    def covariate_expressions(self) -> tuple[Expression, ...]:
        """The factors of the mean, of the latent part and of the dispersion."""
        others = (terms.factors for terms in (self.working, self.dispersion) if terms)
        return sum(others, self.mean_expressions)

    @property
    def observed_expressions(self) -> tuple[Expression, ...]:
        """What is evaluated outside the measurement parts."""
        groups = *self.strata, *self.labels_of_groups
        return *self.outcome.parts, *self.covariate_expressions, *groups

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Everything in the formula that has to be evaluated."""
        measured = (e for part in self.measurements for e in part.expressions)
        return *self.observed_expressions, *measured

    def latent(self, name: str) -> Part:
        """Return the measurement part of a latent covariate."""
        return next(part for part in self.latents if part.latent == name)

    def rewritten(self, change: Callable[[ast.expr], ast.expr]) -> "Specification":
        """Apply `Expression.rewritten` to the mean and the dispersion."""
        dispersion = self.dispersion and self.dispersion.rewritten(change)
        return replace(self, mean=self.mean.rewritten(change), dispersion=dispersion)


def parse(
    text: str,
    columns: Sequence[str],
    kinds: Collection[str],
    *,
    written_out: bool = False,
    reserved: Collection[str] = (),
    sigma_formula: str | None = None,
    has_subjects: bool = False,
) -> Specification:
    """Parse a formula for data with the given column names.

    ``kinds`` are the words for kinds of measurement. ``written_out`` reads the mean
    as arithmetic. A dot leaves out ``reserved``. With ``has_subjects``, a reading may
    stand in the mean.
    """
    if not isinstance(text, str):
        raise InputTypeError(
            f"The formula must be text such as {_EXAMPLE!r}, not {type(text).__name__}."
        )
    source = Source.of(text)
    present = set(columns)
    first, absorbing, measuring, describing = _parts(source, kinds)
    left, right = first.sides(_EXAMPLE)
    outcome = _outcome(left, present)

    tokens = [] if written_out else tokenize(right, present)
    tokens, intercept = split_intercept(tokens)
    effects = parse_effects(absorbing, present)
    if intercept and effects:
        raise absorbing[0].error(
            "Fixed effects do not go with a random intercept. Write a factor of few "
            f"levels in the mean, with C(), or absorb {intercept.label} too."
        )
    written = Expression.parse(right, present) if written_out else None
    factors = [written] if written else [t.factor for t in tokens if t.factor]
    names = list(dict.fromkeys(name for factor in factors for name in factor.variables))
    of_outcome = {outcome.expression.label, *outcome.expression.variables}
    shared = {*names, *(of_outcome - present)}
    parts = [parse_measurement(part, present, shared, kinds) for part in measuring]
    alone = not names or NO_OUTCOME in outcome.expression.variables
    parts = [
        replace(p, wrappers=_wrappers(p.latent, factors), only_shares=alone)
        for p in parts
    ]
    latents, outcome = _assign(parts, names, outcome)

    taken = {name for part in outcome.parts for name in part.variables}
    for part in parts:
        taken.update(n for e in (*part.readings, *part.sizes) for n in e.variables)
    taken.update(reserved, (part.latent for part in parts))
    for grouping in [intercept] if intercept else effects:
        taken.update(grouping.columns)
    dot = [name for name in columns if name not in taken]
    specification = Specification(
        text=text,
        outcome=outcome,
        mean=written or parse_terms(tokens, right, dot),
        latents=latents,
        working=_working(describing, [part.latent for part in latents], present, dot),
        dispersion=None
        if sigma_formula is None
        else _dispersion(sigma_formula, present, dot),
        effects=tuple(effects),
        intercept=intercept,
    )
    if has_subjects:
        specification = _with_members(specification)
    _check_roles(specification, right, present)
    return specification


def restate_error(
    specification: Specification, sizes: dict[str, str]
) -> tuple[str, set[str]]:
    """Return the formula with other sizes of error, and the names it no longer has.

    ``sizes`` has text such as ``"sd=0.3"`` by latent variable.
    """
    text = specification.text
    parts = [p for p in specification.measurements if isinstance(p, AdditivePart)]
    parts = [part for part in parts if part.latent in sizes]
    for part in sorted(parts, key=lambda part: -part.source.start):
        right = part.source.split("~")[1]
        outer = [(at, m) for at, m, depth in right.marks() if depth == (m == "(")]
        start, stop = next(
            (start, stop)
            for (start, mark), (stop, _) in zip(outer, outer[1:])
            if mark == "("
            and re.search(rf"\b{part.error.distribution}\s*$", text[:start])
        )
        options = "".join(f", {n}={e.label}" for n, e in part.error.options.items())
        text = f"{text[:start]}(0, {sizes[part.latent]}{options}{text[stop:]}"
    replaced = [part.error.size for part in parts]
    kept = [e for e in specification.expressions if id(e) not in map(id, replaced)]
    unused = {name for size in replaced for name in size.variables} - {"sigma"}
    return text, unused.difference(*(e.variables for e in kept))


def renamed(text: str, name: str, new: str) -> str:
    """Replace a variable's name in the text of a formula."""
    return re.sub(rf"(?<![\w.`'\"]){re.escape(name)}(?![\w(])", lambda _: new, text)


def with_splines(
    specification: Specification, latent: str, spline: str, columns: Collection[str]
) -> str:
    """Return the formula with a spline for each function of one latent variable."""
    source = Source.of(specification.text)
    left, right = source.split("|")[0].sides(_EXAMPLE)
    rest = specification.text[right.stop :]
    if not isinstance(specification.mean, Terms):
        others = [n for n in specification.mean.variables if n in columns]
        names = [n for p in specification.latents if (n := p.latent) != latent] + others
        labels = (Expression.of_name(name, source).label for name in names)
        return f"{left.text} ~ {' + '.join([spline, *labels])}{rest}"

    def written(factor: Expression) -> str:
        read = set(factor.variables)
        alone = latent in read and not read & set(columns) - {latent}
        return spline if alone else factor.label

    terms = specification.mean
    products = [":".join(dict.fromkeys(map(written, p))) for p in terms.products if p]
    if spline not in products:
        products.insert(0, spline)
    offsets = [e.label for e in terms.offsets if called(e.tree) == "offset"]
    strata = [f"strata({expression.label})" for expression in terms.strata]
    if specification.intercept:
        strata.append(f"(1 | {specification.intercept.label})")
    intercept = [] if () in terms.products else ["0"]
    mean = " + ".join(dict.fromkeys([*intercept, *products, *offsets, *strata]))
    return f"{left.text} ~ {mean}{rest}"


def _parts(
    source: Source, kinds: Collection[str]
) -> tuple[Source, list[Source], list[Source], list[Source]]:
    """Return the outcome part, and those of fixed effects, measurements and latents."""
    first, *others = source.split("|")
    if re.search(r"(?<![\w.])(?:N|Normal|Laplace)\(\s*0\s*,", first.text):
        raise first.error(
            "The outcome part takes no error term. For an outcome with known errors, "
            "make it latent: Y ~ X | W ~ X + N(0, 0.3) | y ~ Y + N(0, y_err). For a "
            "known scatter, pass known={'sigma': ...}."
        )
    if not others:
        raise source.error(
            f"The formula needs a measurement part after a |, as in {_EXAMPLE}."
        )
    for part in (first, *others):
        if part.text.startswith("weights("):
            raise part.error(_WEIGHTS)
    absorbing = [part for part in others if part.text and "~" not in part.text]
    if len(absorbing) == len(others):
        raise others[-1].error(
            f"The formula needs a measurement part, with a ~, as in {_EXAMPLE}."
        )
    others = [part for part in others if part not in absorbing]
    measuring = [part for part in others if is_measurement(part, kinds)] or others[:1]
    if len(measuring) > MOST_LATENTS:
        raise measuring[-1].error(
            f"A formula may have {MOST_LATENTS} measurement parts."
        )
    describing = [part for part in others if part not in measuring]
    return first, absorbing, measuring, describing


def _with_members(specification: Specification) -> Specification:
    """Note each latent variable whose one reading is a factor of the mean too."""
    if not isinstance(specification.mean, Terms):
        return specification
    factors = {factor for term in specification.mean.products for factor in term}
    single = (part for part in specification.latents if len(part.readings) == 1)
    names = tuple(part.latent for part in single if part.readings[0] in factors)
    return replace(specification, means_of_members=names)


def _outcome(left: Source, columns: set[str]) -> LeftSide:
    if len(left.split("+")) > 1:
        raise left.error("One outcome is supported. For a sum, write I(a + b).")
    expression = Expression.parse(left, columns)
    kind = called(expression.tree)
    if kind == "cbind":
        if len(expression.arguments) != 2:
            raise left.error(
                "One outcome is supported. Counts are written cbind(yes, no)."
            )
        return LeftSide("cbind", expression, tuple(expression.arguments))
    if kind == "Surv":
        if len(expression.arguments) not in (2, 3):
            raise left.error("Write Surv(time, event), or Surv(entry, time, event).")
        return LeftSide("Surv", expression, tuple(expression.arguments))
    return LeftSide("value", expression, (expression,))


def _wrappers(latent: str, factors: list[Expression]) -> frozenset[str | None]:
    """Name the function around each use of a latent variable, or give None."""
    found: set[str | None] = set()
    for factor in factors:
        nodes = list(ast.walk(factor.tree))
        calls = {
            n.args[0]: called(n) for n in nodes if isinstance(n, ast.Call) and n.args
        }
        found.update(
            calls.get(n) for n in nodes if isinstance(n, ast.Name) and n.id == latent
        )
    return frozenset(found)


def _assign(
    parts: list[Part], names: list[str], outcome: LeftSide
) -> tuple[tuple[Part, ...], LeftSide]:
    """Tell the outcome's part from the covariates', and order those as the mean."""
    seen = set()
    for part in parts:
        if part.latent in seen:
            raise part.source.error(
                f"{part.latent} has two measurement parts. Replicates share one, as in "
                f"w1 + w2 ~ {part.latent} + N(0, s)."
            )
        seen.add(part.latent)
        if part.latent not in names and outcome.expression.label != part.latent:
            if not isinstance(part, AdditivePart):
                raise outcome.expression.source.error(_recoding(part, outcome))
            written = part.readings[0].label
            if called(part.readings[0].tree) is None:
                written = renamed(outcome.expression.label, part.latent, written)
            raise outcome.expression.source.error(
                "A latent outcome stands alone, so transform its reading instead: "
                f"write {part.latent} ~ ... | {written} ~ {part.latent} + N(0, s), "
                "where s is the error's sd on that scale."
            )
        if part.latent not in names:
            outcome = replace(outcome, parts=(), measurement=part)
    latents = [part for part in parts if part.latent in names]
    return tuple(sorted(latents, key=lambda part: names.index(part.latent))), outcome


def _recoding(part: Part, outcome: LeftSide) -> str:
    """Say how to fit a function of an outcome that has no additive error."""
    latent, label = part.latent, outcome.expression.label
    readings = [reading.label for reading in part.readings]
    if part.kind != "proxy":
        readings = [renamed(label, latent, reading) for reading in readings]
    return (
        f"A latent outcome stands alone. Write {latent} ~ ... | {' + '.join(readings)} "
        f"~ {part.kind}({latent}), and give any validation= as a column of {label} at "
        "the true values, with NaN where they are missing."
        + " Any stated rates are then those of the new levels."
        * bool(part.options)
    )


def _working(
    parts: list[Source], latents: list[str], columns: set[str], dot: list[str]
) -> Terms | None:
    """Pool the terms of the latent parts."""
    products: list[tuple[Expression, ...]] = []
    for part in parts:
        left, right = part.sides(f"{''.join(latents[:1]) or 'X'} ~ age + s")
        named = set(Expression.parse(left, columns).variables) - {"np"}
        if not named or not named <= set(latents):
            raise left.error(
                "A part without an error term describes the latent variable, "
                f"{' or '.join(latents)}. A measurement part ends in one, such as "
                "N(0, s)."
            )
        terms = parse_terms(tokenize(right, columns), right, dot)
        if terms.offsets or terms.strata:
            raise right.error("The latent part takes no offset and no strata.")
        products += terms.products
    return Terms(tuple(dict.fromkeys(products))) if parts else None


def _dispersion(text: str, columns: set[str], dot: list[str]) -> Terms:
    source = Source.of(text).split("~")[-1]
    terms = parse_terms(tokenize(source, columns), source, dot)
    if () not in terms.products or terms.strata:
        raise source.error("sigma_formula keeps its intercept, and takes no strata.")
    return terms


def _check_roles(
    specification: Specification, right: Source, columns: set[str]
) -> None:
    """Refuse a variable that plays two parts which the model keeps apart."""
    working = specification.working.factors if specification.working else ()
    for part in specification.latents:
        latent = part.latent
        if not any(latent in e.variables for e in specification.mean_expressions):
            raise right.error(
                f"The latent variable {latent} has dropped out of the mean."
            )
        others = [
            e for p in specification.measurements if p is not part for e in p.sizes
        ]
        groups = *specification.strata, *specification.labels_of_groups
        barred = *specification.outcome.parts, *working, *groups, *others
        for expression in barred:
            if latent in expression.variables:
                raise expression.pointing_at(latent).error(
                    f"The latent variable {latent} cannot stand here."
                )
    covariates = specification.covariate_expressions
    for expression in covariates:
        if called(expression.tree) == "weights":
            raise expression.source.error(_WEIGHTS)
    bias = [term for part in specification.measurements for term in part.covariates]
    readings = [each for part in specification.measurements for each in part.readings]
    beside = [*bias, *specification.labels_of_groups]
    if specification.outcome.kind == "value":
        outcome, others = specification.outcome.parts, [*covariates, *beside, *readings]
        _refuse_reuse("the outcome", outcome, others, columns)
    for part in specification.measurements:
        others = [*covariates, *beside]
        if part.latent in specification.means_of_members:
            others.remove(part.readings[0])
        _refuse_reuse("a reading", part.readings, others, columns)
    for k, part in enumerate(specification.measurements):
        later = [
            e for other in specification.measurements[k + 1 :] for e in other.readings
        ]
        for reading in set(part.readings) & set(later):
            raise reading.source.error(
                f"{reading.label} is a reading of two latent variables. Give each its "
                "own."
            )


def _refuse_reuse(
    role: str,
    measured: Sequence[Expression],
    others: Sequence[Expression],
    columns: set[str],
) -> None:
    users = {name: other for other in reversed(others) for name in other.variables}
    for expression in measured:
        own = [name for name in expression.variables if name in columns]
        # A ratio such as y / height may share a column with the covariates.
        if len(own) == 1 and own[0] in users:
            source = users[own[0]].pointing_at(own[0])
            raise source.error(
                f"{own[0]} is {role}, so it cannot also stand here. Leave it out."
                + _AS_MEMBER * (role == "a reading")
            )
