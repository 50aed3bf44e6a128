"""Absorbed fixed effects, ``y ~ … | firm + year | …``."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from meerr._arrays import Array, take_rows
from meerr.core.observations import Sampling
from meerr.core.problem import Outcome, Problem
from meerr.core.whitening import triangle
from meerr.data.levels import Levels, crossed_codes
from meerr.data.table import Table
from meerr.distributions.family import Family
from meerr.errors import InputError, listing
from meerr.formula.specification import Specification
from meerr.groups.effects import Factors, Within
from meerr.groups.least_squares import NoisyDesign
from meerr.groups.solution import Projection, Solution
from meerr.measurement.base import Fact, Reader
from meerr.outcomes.base import ColumnReader, OutcomeValues
from meerr.outcomes.grouped import Grouped, GroupedReader

_ABSORBED = 1e-7  # of a column's spread, below which what is left is rounding
_SPARE_ROWS = 3


@dataclass(frozen=True)
class Absorbed(Grouped):
    """An outcome with an effect for each level of some factors."""

    levels: Array  # (n, factors), the codes of the training levels

    description = "a model with fixed effects"
    has_level = False

    def take(self, index: Array) -> Self:
        return replace(super().take(index), levels=take_rows(self.levels, index))

    @cached_property
    def factors(self) -> Factors:
        """The rows' groups."""
        return Factors.of(self.levels)

    @property
    def groups(self) -> list[Array]:
        return list(self.levels.T)

    @property
    def absorbed(self) -> int:
        return self.factors.rank

    def costing(self, sampling: Sampling) -> int:
        return self.factors.costing(sampling.cluster)

    def within(self, columns: Array, weights: Array) -> Array:
        return without_rounding(Within(weights, None, self.factors)(columns), columns)

    def solve(self, problem: Problem, design: NoisyDesign, weights: Array) -> Solution:
        within = Within(weights, problem.sampling.subject, self.factors)
        return Projection.of(design, within, self.absorbed)


def without_rounding(centered: Array, columns: Array) -> Array:
    """Put zeros for each centred column that the effects absorb whole."""
    left = np.sqrt(np.mean(centered**2, axis=0))
    rounding = 1e-13 * np.abs(columns).max(axis=0, initial=0)
    return np.asarray(centered * (left > _ABSORBED * columns.std(axis=0) + rounding))


@dataclass(frozen=True)
class AbsorbedReader(GroupedReader):
    """Reads each row's levels, which a prediction needs too."""

    levels: list[Levels] = field(default_factory=list, kw_only=True)

    kind = Absorbed
    what = "A part of fixed effects"
    has_intercept = False

    @classmethod
    def serves(cls, spec: Specification, family: Family) -> bool:
        return bool(spec.effects)

    @classmethod
    def instead(cls, spec: Specification, family: Family) -> str:
        first = spec.effects[0]
        if family.name in ("binomial", "cox"):
            return (
                f"Write strata({', '.join(first.columns)}) in the mean, which "
                "conditions those effects away, and any other factor with C()."
            )
        terms = (":".join(f"C({n})" for n in each.columns) for each in spec.effects)
        return f"Write {' + '.join(terms)} in the mean, if the levels are few."

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(part.label for part in self.spec.labels_of_groups))

    def usable(self, table: Table, kept: Array) -> Array:
        """Leave out each row that is alone in a level, which its effect would fit."""
        rows = np.flatnonzero(kept)
        own = table.only(self.covariates).take(rows)
        codes = [crossed_codes(own, each.columns) for each in self.spec.effects]
        while (alone := np.any([np.bincount(c)[c] == 1 for c in codes], 0)).any():
            rows, codes = rows[~alone], [each[~alone] for each in codes]
        if len(rows) <= _SPARE_ROWS < kept.sum():
            labels = " + ".join(each.label for each in self.spec.effects)
            raise InputError(
                f"Nearly every row is alone in its level of {labels}, so the fixed "
                "effects leave nothing to fit. Use larger groups."
            )
        return np.bincount(rows, minlength=len(kept)) > 0

    def learn(self, table: Table, readers: Sequence[Reader]) -> Self:
        levels = [Levels.of(table, e.columns, e.label) for e in self.spec.effects]
        return replace(super().learn(table, readers), levels=levels)

    def _codes(self, table: Table) -> Array:
        return np.array([each.codes(table) for each in self.levels]).T

    def read(self, table: Table) -> OutcomeValues:
        return replace(super().read(table), fields={"levels": self._codes(table)})

    def unseen(self, n: int, read: ColumnReader, training: Outcome) -> OutcomeValues:
        table = read(self.covariates)
        assert table is not None and isinstance(training, Absorbed)
        levels = self._codes(table)
        if (apart := ~training.factors.are_connected(levels)).any():
            raise InputError(
                f"No training rows connect the levels of {table.rows(apart)}, so the "
                "sum of their fixed effects is unknown. Leave those rows out."
            )
        return OutcomeValues(np.full(n, np.nan), {"levels": levels})

    def informative(
        self, gradient: Array, values: OutcomeValues, names: list[str]
    ) -> Array:
        factors = Factors.of(values.fields["levels"])
        if len(gradient) < factors.rank + len(names) + _SPARE_ROWS:
            raise InputError(
                f"There are {len(gradient):,} usable rows for {factors.rank:,} fixed "
                f"effects and {len(names)} coefficients. Use larger groups."
            )
        within = Within(np.ones(len(gradient)), None, factors)
        centered = without_rounding(within(gradient), gradient)
        if flat := [name for name, own in zip(names, centered.T) if not own.any()]:
            raise InputError(
                f"The fixed effects absorb the design column {listing(flat)}: nothing "
                "of it is left within their levels. Leave its term out. It may still "
                "modify an effect, as in X + X:female. So may a latent variable that "
                "subject= holds constant."
            )
        root = triangle(centered)
        repeated = np.abs(np.diag(root)) < _ABSORBED * np.linalg.norm(root, axis=0)
        if repeated.any():
            raise InputError(
                f"Beside the fixed effects, the design column "
                f"{names[repeated.argmax()]!r} is collinear with the terms before it, "
                "as age is with the year for one person. Leave one of them out."
            )
        if not without_rounding(within(values.y), values.y).any():
            raise InputError(
                f"The fixed effects absorb the outcome {self.label}: nothing of it is "
                "left within their levels. Leave a factor out."
            )
        return centered

    def facts(self, outcome: Outcome, y: Array) -> list[Fact]:
        return [(f"Fixed effects, {e.label}", f"{len(e.keys):,}") for e in self.levels]
