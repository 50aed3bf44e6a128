"""The measurement part, resolved against the data: readings and their parameters."""

import ast
from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array
from meerr.design.scales import LatentScale
from meerr.design.scope import Scope
from meerr.design.table import Table
from meerr.design.variable import Variable
from meerr.distributions.instrument import Readings
from meerr.distributions.laws import ERROR_LAWS, ErrorLaw
from meerr.errors import InputError, listing, suggest
from meerr.formula.expression import Expression
from meerr.formula.measurement import Measurement


@dataclass(frozen=True)
class _Term:
    """A term of the measurement: an optional unknown, times a variable."""

    variable: Variable
    unknown: str | None

    def values(self, table: Table, coefficient: float = 1.0) -> Array:
        supplied = {self.unknown: coefficient} if self.unknown else None
        return self.variable.numbers(table, supplied)


class Gauge:
    """Reads the measurements of any rows.

    After `learn`, ``values`` holds the instrument's parameters as `Readings` orders
    them, and ``unknowns`` the name of each one that has to be estimated, else None.
    """

    def __init__(self, part: Measurement, scope: Scope, validation: str | None) -> None:
        self.part, self.validation = part, validation
        self.scale = LatentScale(part.latent, part.scale)
        self.readings = [Variable(reading, scope) for reading in part.readings]
        for reading in self.readings:
            if not reading.columns:
                raise reading.expression.source.error(
                    f"The reading {reading.label} uses no column of the data."
                )
        terms = *part.shifts, part.slope, part.error.size
        *self._shifts, self._slope, self._size = (_term(term, scope) for term in terms)
        self.unknowns = [t.unknown for t in (*self._shifts, self._slope, self._size)]
        self.origins = {
            name: scope.origin(name)
            for term in terms
            for name in term.variables
            if scope.origin(name) not in (None, "column")
        }
        self._check_terms()
        self.law = _law(part, scope)
        self.per_row = False

    def _check_terms(self) -> None:
        names, error = [name for name in self.unknowns if name], self.part.error
        if "sigma" in (*names, *self.origins):
            raise error.source.error(
                "The name sigma is kept for the outcome's sd. Call this σ_U or sigma_u."
            )
        if len(set(names)) < len(names):
            raise error.source.error("Each unknown may stand in one term only.")
        if self._slope.variable.columns:
            raise self.part.slope.source.error(
                f"The slope of {self.scale.name} cannot depend on the column "
                f"{listing(self._slope.variable.columns)}. Give the slope another name."
            )
        unknown = self._size.unknown
        if unknown and (error.size.label != unknown or error.kind == "reliability"):
            raise error.source.error(
                f"{unknown} has no value. Give it with known={{{unknown!r}: ...}}; "
                "only a bare name, as in N(0, s), is estimated."
            )

    @property
    def shift_columns(self) -> list[str]:
        """The columns of the systematic error."""
        return [name for term in self._shifts for name in term.variable.columns]

    @property
    def size_columns(self) -> list[str]:
        """The columns that the error's size is worked out from."""
        return self._size.variable.columns

    def learn(self, table: Table) -> None:
        """Fix transforms, and the values of the parameters that are given."""
        each = []
        for reading in self.readings:
            present = np.flatnonzero(table.complete(reading.columns))
            if len(present):
                each.append(reading.learn(table.take(present)) * np.ones(len(present)))
        for term in (*self._shifts, self._slope):
            if term.unknown and not np.allclose(
                term.values(table, -2.0), -2 * term.values(table)
            ):
                raise term.variable.expression.source.error(
                    f"{term.unknown} must multiply the rest of its term."
                )
        self.slope_factor = float(self._slope.values(table))
        if not np.isfinite(self.slope_factor) or self.slope_factor == 0:
            raise InputError(
                f"The slope of {self.scale.name} must be finite and not 0."
            )
        shifts = [0.0 if term.unknown else 1.0 for term in self._shifts]
        self.spread = float(np.concatenate(each).var(ddof=1))  # of one reading
        variance = self._learn_variance(table)
        self.values = np.array([*shifts, self.slope_factor, variance])

    def _learn_variance(self, table: Table) -> float:
        if self._size.unknown:
            return 0.2 * self.spread  # only a start value
        size = self._size.variable.learn(table)
        self.per_row = size.ndim > 0
        return 1.0 if self.per_row else float(self._sd(size, table)) ** 2

    def _sd(self, size: Array, table: Table) -> Array:
        kind, label = self.part.error.kind, self._size.variable.label
        bad = ~((size > 0) & (size <= 1)) if kind == "reliability" else ~(size >= 0)
        bad |= np.isinf(size)
        if bad.any():
            value = f"{size[bad][0]:g}" + (
                f" in {table.rows(bad)}" if size.ndim else ""
            )
            rule = {
                "sd": "It is a standard deviation, so it must be 0 or more",
                "var": "It is a variance, the square of an sd, so it must be 0 or more",
                "reliability": "It must be above 0 and at most 1",
            }[kind]
            raise InputError(
                f"The error's {kind}, {label}, is {value}, and the measurement's own "
                f"sd is {np.sqrt(self.spread):.4g}. {rule}."
            )
        if kind == "reliability":
            return np.sqrt((1 - size) * self.spread)
        return np.sqrt(size) if kind == "var" else size

    def measured(self, table: Table) -> Array:
        """Mark the rows that have at least one reading."""
        return np.any([table.complete(r.columns) for r in self.readings], axis=0)

    def read(self, table: Table, *, own_sd: bool = True) -> Readings:
        """Summarise the readings of rows that have at least one.

        Without ``own_sd`` an sd column is left unread.
        """
        n = len(table)
        values = np.full((len(self.readings), n), np.nan)
        for row, reading in zip(values, self.readings):
            present = table.complete(reading.columns)
            if present.any():
                part = table if present.all() else table.take(np.flatnonzero(present))
                row[present] = reading.numbers(part)
                reading.require_finite(row[present], part)
        if len(values) == 1:
            mean, count, scatter = values[0], np.ones(n, int), np.zeros(n)
        else:
            mean, count = np.nanmean(values, axis=0), np.isfinite(values).sum(axis=0)
            scatter = np.nansum((values - mean) ** 2, axis=0)
        shifts = np.empty((n, len(self._shifts)))
        for k, term in enumerate(self._shifts):
            shifts[:, k] = term.values(table)
            term.variable.require_finite(shifts[:, k], table)
        relative = np.ones(n)
        if self.per_row and own_sd:
            relative = self._sd(self._size.values(table), table)
        return Readings(mean, count, scatter, relative, shifts, self._truth(table))

    def _truth(self, table: Table) -> Array:
        if self.validation not in table.columns:
            return np.full(len(table), np.nan)
        given = table.columns[str(self.validation)]
        if not isinstance(given, np.ndarray) or np.isnan(given).all():
            raise InputError(
                f"The validation column {self.validation!r} must hold the true value "
                "as a number for some rows, and NaN for the rest."
            )
        truth = self.scale.to_measured(given)
        if (bad := np.isfinite(truth) != np.isfinite(given)).any():
            raise InputError(
                f"{self.scale.label} is undefined for {self.validation!r} in "
                f"{table.rows(bad)}. Correct those values or set them to NaN."
            )
        return truth


