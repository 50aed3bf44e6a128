"""The whole formula, ``outcome | measurement | latent``."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from meerr.errors import InputTypeError
from meerr.formula.expression import Expression, called
from meerr.formula.measurement import Measurement, parse_measurement
from meerr.formula.source import Source
from meerr.formula.terms import Terms, parse_terms, tokenize

_EXAMPLE = "y ~ X + age | W ~ X + N(0, 0.3)"


@dataclass(frozen=True)
class Specification:
    """A parsed formula. ``mean`` is one expression when it is written out in full."""

    text: str
    outcome: Expression
    mean: Terms | Expression
    measurement: Measurement
    working: Terms | None

    @property
    def latent(self) -> str:
        """The latent variable's name."""
        return self.measurement.latent

    @property
    def mean_expressions(self) -> tuple[Expression, ...]:
        """The factors of the mean."""
        return self.mean.factors if isinstance(self.mean, Terms) else (self.mean,)

    @property
    def working_expressions(self) -> tuple[Expression, ...]:
        """The factors of the third part."""
        return self.working.factors if self.working else ()

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Everything in the formula that has to be evaluated."""
        covariates = *self.mean_expressions, *self.working_expressions
        return self.outcome, *covariates, *self.measurement.expressions


def parse(
    text: str,
    columns: Sequence[str],
    *,
    written_out: bool = False,
    reserved: Collection[str] = (),
) -> Specification:
    """Parse a formula for data with the given column names.

    ``written_out`` reads the mean as arithmetic. A dot leaves out ``reserved``.
    """
    if not isinstance(text, str):
        raise InputTypeError(
            f"The formula must be text such as {_EXAMPLE!r}, not {type(text).__name__}."
        )
    source, present = Source.of(text), set(columns)
    parts = source.split("|")
    _check_parts(source, parts)
    left, right = parts[0].sides(_EXAMPLE)
    if len(left.split("+")) > 1:
        raise left.error("One outcome is supported. For a sum, write I(a + b).")
    outcome = Expression.parse(left, present)
    if called(outcome.tree) == "cbind":
        raise left.error("One outcome is supported. Give each trial a row of 0 or 1.")

    tokens = [] if written_out else tokenize(right, present)
    written = Expression.parse(right, present) if written_out else None
    factors = [written] if written else [t.factor for t in tokens if t.factor]
    names = {name for factor in factors for name in factor.variables}
    measurement = parse_measurement(parts[1], present, names)
    latent = measurement.latent
    taken = {name for e in (outcome, *measurement.readings) for name in e.variables}
    taken |= {*measurement.error.size.variables, latent, *reserved}
    dot = [name for name in columns if name not in taken]
    mean = written or parse_terms(tokens, right, dot)
    working = _working(parts[2], latent, present, dot) if len(parts) > 2 else None
    specification = Specification(text, outcome, mean, measurement, working)
    _check_roles(specification, right, present)
    return specification


def restate_error(specification: Specification, size: str) -> tuple[str, set[str]]:
    """Return the formula with another size of error, and the names it no longer has."""
    text, error = specification.text, specification.measurement.error
    right = Source.of(text).split("|")[1].split("~")[1]
    outer = [(at, mark) for at, mark, depth in right.marks() if depth == (mark == "(")]
    start, stop = next(
        (start, stop)
        for (start, mark), (stop, _) in zip(outer, outer[1:])
        if mark == "(" and re.search(rf"\b{error.law}\s*$", text[:start])
    )
    options = "".join(f", {name}={e.label}" for name, e in error.options.items())
    kept = [e for e in specification.expressions if e is not error.size]
    unused = set(error.size.variables).difference(*(e.variables for e in kept))
    return f"{text[:start]}(0, {size}{options}{text[stop:]}", unused


def _check_parts(source: Source, parts: list[Source]) -> None:
    if len(parts) < 2:
        raise source.error(
            f"The formula needs a measurement part after a |, as in {_EXAMPLE}."
        )
    for part in parts:
        if part.text.startswith("weights("):
            raise part.error("Survey weights are not supported.")
    for part in parts[2:]:
        if re.search(r"\+\s*\w+\(\s*0\s*,", part.text):
            raise part.error(
                "Several latent variables are not supported. Give one measurement part."
            )
    if len(parts) > 3:
        raise parts[3].error("A formula has at most three parts.")


def _working(part: Source, latent: str, columns: set[str], dot: list[str]) -> Terms:
    left, right = part.sides(f"{latent} ~ age + s")
    named = Expression.parse(left, columns)
    if [name for name in named.variables if name != "np"] != [latent]:
        raise left.error(f"The third part describes the latent variable, {latent}.")
    terms = parse_terms(tokenize(right, columns), right, dot)
    if terms.offsets:
        raise terms.offsets[0].source.error("The third part takes no offset.")
    return terms


def _check_roles(
    specification: Specification, right: Source, columns: set[str]
) -> None:
    """Refuse a variable that plays two parts which the model keeps apart."""
    latent, measurement = specification.latent, specification.measurement
    if not any(latent in e.variables for e in specification.mean_expressions):
        raise right.error(f"The latent variable {latent} has dropped out of the mean.")
    for expression in (specification.outcome, *specification.working_expressions):
        if latent in expression.variables:
            raise expression.pointing_at(latent).error(
                f"The latent variable {latent} cannot stand here."
            )
    covariates = *specification.mean_expressions, *specification.working_expressions
    for role, measured in (
        ("the outcome", [specification.outcome]),
        ("a reading", measurement.readings),
    ):
        for expression in measured:
            own = [name for name in expression.variables if name in columns]
            others = [*covariates, *measurement.shifts]
            if role == "the outcome":
                others += measurement.readings
            # A ratio such as y / height may share a column with the covariates.
            for other in others if len(own) == 1 else ():
                if own[0] in other.variables:
                    raise other.pointing_at(own[0]).error(
                        f"{own[0]} is {role}, so it cannot also stand here."
                    )
    for expression in covariates:
        if called(expression.tree) == "weights":
            raise expression.source.error("Survey weights are not supported.")
