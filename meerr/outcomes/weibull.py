"""Proportional hazards with the cumulative hazard ``exp(eta) * time**shape``."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from meerr._arrays import Array
from meerr.core.offers import Offer
from meerr.core.outcome import shape_block
from meerr.core.problem import Problem
from meerr.data.table import Table
from meerr.distributions.family import Family
from meerr.errors import InputError
from meerr.formula.specification import LeftSide, Specification
from meerr.measurement.base import Device
from meerr.outcomes.base import OutcomeValues
from meerr.outcomes.likelihood import Parametric
from meerr.outcomes.survival import SurvivalReader, Timed
from meerr.terms.scope import Scope


@dataclass(frozen=True)
class Weibull(Timed, Parametric):
    """It needs no model of the censoring."""

    offers = frozenset({Offer.LIKELIHOOD})
    description = "Weibull's model"
    block = shape_block("shape")
    entire = True

    def _exposure(self, shape: float) -> tuple[Array, Array]:
        """Return the baseline hazard while at risk, and its slope in the shape."""
        time, entry = self.survival.time, np.maximum(self.survival.entry, 0)
        late, early = time**shape, entry**shape
        slope = late * np.log(time) - early * np.log(np.where(entry > 0, entry, 1))
        return late - early, slope

    def likelihood(
        self, problem: Problem, eta: Array, value: float
    ) -> tuple[Array, Array, Array]:
        exposure, slope = (each[:, None] for each in self._exposure(value))
        event, log_time = problem.y[:, None], np.log(self.survival.time)[:, None]
        risk = np.exp(eta)
        log = event * (eta + np.log(value) + (value - 1) * log_time) - risk * exposure
        by_shape = event * (1 + value * log_time) - value * risk * slope
        return log, event - risk * exposure, by_shape

    def start(self, problem: Problem) -> tuple[Array, float]:
        shape = problem.layout.value(problem.layout.start, self.block)
        rate = problem.y.sum() / self._exposure(shape)[0].sum()
        return np.full(problem.n, np.log(rate)), shape

    def expected(self, problem: Problem, eta: Array, value: float) -> Array:
        return np.asarray(np.exp(eta) * self._exposure(value)[0])


@dataclass(frozen=True)
class WeibullReader(SurvivalReader):
    """Reads times that count from 0."""

    kind = Weibull
    has_intercept = True

    @classmethod
    def serves(cls, left: LeftSide, family: Family) -> bool:
        return family.name == "weibull"

    @classmethod
    def compile(
        cls, spec: Specification, scope: Scope, family: Family, device: Device | None
    ) -> Self:
        if spec.strata:
            raise InputError("strata() is for family='cox'. Here, write C(g) instead.")
        return super().compile(spec, scope, family, device)

    def read(self, table: Table) -> OutcomeValues:
        values = super().read(table)
        survival = values.fields["survival"]
        negative = np.isfinite(survival.entry) & (survival.entry < 0)
        if (bad := (survival.time <= 0) | negative).any():
            raise InputError(
                f"Weibull's times count from 0, and must be above it. Correct "
                f"{table.rows(bad)}, or use family='cox'."
            )
        return values

    def informative(
        self, gradient: Array, values: OutcomeValues, names: list[str]
    ) -> Array:
        return gradient
