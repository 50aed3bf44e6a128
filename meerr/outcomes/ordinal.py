"""An outcome with ordered levels, under proportional odds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.core.offers import Offer
from meerr.core.parameters import Block, Role
from meerr.core.problem import Outcome, Problem
from meerr.data.table import Table, level_named, match_levels, sorted_levels
from meerr.distributions.family import Family
from meerr.distributions.ordinal import ProportionalOdds
from meerr.errors import InputError, listing
from meerr.formula.expression import called
from meerr.formula.specification import Specification
from meerr.formula.terms import Terms
from meerr.measurement.base import Fact, Reader
from meerr.outcomes.base import ColumnReader, OutcomeReader, OutcomeValues
from meerr.outcomes.cumulative import CUTS, CumulativeFit
from meerr.terms.functions import Category
from meerr.terms.scope import Scope

_MOST_LEVELS = 30


@dataclass(frozen=True)
class Ordinal(Outcome):
    """The outcome is a level's position."""

    ordered: tuple[Any, ...]

    offers = frozenset({Offer.ROWS, Offer.LEVELS})
    description = "an ordinal outcome"
    title = "ordinal, proportional odds"
    endless_when = "all of a group lie at one end"
    has_leverage = False

    @property
    def ordered_levels(self) -> tuple[Any, ...]:
        return self.ordered

    def regressor(self, problem: Problem) -> CumulativeFit:
        return CumulativeFit(problem, len(self.ordered))


@dataclass(frozen=True)
class OrdinalReader(OutcomeReader):
    """Reads numbers, or levels whose order was stated."""

    ordered: tuple[Any, ...] = ()
    kind = Ordinal
    has_intercept = False

    @classmethod
    def serves(cls, spec: Specification, family: Family) -> bool:
        return isinstance(family, ProportionalOdds)

    @classmethod
    def compile(
        cls, spec: Specification, scope: Scope, family: Family, reader: Reader | None
    ) -> Self:
        plain = spec.outcome.kind == "value" and reader is None
        if not plain or spec.groupings or not isinstance(spec.mean, Terms):
            raise InputError(
                "family='ordinal' takes one outcome that was seen as it is, and plain "
                "terms. Write groups as C(g), or pass them as cluster=."
            )
        return super().compile(spec, scope, family, reader)

    def _values(self, table: Table) -> tuple[pd.Series, Any]:
        """Evaluate the left side, with any levels that it lists."""
        value = self.variables[0].raw(table)
        if isinstance(value, Category):
            return pd.Series(value.values), value.levels
        return pd.Series(value), None

    def _order(self, values: pd.Series, listed: Any) -> list[Any]:
        """Return the levels from lowest to highest, with any that no row has."""
        present = sorted_levels(values.unique())
        if listed is not None:
            return [level_named(level, present) for level in listed]
        stated = self.scope.ordered_levels(self.variables[0].columns[0])
        if set(present) <= set(stated):
            return stated
        if called(self.left.expression.tree) in ("cut", "qcut"):
            return list(values.cat.categories)
        if any(isinstance(level, str) for level in present):
            raise InputError(
                f"The levels of {self.label}, {listing(present)}, have no stated "
                "order. Make the column a pd.Categorical(values, levels, "
                "ordered=True), with the levels from lowest to highest."
            )
        return present

    def learn(self, table: Table, readers: Sequence[Reader]) -> Self:
        self.variables[0].forget()
        values, listed = self._values(table)
        levels = self._order(values, listed)
        if len(levels) > _MOST_LEVELS:
            raise InputError(
                f"{self.label} has {len(levels):,} levels, and family='ordinal' takes "
                f"{_MOST_LEVELS}. Merge some, or fit it as a number."
            )
        seen = set(match_levels(self.label, values, levels))
        if empty := [level for k, level in enumerate(levels) if k not in seen]:
            raise InputError(
                f"No row that is fitted has the level {listing(empty)} of "
                f"{self.label}, so its cut cannot be estimated. Leave it out of the "
                "levels, as with .cat.remove_unused_categories()."
            )
        return replace(self, ordered=tuple(levels))

    def read(self, table: Table) -> OutcomeValues:
        codes = match_levels(self.label, self._values(table)[0], list(self.ordered))
        if (codes < 0).any():
            raise InputError(
                f"{self.label} is undefined in {table.rows(codes < 0)}. Drop such rows."
            )
        return OutcomeValues(codes * 1.0, {"ordered": self.ordered})

    def unseen(self, n: int, read: ColumnReader, training: Outcome) -> OutcomeValues:
        return OutcomeValues(np.full(n, np.nan), {"ordered": self.ordered})

    def informative(
        self, gradient: Array, values: OutcomeValues, names: list[str]
    ) -> Array:
        if not names:
            raise InputError("The cuts stand for an intercept. Give the mean a term.")
        centered = gradient - gradient.mean(axis=0)
        return np.where(np.abs(centered) > 1e-12 * np.abs(gradient), centered, 0)

    def blocks(self) -> list[Block]:
        labels = tuple(f"{low}|{high}" for low, high in pairwise(self.ordered))
        starts = np.arange(len(labels), dtype=float)
        role: Role = "in_score"
        return [Block(CUTS, labels, starts, (role,) * len(labels))]

    def facts(self, outcome: Outcome, y: Array) -> list[Fact]:
        return [("Levels", f"{len(self.ordered)}, up to {self.ordered[-1]}")]
