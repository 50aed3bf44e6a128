"""The left side of the formula, resolved against the data."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.core.observations import Survival
from meerr.distributions.family import Family
from meerr.encoding.device import Device
from meerr.encoding.factors import Factor
from meerr.encoding.functions import CATEGORY_FUNCTIONS
from meerr.encoding.scope import Scope
from meerr.encoding.table import Table
from meerr.encoding.variable import Variable
from meerr.errors import InputError, listing
from meerr.formula.expression import called
from meerr.formula.specification import Outcome, Specification

_ROUND_OFF = 1.5e-8  # the square root of the machine's precision


@dataclass(frozen=True)
class OutcomeValues:
    """Outcomes, with what else the left side says of each row."""

    y: Array
    trials: Array | None = None
    survival: Survival | None = None


@dataclass(frozen=True)
class OutcomeEncoding:
    """Reads the outcome of any rows, as it did in training."""

    outcome: Outcome
    variables: list[Variable]
    strata: list[Variable]
    device: Device | None  # of a latent outcome
    version: int  # of the dialect
    category: Factor | None = None  # of a binary outcome that is given as two levels
    counted: bool = False  # whether it takes whole numbers

    @classmethod
    def compile(
        cls, spec: Specification, scope: Scope, device: Device | None
    ) -> "OutcomeEncoding":
        """Resolve the left side's names."""
        variables = [Variable(part, scope) for part in spec.outcome.parts]
        strata = [Variable(expression, scope) for expression in spec.strata]
        return cls(spec.outcome, variables, strata, device, scope.dialect.version)

    @property
    def label(self) -> str:
        """The outcome, as written."""
        return self.outcome.expression.label

    @property
    def survival(self) -> bool:
        """Whether the outcome is a censored time."""
        return self.outcome.kind == "Surv"

    @property
    def columns(self) -> list[str]:
        """The columns that every training row must have."""
        variables = *self.variables, *self.strata
        return list(dict.fromkeys(name for v in variables for name in v.columns))

    @property
    def event(self) -> object:
        """The level that counts as 1, if the outcome is given as two levels."""
        return (
            self.category.levels[1] if self.category and self.category.levels else None
        )

    def learn(self, table: Table, scope: Scope, family: Family) -> "OutcomeEncoding":
        """Fix transforms, and the levels of a binary outcome."""
        if self.outcome.kind == "value" and self.variables and self._is_category(table):
            category = Factor(self.outcome.expression, scope, [])
            category.learn(table, None)
            levels = category.levels or []
            if family.name != "binomial" or len(levels) != 2:
                raise self.outcome.expression.source.error(
                    f"The outcome {self.label} holds categories ({listing(levels)}), "
                    "and must give numbers. Two levels can be fitted with "
                    "family='binomial'; of more, single one out, as in I(g == "
                    f"{levels[0]!r})."
                )
            return replace(self, category=category)
        for variable in self.variables:
            variable.learn(table)
        return replace(self, counted=family.discrete)

    def require_events(self, table: Table, kept: Array) -> None:
        """Refuse rows that are all censored, by the whole column's coding."""
        if not self.survival or kept.all():
            return
        rows, part = table.present(self.variables[-1].columns)
        status = self.variables[-1].numbers(part) * np.ones(len(part))
        self.variables[-1].forget()
        if set(np.unique(status)) == {1, 2} and (status[kept[rows]] == 1).all():
            raise InputError(
                f"{self.label} codes an event as 2, and the rows fitted have none. Use "
                "more rows."
            )

    def _is_category(self, table: Table) -> bool:
        if called(self.outcome.expression.tree) in CATEGORY_FUNCTIONS:
            return True
        value = self.variables[0].raw(table)
        return isinstance(value, pd.Categorical) and any(
            isinstance(v, str) for v in value.categories
        )

    def read(self, table: Table) -> OutcomeValues:
        """Evaluate the outcome on complete rows."""
        if self.device is not None:
            return OutcomeValues(np.nanmean(self.device.values(table), axis=0))
        if self.category is not None:
            return OutcomeValues(self.category.values(table, None))
        values = [v.numbers(table) * np.ones(len(table)) for v in self.variables]
        for variable, column in zip(self.variables, values):
            variable.require_finite(column, table)
        if self.outcome.kind == "cbind":
            return self._counts(table, *map(_whole, values))
        if self.survival:
            return self._times(table, values)
        return OutcomeValues(_whole(values[0]) if self.counted else values[0])

    def _counts(self, table: Table, yes: Array, no: Array) -> OutcomeValues:
        counts = np.array([yes, no])
        bad = ((counts < 0) | (counts != np.round(counts))).any(axis=0) | (
            yes + no == 0
        )
        if bad.any():
            raise InputError(
                f"{self.label} needs whole numbers of successes and of failures, with "
                f"at least one trial, but has {yes[bad][0]:g} and {no[bad][0]:g} in "
                f"{table.rows(bad)}. Correct or drop those rows."
            )
        return OutcomeValues(yes / (yes + no), trials=yes + no)

    def _times(self, table: Table, values: list[Array]) -> OutcomeValues:
        *start, time, event = values
        entry = start[0] if start else np.full(len(time), -np.inf)
        if self.version > 2:
            entry, time = _tied(entry, time)
        if event.max() == 2 and event.min() >= 1:  # R's other coding
            event = event - 1
        if (bad := ~np.isin(event, (0, 1))).any() or not event.any():
            where = (
                f", but is {event[bad][0]:g} in {table.rows(bad)}" if bad.any() else ""
            )
            raise InputError(
                f"The last argument of {self.label} must be 1 for an event, in at "
                f"least one row, and 0 for a censored time{where}. Recode it, as in "
                "status == 1."
            )
        if (bad := entry >= time).any():
            raise InputError(
                f"In {table.rows(bad)}, {self.label} ends no later than it begins. "
                "Correct or drop those rows."
            )
        baseline = np.zeros(len(time), int)
        for variable in self.strata:
            value = variable.raw(table)
            codes = pd.factorize(pd.Series(getattr(value, "values", value)), sort=True)[
                0
            ]
            baseline = pd.factorize(baseline * (codes.max() + 1) + codes, sort=True)[0]
        return OutcomeValues(event, survival=Survival(entry, time, baseline))

    def check(self, y: Array, family: Family, table: Table) -> None:
        """Refuse training outcomes that the family cannot have produced."""
        if np.ptp(y) == 0 and not self.survival:
            raise InputError(f"The outcome {self.label} is the same in every row.")
        if not (possible := family.possible(y)).all():
            kind = "whole numbers" if family.discrete else "values strictly"
            lower, upper = family.support
            counts = ", write counts as cbind(yes, no)," * (family.name == "binomial")
            raise InputError(
                f"The {family.name} family needs {kind} between {lower:g} and "
                f"{upper:g}, but {self.label} is {y[~possible][0]:g} in "
                f"{table.rows(~possible)}. Recode it{counts} or choose another family."
            )


def _whole(counts: Array) -> Array:
    """Round counts that miss a whole number only by round-off."""
    nearest = np.round(counts)
    return np.where(
        np.isclose(counts, nearest, _ROUND_OFF, _ROUND_OFF), nearest, counts
    )


def _tied(entry: Array, time: Array) -> Array:
    """Make times equal that differ only by round-off, as R's survival does."""
    both = np.array([entry, time])
    finite = np.isfinite(both)
    distinct, position = np.unique(both[finite], return_inverse=True)
    apart = np.diff(distinct) > _ROUND_OFF * np.abs(distinct).mean()
    starts = np.append(True, apart)
    both[finite] = distinct[starts][np.cumsum(starts) - 1][position]
    return both
