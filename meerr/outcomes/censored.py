"""A normal outcome that some rows know only by a limit: Tobin's model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from meerr._arrays import Array, halton
from meerr.core.offers import Offer
from meerr.core.problem import Outcome, Problem
from meerr.data.table import Table
from meerr.distributions.family import Family
from meerr.distributions.links import IDENTITY
from meerr.distributions.tails import censored_normal, tail_mean
from meerr.errors import InputError
from meerr.formula.expression import Expression
from meerr.formula.specification import LeftSide, Specification
from meerr.formula.terms import Terms
from meerr.measurement.base import Fact, Reader
from meerr.outcomes.base import ColumnReader, OutcomeReader, OutcomeValues
from meerr.outcomes.likelihood import Parametric
from meerr.terms.censoring import (
    CensoredVariable,
    is_censored,
    require_some_detected,
    variable_of,
)
from meerr.terms.scope import Scope


@dataclass(frozen=True)
class Tobit(Parametric):
    """The outcome holds the limit in a censored row."""

    side: Array

    offers = frozenset({Offer.ROWS, Offer.LIKELIHOOD, Offer.MEAN, Offer.INTERVAL})
    description = "a censored outcome"
    block = "sigma"
    entire = False

    def __post_init__(self) -> None:
        if self.link is not IDENTITY or self.dispersion is not None:
            raise InputError(
                "A censored outcome takes no link, mean_function= or sigma_formula=. "
                "Transform it instead, as in log(censored(y, left=flag))."
            )

    def open_sides(self, y: Array) -> Array:
        return self.side

    def take(self, index: Array) -> Self:
        return replace(super().take(index), side=self.side[index])

    def likelihood(
        self, problem: Problem, eta: Array, value: float
    ) -> tuple[Array, Array, Array]:
        noise = problem.measurement.outcome_noise(problem.layout, problem.layout.start)
        variance = np.reshape(value + noise, (-1, 1))
        z = (problem.y[:, None] - eta) / np.sqrt(variance)
        log, residual, square = -(z**2 + np.log(variance)) / 2, z.copy(), z**2 - 1
        rows = np.flatnonzero(self.side)
        side = self.side[rows, None]
        log[rows] = special.log_ndtr(-side * z[rows])
        residual[rows] = side * tail_mean(side * z[rows])
        square[rows] = z[rows] * residual[rows]
        return log, residual / np.sqrt(variance), square * value / (2 * variance)

    def start(self, problem: Problem) -> tuple[Array, float]:
        return problem.y, float(problem.y.var())

    def unit(self, problem: Problem) -> float:
        return float(problem.y.std())

    def expected(self, problem: Problem, eta: Array, value: float) -> Array:
        return eta

    def residuals(self, y: Array, mean: Array) -> Array:
        """Spread each censored row's residual over the normal tail that it lies in."""
        residual, rows = y - mean, np.flatnonzero(self.side)
        if not len(rows):
            return residual
        center, sd = censored_normal(residual, self.side)
        side = self.side[rows]
        tail = special.ndtr(side * (center - residual[rows]) / sd)
        even = np.clip(tail * halton(1, len(rows))[:, 0], 1e-12, 1)
        residual[rows] = center - side * sd * special.ndtri(even)
        return residual


def _written(left: LeftSide) -> tuple[Expression, ...]:
    return left.parts if left.measurement is None else left.measurement.readings


@dataclass(frozen=True)
class CensoredReader(OutcomeReader):
    """Reads the outcome, or the one reading of a latent outcome."""

    kind = Tobit

    @classmethod
    def serves(cls, spec: Specification, family: Family) -> bool:
        left = spec.outcome
        return left.kind == "value" and any(map(is_censored, _written(left)))

    @classmethod
    def compile(
        cls, spec: Specification, scope: Scope, family: Family, reader: Reader | None
    ) -> Self:
        written = _written(spec.outcome)
        plain = isinstance(spec.mean, Terms) and not spec.strata
        if family.name != "gaussian" or not plain or len(written) > 1:
            raise written[0].source.error(
                "A censored outcome has one reading, family='gaussian', and a mean "
                "that is made of terms."
            )
        if reader is None:
            variable = variable_of(written[0], scope)
            return cls(spec.outcome, [variable], scope, family, None)
        reader.check_as_outcome(family)
        if reader.unknowns:
            raise reader.part.source.error(
                "State the sd of a censored outcome's error."
            )
        return cls(spec.outcome, reader.readings, scope, family, reader)

    def read(self, table: Table) -> OutcomeValues:
        (variable,) = self.variables
        assert isinstance(variable, CensoredVariable)
        bounds = variable.bounds(table)
        return OutcomeValues(bounds.value, {"side": bounds.side})

    def learn(self, table: Table, readers: Sequence[Reader]) -> Self:
        learnt = super().learn(table, readers)
        require_some_detected(self.read(table).fields["side"], self.variables[0].label)
        return learnt

    def unseen(self, n: int, read: ColumnReader, training: Outcome) -> OutcomeValues:
        return OutcomeValues(np.full(n, np.nan), {"side": np.zeros(n)})

    def facts(self, outcome: Outcome, y: Array) -> list[Fact]:
        assert isinstance(outcome, Tobit)
        return [("Censored outcomes", f"{np.count_nonzero(outcome.side):,}")]
