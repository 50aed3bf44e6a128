"""One measurement part with its names resolved, before it has seen any rows."""

import ast
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array
from meerr.distributions.error import ERROR_DISTRIBUTIONS, ErrorDistribution
from meerr.encoding.scales import LatentScale
from meerr.encoding.scope import Scope
from meerr.encoding.table import Table
from meerr.encoding.variable import Variable
from meerr.errors import listing, suggest
from meerr.formula.expression import Expression
from meerr.formula.measurement import Measurement


@dataclass(frozen=True)
class Term:
    """A term of the measurement: a variable, in which some names may be unknown."""

    variable: Variable
    unknowns: list[str]

    @property
    def unknown(self) -> str | None:
        """The name of the term's coefficient, if it is to be estimated."""
        return next(iter(self.unknowns), None)

    def values(self, table: Table, coefficient: float = 1.0) -> Array:
        """Evaluate the term with its unknown at a value."""
        return self.variable.numbers(table, dict.fromkeys(self.unknowns, coefficient))

    @property
    def label(self) -> str:
        """The unknown's name, or else the term as written."""
        return self.unknown or self.variable.label


@dataclass(frozen=True)
class Device:
    """A measurement part with its names resolved, before it has seen any rows."""

    part: Measurement
    scale: LatentScale
    validation: str | None
    readings: list[Variable]
    bias: list[Term]
    slope: Term
    size: Term
    distribution: ErrorDistribution
    origins: dict[str, str]  # where each given constant came from

    @classmethod
    def compile(
        cls, part: Measurement, scope: Scope, validation: str | None
    ) -> "Device":
        """Resolve the part's names."""
        readings = [Variable(reading, scope) for reading in part.readings]
        for reading in readings:
            if not reading.columns:
                raise reading.expression.source.error(
                    f"The reading {reading.label} uses no column of the data."
                )
        terms = *part.bias, part.slope, part.error.size
        names = {name for term in terms for name in term.variables} - {part.latent}
        origins = {name: scope.origin(name) for name in sorted(names)}
        if "sigma" not in scope.known:
            origins.pop("sigma", None)
        power = 1.0 if part.power is None else constant(part.power, scope)
        device = cls(
            part=part,
            scale=LatentScale(part.latent, part.scale, power),
            validation=validation,
            readings=readings,
            bias=[_term(term, scope, part.latent) for term in part.bias],
            slope=_term(part.slope, scope, part.latent),
            size=_term(part.error.size, scope, part.latent),
            distribution=_distribution(part, scope),
            origins={
                n: o for n, o in origins.items() if o is not None and o != "column"
            },
        )
        device._check_terms()
        return device

    @property
    def name(self) -> str:
        """The latent variable's name."""
        return self.part.latent

    @property
    def label(self) -> str:
        """The readings, as written."""
        return ", ".join(reading.label for reading in self.readings)

    @property
    def depends_on_truth(self) -> bool:
        """Whether the error's sd is a function of the latent variable."""
        error = self.part.error
        return error.kind == "cv" or self.name in error.size.variables

    @property
    def tied(self) -> bool:
        """Whether the error's sd is a known multiple of an estimated ``sigma``."""
        return self.size.unknowns == ["sigma"]

    @property
    def unknowns(self) -> list[str]:
        """The names that have to be estimated."""
        terms = *self.bias, self.slope, self.size
        return [name for term in terms for name in term.unknowns if name != "sigma"]

    @property
    def reading_columns(self) -> list[str]:
        """The columns of the readings."""
        return list(dict.fromkeys(name for r in self.readings for name in r.columns))

    @property
    def bias_columns(self) -> list[str]:
        """The columns of the systematic error."""
        return [name for term in self.bias for name in term.variable.columns]

    @property
    def size_columns(self) -> list[str]:
        """The columns that the error's size is worked out from."""
        return self.size.variable.columns

    def _check_terms(self) -> None:
        error, size = self.part.error, self.size
        coefficients = [term.variable.expression for term in (*self.bias, self.slope)]
        if any("sigma" in expression.variables for expression in coefficients):
            raise error.source.error("The name sigma is kept for the outcome's sd.")
        if error.size.label == "sigma":
            raise error.source.error(
                "The name sigma is kept for the outcome's sd. Call this σ_U or "
                "sigma_u, or for equal sds write 1*sigma."
            )
        if len(set(self.unknowns)) < len(self.unknowns):
            raise error.source.error("Each unknown may stand in one term only.")
        if self.slope.variable.columns:
            raise self.part.slope.source.error(
                f"The slope of {self.name} cannot depend on the column "
                f"{listing(self.slope.variable.columns)}. Give the slope another name."
            )
        if self.depends_on_truth:
            self._check_sd_function()
            return
        bare = error.size.label == size.unknown and error.kind != "reliability"
        if size.unknown and not self.tied and not bare:
            raise error.source.error(
                f"{size.unknown} has no value. Give it with known={{{size.unknown!r}: "
                "...}; only a bare name, as in N(0, s), is estimated."
            )

    def _check_sd_function(self) -> None:
        error = self.part.error
        plain = self.distribution.closed_under_averaging and not self.part.berkson
        if not plain or error.kind == "reliability" or "sigma" in self.size.unknowns:
            raise error.source.error(
                f"An sd that depends on {self.name} needs a classical normal error, "
                f"as in W ~ {self.name} + N(0, 0.15*{self.name})."
            )
        if self.size_columns:
            raise error.source.error(
                f"An sd can depend on {self.name} or on the column "
                f"{listing(self.size_columns)}, but not on both."
            )
        if error.kind == "cv" and self.part.scale is not None:
            raise error.source.error(
                "cv= is for a reading on its own scale. Use sd= here."
            )

    def has_reading(self, table: Table) -> Array:
        """Mark the rows that have at least one reading."""
        return np.asarray(
            np.any([table.complete(r.columns) for r in self.readings], axis=0)
        )

    def values(self, table: Table, *, learn: bool = False) -> Array:
        """Return every reading, (readings, n), with NaN where one is missing."""
        values = np.full((len(self.readings), len(table)), np.nan)
        for row, reading in zip(values, self.readings):
            present, part = table.present(reading.columns)
            if len(present):
                row[present] = reading.learn(part) if learn else reading.numbers(part)
                reading.require_finite(row[present], part)
        return values

    def sd_function(self) -> Callable[[Array, Array], Array] | None:
        """Return one reading's error sd as a function of ``t`` and the constants."""
        if not self.depends_on_truth:
            return None
        kind = self.part.error.kind

        def sd(t: Array, constants: Array) -> Array:
            x = self.scale.to_latent(t)
            supplied = {self.name: x, **dict(zip(self.size.unknowns, constants))}
            size = self.size.variable.as_floats(
                self.size.variable.raw(Table.empty(), supplied)
            )
            return (
                np.sqrt(size) if kind == "var" else size * x if kind == "cv" else size
            )

        return sd


