"""Readings that tell something about X, in no stated way: ``score ~ proxy(X)``."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.core.measurement import Measurement, Readings
from meerr.core.offers import Offer
from meerr.core.parameters import Layout
from meerr.data.table import Table, level_named, sorted_levels
from meerr.distributions.family import Family
from meerr.errors import InputError
from meerr.formula.measurement import Part
from meerr.latent.category import Discrete
from meerr.measurement.base import Fact, Reader
from meerr.measurement.positive import question_outcome
from meerr.terms.factors import Factor
from meerr.terms.functions import CATEGORY_FUNCTIONS
from meerr.terms.scope import Scope


@dataclass(frozen=True, kw_only=True)
class Proxied(Measurement):
    """The detail holds the readings, as columns of a regression."""

    count: int | None  # of the levels, for a category

    @property
    def levels(self) -> int | None:
        return self.count

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset()

    @property
    def description(self) -> str:
        return "only a proxy"

    def predictors(self) -> Array:
        return self.readings.detail

    def locate(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        readings = self.readings
        w = np.where(readings.validated, readings.truth, readings.mean)
        return w, np.zeros(len(w))

    def extent(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        """Deal the validated values out to the rows, in the order of their readings."""
        readings = self.readings
        truth, n = np.sort(readings.truth[readings.validated]), len(readings.mean)
        rank = np.argsort(np.argsort(readings.mean, kind="stable"))
        dealt = truth[rank * len(truth) // n]
        return np.where(readings.validated, readings.truth, dealt), np.zeros(n)


@dataclass(frozen=True, kw_only=True)
class Proxy(Reader):
    """Reads numbers and labels, all of which a row must have."""

    factors: tuple[Factor, ...] = ()
    coded: bool = False  # whether the mean takes true numbers as levels, as in C(G)
    of_outcome: bool = False

    spelling = "proxy"

    @classmethod
    def compile(cls, part: Part, scope: Scope, validation: str | None) -> Self:
        if part.options or validation is None:
            raise part.source.error(
                f"proxy({part.latent}) takes no options, and needs validation=, the "
                f"column that holds {part.latent} in some rows."
            )
        factors = tuple(Factor(reading, scope, []) for reading in part.readings)
        coded = bool(part.wrappers) and part.wrappers <= set(CATEGORY_FUNCTIONS)
        coded &= scope.dialect.version > 3
        plain = super().compile(part, scope, validation)
        return replace(plain, factors=factors, coded=coded)

    @property
    def category_columns(self) -> list[str]:
        return [str(self.validation)] * self.coded

    def check_company(
        self, others: list[Reader], family: Family, dispersed: bool
    ) -> None:
        """Accept any, since nothing is assumed."""

    def check_as_outcome(self, family: Family) -> None:
        """Accept any family."""

    def in_role(self, of_outcome: bool) -> Self:
        return replace(self, of_outcome=of_outcome)

    def has_reading(self, table: Table) -> Array:
        return table.complete(self.reading_columns)

    def learn(self, tables: list[Table]) -> Self:
        table = tables[0]
        if len(tables) > 1 or self.validation not in table.columns:
            raise InputError(
                "A proxy is validated in the study itself. Leave out external=."
            )
        for factor in self.factors:
            factor.variable.require_finite(factor.learn(table, None), table)
        truth = table.columns[self.validation]
        if not isinstance(truth, pd.Categorical):
            return self
        scale = Discrete.of(self.name, [truth], str(self.validation))
        if self.of_outcome:
            question_outcome(scale.levels, str(self.validation))
        return replace(self, scale=scale)

    def values(self, table: Table, *, learn: bool = False) -> Array:
        """Return what is taken for the true value, then the readings' columns."""
        coded = [(factor, factor.values(table, None)) for factor in self.factors]
        columns = [factor.columns(values, False) for factor, values in coded]
        return np.column_stack([self._face(*coded[0]), *columns]).T

    def _face(self, factor: Factor, values: Array) -> Array:
        """Return the first reading, with a label as the true level of the same name."""
        if factor.levels is None:
            own = self.scale.levels
            if self.coded and not any(isinstance(level, str) for level in own):
                order = np.argsort(own)  # a reading of the codes becomes a position
                return np.asarray(np.interp(values[:, 0], np.sort(own), order))
            return values[:, 0]
        levels = list(self.scale.levels or sorted_levels(factor.levels))
        named = [level_named(level, levels) for level in factor.levels]
        codes = [levels.index(n) if n in levels else k for k, n in enumerate(named)]
        return np.asarray(np.array(codes, float)[values.astype(int)])

    def face_values(self, table: Table, values: Array) -> Array:
        return np.asarray(values[0])

    def truth(self, table: Table) -> Array:
        if self.scale.levels and self.validation in table.columns:
            return self.scale.to_measured(table.columns[self.validation])
        return super().truth(table)

    def read(self, table: Table, values: Array, relative_sd: float | None) -> Proxied:
        readings = Readings.plain(values[0], self.truth(table), values[1:].T)
        levels = self.scale.levels
        return Proxied(name=self.name, readings=readings, count=len(levels) or None)

    def facts(self, source: str, size: float, reliability: float) -> list[Fact]:
        return [("Proxy", self.label), ("Model of the error", "none")]
