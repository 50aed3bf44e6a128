"""An outcome that is latent itself, and has a measurement part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from meerr._arrays import Array
from meerr.core.offers import Offer
from meerr.core.problem import Outcome, Problem
from meerr.data.table import Table
from meerr.distributions.counts import BinomialCounts
from meerr.distributions.family import Family
from meerr.errors import InputError, listing
from meerr.formula.specification import Specification
from meerr.measurement.base import Fact, Reader
from meerr.outcomes.base import OutcomeReader, OutcomeValues
from meerr.outcomes.glm import Glm
from meerr.outcomes.plain import Plain
from meerr.terms.scope import Scope


@dataclass(frozen=True)
class Labelled(Plain):
    """An outcome that most rows have only a label or a score for."""

    offers = frozenset({Offer.ROWS, Offer.CORRECTION, Offer.MEAN, Offer.VALUE})
    description = "an outcome that is read through a label"

    def regressor(self, problem: Problem) -> Glm:
        # A score between 0 and 1 has the likelihood of a share of successes.
        shares = self.family.name == "binomial"
        if shares:
            problem = replace(problem, outcome=replace(self, family=BinomialCounts()))
        return Glm(problem)


@dataclass(frozen=True)
class NoisyReader(OutcomeReader):
    """Takes the readings at face value. The measurement knows its error."""

    reader: Reader

    @classmethod
    def serves(cls, spec: Specification, family: Family) -> bool:
        return spec.outcome.measurement is not None

    @classmethod
    def compile(
        cls, spec: Specification, scope: Scope, family: Family, reader: Reader | None
    ) -> Self:
        assert reader is not None
        reader.check_as_outcome(family)
        return super().compile(spec, scope, family, reader)

    def learn(self, table: Table, readers: Sequence[Reader]) -> Self:
        reader = readers[-1]
        levels = reader.scale.levels
        if len(levels) > 2 or (levels and self.family.name != "binomial"):
            raise InputError(
                f"The outcome {self.label} has the levels "
                f"{listing(reader.scale.levels)}. Two levels can be fitted with "
                "family='binomial'; of more, single one out in the readings and in the "
                "true values."
            )
        return replace(self, reader=reader)

    def read(self, table: Table) -> OutcomeValues:
        y = self.reader.face_values(table, self.reader.values(table))
        y = y if self.reader.is_additive else np.clip(y, *self.family.support)
        return OutcomeValues(y)

    @property
    def kind(self) -> type[Outcome]:  # type: ignore[override]
        return Plain if self.reader.is_additive else Labelled

    def check(self, y: Array, table: Table) -> None:
        if (
            self.reader.is_additive
        ):  # a score need not be a value that the outcome can have
            super().check(y, table)

    def facts(self, outcome: Outcome, y: Array) -> list[Fact]:
        levels = self.reader.scale.levels
        return [("Counted as 1", str(levels[1]))] if levels else []