def constant(expression: Expression, scope: Scope) -> float:
    """Evaluate an expression that must be one finite number for all rows."""
    variable = Variable(expression, scope)
    value = np.empty(0) if variable.columns else variable.numbers(Table.empty())
    if value.ndim or not np.isfinite(value):
        raise expression.source.error(
            f"{expression.label} must be one number for all rows."
        )
    return float(value)


def _term(expression: Expression, scope: Scope, latent: str) -> Term:
    owners = {
        node.value.id
        for node in ast.walk(expression.tree)
        if isinstance(node, ast.Attribute | ast.Subscript)
        and isinstance(node.value, ast.Name)
    }

    def is_unknown(name: str) -> bool:
        if name == "sigma":  # never a leftover variable of the caller's
            return name not in scope.known and name not in scope.columns
        return scope.origin(name) is None and name not in (*owners, "pi", latent)

    unknowns = [name for name in expression.variables if is_unknown(name)]
    for name in unknowns:
        twin = [c for c in scope.columns if c.strip().casefold() == name.casefold()]
        if (scope.holds_values(name) and name != "sigma") or (len(name) > 1 and twin):
            advice = suggest(name, twin) or (
                " It is an array of yours. To estimate the value, give it another "
                f"name, as in N(0, {latent}_error_sd). To use the array, add it to the "
                "data as a column."
            )
            raise expression.pointing_at(name).error(
                f"The data have no column {name!r}.{advice}"
            )
    if len(unknowns) > 1 and latent not in expression.variables:
        raise expression.source.error(
            f"{listing(unknowns)} are neither columns nor known values, and a term can "
            f"have only one unknown.{suggest(unknowns[-1], scope.columns)}"
        )
    return Term(Variable(expression, scope, [*unknowns, latent]), unknowns)


def _distribution(part: Measurement, scope: Scope) -> ErrorDistribution:
    error = part.error
    if error.distribution not in ERROR_DISTRIBUTIONS:
        raise error.source.error(
            f"{error.distribution} is not an error distribution. Use one of "
            f"{listing(ERROR_DISTRIBUTIONS)}."
        )
    options = {name: constant(value, scope) for name, value in error.options.items()}
    try:
        return ERROR_DISTRIBUTIONS[error.distribution](**options)
    except TypeError:
        raise error.source.error(
            f"{error.distribution}() does not take {listing(options)}. Its size is "
            "given by sd=, var=, cv= or reliability=."
        ) from None
