"""Proportional hazards with the cumulative hazard ``exp(eta) * time**shape``."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, special

from meerr._arrays import Array
from meerr.core.offers import Offer
from meerr.core.outcome import shape_block
from meerr.core.problem import Problem
from meerr.data.table import Table
from meerr.distributions.family import Family
from meerr.errors import InputError
from meerr.formula.specification import Specification
from meerr.measurement.base import Reader
from meerr.outcomes.base import OutcomeValues
from meerr.outcomes.likelihood import Parametric
from meerr.outcomes.survival import SurvivalReader, Timed
from meerr.terms.scope import Scope


@dataclass(frozen=True)
class Weibull(Timed, Parametric):
    """It needs no model of the censoring."""

    offers = frozenset({Offer.ROWS, Offer.LIKELIHOOD})
    description = "Weibull's model"
    block = shape_block("shape")
    entire = True

    def _exposure(self, shape: float) -> tuple[Array, Array]:
        """Return the log of the baseline hazard while at risk, and its slope in shape.

        A time in days to the power of the shape can overflow, so all is in logs.
        """
        time, entry = self.survival.time, self.survival.entry
        log, slope = shape * np.log(time), np.log(time)
        late = entry > 0
        span = np.log1p((time[late] - entry[late]) / entry[late])
        kept = -np.expm1(-shape * span)
        log[late] += np.log(kept)
        slope[late] += span * (1 - kept) / kept
        return log, slope

    def likelihood(
        self, problem: Problem, eta: Array, value: float
    ) -> tuple[Array, Array, Array]:
        exposure, slope = (each[:, None] for each in self._exposure(value))
        event, log_time = problem.y[:, None], np.log(self.survival.time)[:, None]
        hazard = np.exp(eta + exposure)
        log = event * (eta + np.log(value) + (value - 1) * log_time) - hazard
        by_shape = event * (1 + value * log_time) - value * hazard * slope
        return log, event - hazard, by_shape

    def _level(self, problem: Problem, eta: Array, shape: float) -> float:
        """Return the constant with which a predictor expects the events seen."""
        total = special.logsumexp(eta + self._exposure(shape)[0], b=problem.weights)
        return float(np.log(problem.weights @ problem.y) - total)

    def start(self, problem: Problem) -> tuple[Array, float]:
        shape = problem.layout.value(problem.layout.start, self.block)
        level = self._level(problem, np.zeros(problem.n), shape)
        return np.full(problem.n, level), shape

    def pivot(self, problem: Problem) -> float:
        weights = problem.weights * problem.y
        return float(weights @ np.log(self.survival.time) / weights.sum())

    def settle(self, problem: Problem, eta: Array) -> tuple[float, float]:
        layout, pivot = problem.layout, self.pivot(problem)
        shape = layout.value(layout.start, self.block)

        def loss(log: float) -> float:
            value = float(np.exp(log))
            return -(self._level(problem, eta, value) + log + value * pivot)

        if layout.has_role(self.block, "in_score"):
            bounds = np.log(self.family.estimated_shapes["shape"])
            shape = float(np.exp(optimize.minimize_scalar(loss, bounds=bounds).x))
        return self._level(problem, eta, shape), shape

    def expected(self, problem: Problem, eta: Array, value: float) -> Array:
        return np.asarray(np.exp(eta + self._exposure(value)[0]))


@dataclass(frozen=True)
class WeibullReader(SurvivalReader):
    """Reads times that count from 0."""

    kind = Weibull
    has_intercept = True

    @classmethod
    def serves(cls, spec: Specification, family: Family) -> bool:
        return family.name == "weibull"

    @classmethod
    def compile(
        cls, spec: Specification, scope: Scope, family: Family, reader: Reader | None
    ) -> Self:
        if spec.strata:
            raise InputError("strata() is for family='cox'. Here, write C(g) instead.")
        return super().compile(spec, scope, family, reader)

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
