"""Successes out of a number of trials, ``cbind(yes, no)``."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from meerr._arrays import Array
from meerr.core.problem import Outcome
from meerr.data.table import Table
from meerr.distributions.counts import BinomialCounts
from meerr.distributions.family import Family
from meerr.errors import InputError
from meerr.formula.specification import Specification
from meerr.measurement.base import Reader
from meerr.outcomes.base import ColumnReader, OutcomeReader, OutcomeValues, whole
from meerr.outcomes.plain import Plain
from meerr.terms.scope import Scope


@dataclass(frozen=True)
class Trials(Plain):
    """The share of successes in each row's trials."""

    trials: Array
    usual: float  # the training rows' median
    description = "a count of successes"

    def take(self, index: Array) -> Self:
        return replace(super().take(index), trials=self.trials[index])

    @property
    def precision(self) -> Array:
        return self.trials

    @property
    def usual_precision(self) -> float:
        return self.usual


@dataclass(frozen=True)
class TrialsReader(OutcomeReader):
    """Reads the successes and the failures."""

    kind = Trials

    @classmethod
    def serves(cls, spec: Specification, family: Family) -> bool:
        return spec.outcome.kind == "cbind"

    @classmethod
    def compile(
        cls, spec: Specification, scope: Scope, family: Family, reader: Reader | None
    ) -> Self:
        if family.name != "binomial":
            raise InputError(
                "One outcome is supported. cbind(yes, no) gives binomial counts, and "
                "needs family='binomial'."
            )
        return super().compile(spec, scope, BinomialCounts(), reader)

    def read(self, table: Table) -> OutcomeValues:
        yes, no = map(whole, self.numbers(table))
        counts = np.array([yes, no])
        bad = ((counts < 0) | (counts != np.round(counts))).any(axis=0)
        bad |= yes + no == 0
        if bad.any():
            raise InputError(
                f"{self.label} needs whole numbers of successes and of failures, with "
                f"at least one trial, but has {yes[bad][0]:g} and {no[bad][0]:g} in "
                f"{table.rows(bad)}. Correct or drop those rows."
            )
        usual = float(np.round(np.median(yes + no)))
        return OutcomeValues(yes / (yes + no), {"trials": yes + no, "usual": usual})

    def unseen(self, n: int, read: ColumnReader, training: Outcome) -> OutcomeValues:
        """Give new rows their own number of trials if they say, else a typical one."""
        usual = training.usual_precision
        trials = np.full(n, usual)
        if (table := read(self.columns)) is not None:
            rows, part = table.present(self.columns)
            if len(rows):
                trials[rows] = self.read(part).fields["trials"]
        return OutcomeValues(np.full(n, np.nan), {"trials": trials, "usual": usual})

    def context(self, values: OutcomeValues, w: Array) -> Array:
        return np.asarray(np.log(values.fields["trials"])[:, None])
