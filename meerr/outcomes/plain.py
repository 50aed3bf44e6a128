"""One value in each row, from a `Family`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from meerr._arrays import Array
from meerr.core.offers import Offer
from meerr.core.problem import Outcome, Problem
from meerr.data.table import Table
from meerr.distributions.family import Family
from meerr.errors import listing
from meerr.formula.expression import called
from meerr.formula.specification import Specification
from meerr.measurement.base import Fact, Reader
from meerr.measurement.positive import question_outcome
from meerr.outcomes.base import OutcomeReader, OutcomeValues, whole
from meerr.outcomes.glm import Glm
from meerr.terms.factors import Factor
from meerr.terms.functions import CATEGORY_FUNCTIONS


@dataclass(frozen=True)
class Plain(Outcome):
    """An outcome that its family describes."""

    offers = frozenset(
        {Offer.ROWS, Offer.DISTRIBUTION, Offer.CORRECTION}
        | {Offer.MEAN, Offer.VALUE, Offer.INTERVAL}
    )
    description = "a plain outcome"

    def regressor(self, problem: Problem) -> Glm:
        return Glm(problem)


@dataclass(frozen=True)
class PlainReader(OutcomeReader):
    """Reads numbers, or the two levels of a binary outcome."""

    category: Factor | None = None
    kind = Plain

    @classmethod
    def serves(cls, spec: Specification, family: Family) -> bool:
        return spec.outcome.kind == "value"

    def learn(self, table: Table, readers: Sequence[Reader]) -> Self:
        if not self._is_category(table):
            return super().learn(table, readers)
        category = Factor(self.left.expression, self.scope, [])
        category.learn(table, None)
        levels = category.levels or []
        if self.family.name != "binomial" or len(levels) != 2:
            raise self.left.expression.source.error(
                f"The outcome {self.label} holds categories ({listing(levels)}), "
                "and must give numbers. Two levels can be fitted with "
                "family='binomial'; of more, single one out, as in I(g == "
                f"{levels[0]!r})."
            )
        if called(self.left.expression.tree) not in CATEGORY_FUNCTIONS:
            question_outcome(levels, self.label)
        return replace(self, category=category)

    def _is_category(self, table: Table) -> bool:
        if called(self.left.expression.tree) in CATEGORY_FUNCTIONS:
            return True
        value = self.variables[0].raw(table)
        return isinstance(value, pd.Categorical) and any(
            isinstance(v, str) for v in value.categories
        )

    def read(self, table: Table) -> OutcomeValues:
        if self.category is not None:
            return OutcomeValues(self.category.values(table, None))
        (y,) = self.numbers(table)
        return OutcomeValues(whole(y) if self.family.discrete else y)

    def facts(self, outcome: Outcome, y: Array) -> list[Fact]:
        levels = self.category and self.category.levels
        return [("Counted as 1", str(levels[1]))] if levels else []
