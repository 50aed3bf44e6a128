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
from meerr.formula.measurement import AdditivePart
from meerr.formula.specification import LeftSide, Specification
from meerr.measurement.base import Device, Fact
from meerr.outcomes.base import OutcomeReader, OutcomeValues
from meerr.outcomes.glm import Glm
from meerr.outcomes.plain import Plain
from meerr.terms.scope import Scope


@dataclass(frozen=True)
class Labelled(Plain):
    """An outcome that most rows have only a label or a score for."""

    offers = frozenset({Offer.CORRECTION, Offer.MEAN, Offer.VALUE})
    description = "an outcome that is read through a label"

    def regressor(self, problem: Problem) -> Glm:
        # A score between 0 and 1 has the likelihood of a share of successes.
        shares = self.family.name == "binomial"
        return Glm(
            replace(problem, outcome=replace(self, family=BinomialCounts()))
            if shares
            else problem
        )


@dataclass(frozen=True)
class NoisyReader(OutcomeReader):
    """Takes the readings at face value. The measurement knows its error."""

    device: Device

    @classmethod
    def serves(cls, left: LeftSide, family: Family) -> bool:
        return left.measurement is not None

    @classmethod
    def compile(
        cls, spec: Specification, scope: Scope, family: Family, device: Device | None
    ) -> Self:
        assert device is not None
        device.check_as_outcome(family)
        return super().compile(spec, scope, family, device)

    def learn(self, table: Table, devices: Sequence[Device]) -> Self:
        device = devices[-1]
        if len(device.scale.levels) > 2 or (
            device.scale.levels and self.family.name != "binomial"
        ):
            raise InputError(
                f"The outcome {self.label} has the levels "
                f"{listing(device.scale.levels)}. Two levels can be fitted with "
                "family='binomial'; of more, single one out in the readings and in the "
                "true values."
            )
        return replace(self, device=device)

    def read(self, table: Table) -> OutcomeValues:
        y = self.device.face_values(self.device.values(table))
        return OutcomeValues(
            y if self._is_additive else np.clip(y, *self.family.support)
        )

    @property
    def _is_additive(self) -> bool:
        return isinstance(self.device.part, AdditivePart)

    @property
    def kind(self) -> type[Outcome]:  # type: ignore[override]
        return Plain if self._is_additive else Labelled

    def check(self, y: Array, table: Table) -> None:
        if self._is_additive:  # a score need not be a value that the outcome can have
            super().check(y, table)

    def facts(self, outcome: Outcome, y: Array) -> list[Fact]:
        levels = self.device.scale.levels
        return [("Counted as 1", str(levels[1]))] if levels else []