def _term(expression: Expression, scope: Scope) -> _Term:
    owners = {
        node.value.id
        for node in ast.walk(expression.tree)
        if isinstance(node, ast.Attribute | ast.Subscript)
        and isinstance(node.value, ast.Name)
    }
    unknowns = [
        name
        for name in expression.variables
        if scope.origin(name) is None and name not in (*owners, "pi")
    ]
    for name in unknowns:
        twin = [c for c in scope.columns if c.strip().casefold() == name.casefold()]
        if scope.holds_values(name) or (len(name) > 1 and twin):
            advice = suggest(name, twin) or " Add your array to the data as a column."
            raise expression.pointing_at(name).error(
                f"The data have no column {name!r}.{advice}"
            )
    if len(unknowns) > 1:
        raise expression.source.error(
            f"{listing(unknowns)} are neither columns nor known values, and a term can "
            f"have only one unknown.{suggest(unknowns[-1], scope.columns)}"
        )
    return _Term(Variable(expression, scope, unknowns), next(iter(unknowns), None))


def _law(part: Measurement, scope: Scope) -> ErrorLaw:
    error = part.error
    if error.law not in ERROR_LAWS:
        raise error.source.error(
            f"{error.law} is not an error law. Use one of {listing(ERROR_LAWS)}."
        )
    options = {}
    for name, expression in error.options.items():
        variable = Variable(expression, scope)
        if variable.columns:
            raise error.source.error(f"{name}= must be one number for all rows.")
        options[name] = float(variable.numbers(Table.empty()))
    try:
        return ERROR_LAWS[error.law](**options)
    except TypeError:
        raise error.source.error(
            f"{error.law}() does not take {listing(options)}. Its size is given by "
            "sd=, var= or reliability=."
        ) from None
