"""What the encoding asks of a kind of measurement: to read its part of the formula."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from meerr._arrays import Array
from meerr.core.measurement import Measurement, Readings
from meerr.core.parameters import Block
from meerr.data.frames import Columns
from meerr.data.table import Table
from meerr.data.units import require_one_unit
from meerr.data.visits import Visits
from meerr.distributions.family import Family
from meerr.errors import InputError
from meerr.formula.expression import Expression
from meerr.formula.measurement import Part
from meerr.latent.base import Latent
from meerr.latent.continuous import Continuous
from meerr.terms.censoring import variable_of
from meerr.terms.scope import Scope
from meerr.terms.variable import Variable

Fact = tuple[str, str]  # a line of the summary


@dataclass(frozen=True, kw_only=True)
class Reader(ABC):
    """A measurement part with its names resolved. It reads any rows as in training."""

    part: Part
    scale: Latent
    validation: str | None
    readings: list[Variable]
    origins: dict[str, str] = field(default_factory=dict)  # of each given constant
    per_row: bool = False  # whether the error's sd comes from a column
    revisited: bool = False  # whether some subject was read at several visits

    spelling: ClassVar[str]  # as in ``w ~ spelling(X)``
    is_additive: ClassVar[bool] = False  # whether it gives X plus an error with an sd

    @classmethod
    def serves(cls, part: Part) -> bool:
        """Whether this is the kind that a part names."""
        return part.kind == cls.spelling

    @classmethod
    def compile(cls, part: Part, scope: Scope, validation: str | None) -> Self:
        """Resolve the part's names."""
        scale, readings = Continuous(part.latent), reading_variables(part, scope)
        return cls(part=part, scale=scale, validation=validation, readings=readings)

    def in_role(self, of_outcome: bool) -> "Reader":
        """Return the reader for a covariate, or else for the outcome."""
        return self

    @property
    def name(self) -> str:
        """The latent variable's name."""
        return self.part.latent

    @property
    def label(self) -> str:
        """The readings, as written."""
        return ", ".join(reading.label for reading in self.readings)

    @property
    def left_side(self) -> str:
        """The readings, as a formula has them."""
        return " + ".join(reading.label for reading in self.readings)

    @property
    def is_replicated(self) -> bool:
        """Whether a true value may have several readings."""
        return len(self.readings) > 1 or self.revisited

    @property
    def mean_label(self) -> str:
        """What a plot calls the measurement."""
        return f"mean of {self.label}" if self.is_replicated else self.label

    @property
    def reading_columns(self) -> list[str]:
        """The columns of the readings."""
        return list(dict.fromkeys(name for r in self.readings for name in r.columns))

    @property
    def noisy_columns(self) -> set[str]:
        """The columns that make up a whole reading. Of a ratio, one may be exact."""
        each = (reading.value_columns for reading in self.readings)
        return {columns[0] for columns in each if len(columns) == 1}

    @property
    def covariate_columns(self) -> list[str]:
        """The columns that the readings depend on, besides the latent variable."""
        return []

    @property
    def substudy_columns(self) -> list[str]:
        """What an external study needs, besides readings and true values."""
        return self.covariate_columns

    @property
    def size_columns(self) -> list[str]:
        """The columns that the error's size is worked out from."""
        return []

    @property
    def category_columns(self) -> list[str]:
        """The columns that hold levels, whatever they look like."""
        return []

    @property
    def unknowns(self) -> list[str]:
        """The names that have to be estimated."""
        return []

    def check_company(
        self, others: "list[Reader]", family: Family, dispersed: bool
    ) -> None:
        """Refuse other parts, a family or a ``sigma_formula`` that do not suit it."""
        if others:
            raise self.part.source.error(
                f"{self.part.kind}() works only with one measurement part."
            )

    def check_as_outcome(self, family: Family) -> None:
        """Refuse to measure the outcome, unless this kind can."""
        raise self.part.source.error(f"{self.part.kind}() cannot measure the outcome.")

    def check_units(self, frame: Columns) -> None:
        """Refuse columns of the part that differ in their unit."""
        together = *self.reading_columns, *self.size_columns, str(self.validation)
        require_one_unit(frame, [n for n in together if n in frame], strictly=False)

    def _needs(self, reading: Variable, table: Table) -> list[str]:
        """Return the columns without which a reading is missing at a visit."""
        if table.visits is None:
            return reading.columns
        sizes = (name for name in self.size_columns if name in table.visits.columns)
        return [*reading.columns, *sizes]

    def has_reading(self, table: Table) -> Array:
        """Mark the rows that have at least one reading."""
        visits = Visits.of(table)
        present = [visits.table.complete(self._needs(r, table)) for r in self.readings]
        return np.asarray(visits.total(np.array(present)) > 0)

    def values(self, table: Table, *, learn: bool = False) -> Array:
        """Return every reading, (readings, visits), with NaN where one is missing."""
        visits = Visits.of(table).table
        values = np.full((len(self.readings), len(visits)), np.nan)
        for row, reading in zip(values, self.readings):
            present, part = visits.present(self._needs(reading, table))
            if len(present):
                row[present] = reading.learn(part) if learn else reading.numbers(part)
                reading.require_finite(row[present], part)
        return values

    def measuring(self, table: Table, values: Array) -> Array:
        """Return the `values`, with NaN for any that only inform the error."""
        return values

    def occasion_labels(self, occasions: Iterable[int]) -> list[str]:
        """Name the readings of some `Visits.occasions`."""
        each = (divmod(int(k), len(self.readings)) for k in occasions)
        return [self.readings[j].label + f"[{k + 1}]" * (k > 0) for k, j in each]

    def face_values(self, table: Table, values: Array) -> Array:
        """Return the one value for each row that its `values` amount to."""
        return Visits.of(table).about_their_mean(values)[0]

    def truth(self, table: Table) -> Array:
        """Return the validated rows' true values on the measured scale, else NaN."""
        column, scale = self.validation, self.scale
        if column not in table.columns:
            return np.broadcast_to(np.nan, len(table))
        given = table.columns[column]
        if not isinstance(given, np.ndarray) or np.isnan(given).all():
            raise InputError(
                f"The validation column {column!r} must hold the true value as a "
                "number for some rows, and NaN for the rest."
            )
        truth = scale.to_measured(given)
        if (bad := np.isfinite(truth) != np.isfinite(given)).any():
            raise InputError(
                f"{scale.label} is undefined for {column!r} in {table.rows(bad)}. "
                "Correct those values or set them to NaN."
            )
        return truth

    def learn(self, tables: list[Table]) -> Self:
        """Fix transforms on the training rows, which any external study's follow."""
        self.values(tables[0], learn=True)
        return self

    @abstractmethod
    def read(
        self, table: Table, values: Array, relative_sd: float | None
    ) -> Measurement:
        """Summarise `values`. ``relative_sd`` stands in for an sd column."""

    def blocks(self, own: Measurement, seen: Readings, alone: bool) -> list[Block]:
        """Return the parameters, refusing any that the rows ``seen`` cannot reveal."""
        return []

    def sigma_start(self, y: Array) -> float | None:
        """Return a start for the outcome's variance, if the error bears on it."""
        return None

    def doubts(self, table: Table, covariates: Table) -> Iterator[str]:
        """Yield warnings of readings that do not seem to mean what the part says."""
        yield from ()

    def facts(self, source: str, size: float, reliability: float) -> list[Fact]:
        """Describe it for the summary, given the `source` and the size of its error."""
        return [("Measured by", self.label), ("Measurement", self.part.kind)]


def reading_variables(part: Part, scope: Scope) -> list[Variable]:
    """Resolve the readings."""
    readings = [variable_of(reading, scope) for reading in part.readings]
    for reading in readings:
        if not reading.columns:
            scope.refuse_hidden(reading.expression)
            raise reading.expression.source.error(
                f"The reading {reading.label} uses no column of the data."
            )
    return readings


def constant(expression: Expression, scope: Scope) -> float:
    """Evaluate an expression that must be one finite number for all rows."""
    variable = Variable(expression, scope)
    value = np.empty(0) if variable.columns else variable.numbers(Table.empty())
    if value.ndim or not np.isfinite(value):
        raise expression.source.error(
            f"{expression.label} must be one number for all rows."
        )
    return float(value)
