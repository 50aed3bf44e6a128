"""An outcome that is latent itself, and has a measurement part."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from meerr.data.table import Table
from meerr.distributions.family import Family
from meerr.formula.specification import LeftSide, Specification
from meerr.measurement.base import Device
from meerr.outcomes.base import OutcomeReader, OutcomeValues
from meerr.outcomes.plain import Plain
from meerr.terms.scope import Scope


@dataclass(frozen=True)
class NoisyReader(OutcomeReader):
    """Takes the mean reading for the outcome. The measurement knows its error."""

    device: Device
    kind = Plain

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

    def read(self, table: Table) -> OutcomeValues:
        return OutcomeValues(np.nanmean(self.device.values(table), axis=0))
