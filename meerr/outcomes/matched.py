"""Cases and controls in sets, ``case ~ … + strata(set)``: the conditional logit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from meerr._arrays import Array, within_groups
from meerr.core.observations import Survival
from meerr.core.problem import Outcome, Problem
from meerr.data.table import Table
from meerr.distributions.family import Family
from meerr.distributions.hazards import RelativeOdds
from meerr.distributions.links import LINKS, Link
from meerr.errors import InputError, listing
from meerr.formula.specification import Specification
from meerr.formula.terms import Terms
from meerr.measurement.base import Fact, Reader
from meerr.outcomes.base import OutcomeValues
from meerr.outcomes.matched_sets import MatchedSets
from meerr.outcomes.plain import PlainReader
from meerr.outcomes.survival import Cox, StratifiedReader, within_strata
from meerr.terms.scope import Scope
from meerr.terms.variable import Variable


def _are_mixed(member: Array, y: Array) -> Array:
    """Mark the sets that have both cases and controls."""
    cases = np.bincount(member, y)
    return np.asarray((cases > 0) & (cases < np.bincount(member)))


def reliability_within(member: Array, w: Array, sd: Array) -> float:
    """Return the share of the readings' variance within sets that is not error."""
    noise = float((1 - 1 / np.bincount(member)[member]) @ sd**2)
    return 1 - noise / (float(np.sum(within_groups(w, member) ** 2)) + 1e-300)


@dataclass(frozen=True)
class Matched(Cox):
    """Cox's model with one time, and the exact likelihood of its ties."""

    description = "conditional logistic regression"
    title = "conditional logistic"
    predicted_by = "predict"
    weighs_rows = False
    corrects_risks = False

    @property
    def groups(self) -> list[Array]:
        return [self.survival.baseline]

    def risk_sets(self, problem: Problem) -> MatchedSets:
        return MatchedSets(self.survival.baseline, problem.y, problem.weights)

    def open_sides(self, y: Array) -> None:
        return None

    @property
    def ratio_name(self) -> str:
        return "odds ratio"

    def ranks(self, n: int) -> Array:
        return np.argsort(np.argsort(self.survival.baseline))


@dataclass(frozen=True, kw_only=True)
class MatchedReader(StratifiedReader):
    """Reads the sets, and the cases as any binary outcome is read."""

    cases: PlainReader
    kind = Matched

    @classmethod
    def serves(cls, spec: Specification, family: Family) -> bool:
        return bool(spec.strata) and family.name == "binomial"

    @classmethod
    def compile(
        cls, spec: Specification, scope: Scope, family: Family, reader: Reader | None
    ) -> Self:
        left = spec.outcome
        if left.kind != "value" or reader or not isinstance(spec.mean, Terms):
            raise InputError(
                "Conditional logistic regression takes a row for each person, an "
                "outcome without error, and terms. Write case ~ X + strata(set)."
            )
        variables = [Variable(each, scope) for each in left.parts]
        strata = [Variable(each, scope) for each in spec.strata]
        cases = PlainReader(left, variables, scope, family, None)
        return cls(left, variables, scope, RelativeOdds(), None, strata, cases=cases)

    def link(self, asked: Link) -> Link:
        if asked is not LINKS["logit"]:
            raise InputError(
                "Only the logit link lets strata() condition the sets' own risks away. "
                "Use family='binomial', with no other link or mean_function."
            )
        return LINKS["log"]

    def learn(self, table: Table, readers: Sequence[Reader]) -> Self:
        return replace(self, cases=self.cases.learn(table, readers))

    def read(self, table: Table) -> OutcomeValues:
        y = self.cases.read(table).y
        one_time = Survival(np.zeros(len(y)), np.ones(len(y)), self._baseline(table))
        return OutcomeValues(y, {"survival": one_time})

    def check(self, y: Array, table: Table) -> None:
        self.cases.check(y, table)
        if not _are_mixed(self._baseline(table), y).any():
            raise InputError(
                f"No set has both a case and a control of {self.label}. Check the "
                "column in strata()."
            )

    def informative(
        self, gradient: Array, values: OutcomeValues, names: list[str]
    ) -> Array:
        member = values.fields["survival"].baseline
        centered = within_strata(gradient, member)
        centered *= _are_mixed(member, values.y)[member, None]
        if flat := [name for name, own in zip(names, centered.T) if not own.any()]:
            raise InputError(
                f"The design column {listing(flat)} is constant within each set that "
                "has a case and a control, so the matching absorbs it. Leave its term "
                "out. It may still modify an effect, as in X + X:age."
            )
        return centered

    @property
    def names_of_groups(self) -> list[str]:
        return [", ".join(variable.label for variable in self.strata)]

    def check_signal(
        self, values: OutcomeValues, w: Array, sd: Array, label: str
    ) -> None:
        signal = reliability_within(values.fields["survival"].baseline, w, sd)
        if signal <= 0:
            raise InputError(
                f"Within the sets, the error accounts for all the variance of {label}, "
                "so matching has left no signal. Check the error's size. One reading "
                "that a whole set shares cannot be corrected."
            )

    def facts(self, outcome: Outcome, y: Array) -> list[Fact]:
        assert outcome.times is not None
        mixed = _are_mixed(outcome.times.baseline, y)
        return [
            *self.cases.facts(outcome, y),
            ("Cases", f"{y.sum():,.0f}"),
            ("Sets with cases and controls", f"{mixed.sum():,} of {len(mixed):,}"),
        ]
