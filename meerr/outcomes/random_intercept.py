"""A random intercept, ``y ~ … + (1 | g)``."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from meerr._arrays import Array
from meerr.core.observations import Sampling
from meerr.core.parameters import Block
from meerr.core.problem import Outcome, Problem
from meerr.data.levels import crossed_codes
from meerr.data.sampling import require_nested
from meerr.data.table import Table
from meerr.distributions.family import Family
from meerr.errors import InputError
from meerr.formula.groups import Grouping
from meerr.formula.specification import Specification
from meerr.groups.intercept import BETWEEN, Exchangeable, Intercepts
from meerr.groups.least_squares import NoisyDesign
from meerr.groups.solution import Solution
from meerr.groups.sums import Groups
from meerr.measurement.base import Fact
from meerr.outcomes.base import ColumnReader, OutcomeValues
from meerr.outcomes.grouped import Grouped, GroupedReader


@dataclass(frozen=True)
class RandomIntercept(Grouped):
    """An outcome to which each group adds a draw of its own."""

    group: Array  # (n,), codes

    description = "a model with a random intercept"

    def take(self, index: Array) -> Self:
        return replace(super().take(index), group=self.group[index])

    @property
    def groups(self) -> list[Array]:
        return [self.group]

    def solve(self, problem: Problem, design: NoisyDesign, weights: Array) -> Solution:
        subject = problem.sampling.subject
        identity = Exchangeable.identity(problem.weights, subject, self.group)
        return Intercepts.fit(design, identity, problem.iterations)


@dataclass(frozen=True)
class RandomInterceptReader(GroupedReader):
    """Reads each training row's group. A row to predict is from a new group."""

    kind = RandomIntercept
    what = "A random intercept"

    @classmethod
    def serves(cls, spec: Specification, family: Family) -> bool:
        return spec.intercept is not None

    @classmethod
    def instead(cls, spec: Specification, family: Family) -> str:
        assert spec.intercept is not None
        return (
            f"Leave out (1 | {spec.intercept.label}), and pass "
            f"cluster={spec.intercept.columns[0]!r}: that fits the mean over all "
            "groups, with standard errors that allow for them."
        )

    @property
    def _grouping(self) -> Grouping:
        assert self.spec.intercept is not None
        return self.spec.intercept

    def read(self, table: Table) -> OutcomeValues:
        group = crossed_codes(table, self._grouping.columns)
        return replace(super().read(table), fields={"group": group})

    def unseen(self, n: int, read: ColumnReader, training: Outcome) -> OutcomeValues:
        return OutcomeValues(np.full(n, np.nan), {"group": np.arange(n)})

    def check_sampling(self, values: OutcomeValues, sampling: Sampling) -> None:
        groups, label = Groups.of(values.fields["group"]), self._grouping.label
        require_nested(groups.codes, sampling, f"(1 | {label})")
        if groups.count == len(groups.codes):
            raise InputError(
                f"Each group of {label} has one row, so its intercept cannot be told "
                f"from that row's scatter. Leave out (1 | {label})."
            )
        means = groups.totals(sampling.weights) / groups.sizes
        if not np.allclose(sampling.weights, means[groups.codes], 1e-9, 0):
            raise InputError(
                f"With (1 | {label}), weights= takes one value for each group. For "
                "weights that differ within groups, leave the intercept out and pass "
                "the groups as cluster=."
            )
        within = values.y - (groups.totals(values.y) / groups.sizes)[groups.codes]
        if not within.std() > 1e-9 * values.y.std():
            raise InputError(
                f"The outcome {self.label} is the same in all rows of each group of "
                f"{label}. Leave out (1 | {label}), and give each group one row, or "
                "pass it as subject=."
            )

    def blocks(self) -> list[Block]:
        label = f"sigma:{self._grouping.label}"
        block = Block.single(BETWEEN, label, 1.0, "in_score", positive=True)
        return [replace(block, as_sd=True)]

    def facts(self, outcome: Outcome, y: Array) -> list[Fact]:
        assert isinstance(outcome, RandomIntercept)
        sizes = Groups.of(outcome.group).sizes
        rows = " to ".join(f"{k:,}" for k in sorted({sizes.min(), sizes.max()}))
        return [
            (f"Random intercepts, {self._grouping.label}", f"{len(sizes):,}"),
            ("Rows in a group", rows),
        ]
