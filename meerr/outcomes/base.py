"""What the encoding asks of a kind of outcome: to read the formula's left side."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from meerr._arrays import Array
from meerr.core.observations import Sampling
from meerr.core.parameters import Block
from meerr.core.problem import Outcome
from meerr.data.table import Table
from meerr.distributions.family import Family
from meerr.distributions.links import Link
from meerr.errors import InputError
from meerr.formula.specification import LeftSide, Specification
from meerr.measurement.base import Fact, Reader
from meerr.terms.scope import Scope
from meerr.terms.variable import Variable

ROUND_OFF = 1.5e-8  # the square root of the machine's precision
# Reads some columns of new rows, or gives None if the rows lack them.
ColumnReader = Callable[[list[str]], Table | None]


@dataclass(frozen=True)
class OutcomeValues:
    """Outcomes, with the further fields of their kind of `Outcome`."""

    y: Array
    fields: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class OutcomeReader(ABC):
    """Reads the outcome of any rows, as it did in training."""

    left: LeftSide
    variables: list[Variable]
    scope: Scope
    family: Family
    reader: Reader | None  # of a latent outcome

    kind: ClassVar[type[Outcome]]
    has_intercept: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def serves(cls, spec: Specification, family: Family) -> bool:
        """Whether this is the kind that the formula and the family name."""

    @classmethod
    def compile(
        cls, spec: Specification, scope: Scope, family: Family, reader: Reader | None
    ) -> Self:
        """Resolve the left side's names, refusing what does not go with this kind."""
        refuse_strata(spec)
        variables = [Variable(part, scope) for part in spec.outcome.parts]
        if not any(variable.columns for variable in variables):
            scope.refuse_hidden(spec.outcome.expression)
        return cls(spec.outcome, variables, scope, family, reader)

    @property
    def label(self) -> str:
        """The outcome, as written."""
        return self.left.expression.label

    @property
    def columns(self) -> list[str]:
        """The columns that every training row must have."""
        return list(dict.fromkeys(name for v in self.variables for name in v.columns))

    @property
    def own_columns(self) -> list[str]:
        """The columns that `outcomes` needs."""
        return self.columns

    @property
    def names_of_groups(self) -> list[str]:
        """What the formula calls the outcome's `groups`."""
        return []

    @property
    def covariates(self) -> list[str]:
        """Those of its columns that a row to be predicted must have too."""
        return []

    def link(self, asked: Link) -> Link:
        """Return the map from the predictor to what this kind calls the mean."""
        return asked

    def screen(self, table: Table, kept: Array) -> None:
        """Refuse what only shows beside the rows that leave the fit."""
        return

    def usable(self, table: Table, kept: Array) -> Array:
        """Mark those of the complete rows that can inform the fit."""
        return kept

    def learn(self, table: Table, readers: Sequence[Reader]) -> Self:
        """Fix transforms on the training rows, which the readers have learnt from."""
        for variable in self.variables:
            variable.learn(table)
        return self

    def numbers(self, table: Table) -> list[Array]:
        """Evaluate each argument of the left side on complete rows."""
        values = [v.numbers(table) * np.ones(len(table)) for v in self.variables]
        for variable, column in zip(self.variables, values):
            variable.require_finite(column, table)
        return values

    @abstractmethod
    def read(self, table: Table) -> OutcomeValues:
        """Evaluate the outcome on complete rows."""

    def outcomes(self, table: Table) -> Array:
        """Evaluate it on any rows that have its `own_columns`."""
        return self.read(table).y

    def unseen(self, n: int, read: ColumnReader, training: Outcome) -> OutcomeValues:
        """Return what stands for the outcomes of rows that are to be predicted."""
        return OutcomeValues(np.full(n, np.nan))

    def context(self, values: OutcomeValues, w: Array) -> Array:
        """Return what else the outcome's model sees, for the model of X to see too."""
        return np.empty((len(w), 0))

    def informative(
        self, gradient: Array, values: OutcomeValues, names: list[str]
    ) -> Array:
        """Return the part of the design that tells about the coefficients."""
        return gradient

    def check_sampling(self, values: OutcomeValues, sampling: Sampling) -> None:
        """Refuse a sampling design that does not fit the rows' groups."""
        return

    def check_signal(
        self, values: OutcomeValues, w: Array, sd: Array, label: str
    ) -> None:
        """Refuse an error that is all that the rows' groups leave of a reading."""
        return

    def blocks(self) -> list[Block]:
        """Return the parameters that this kind adds to its family's."""
        return []

    def facts(self, outcome: Outcome, y: Array) -> list[Fact]:
        """Return what the summary adds about this outcome."""
        return []

    def check(self, y: Array, table: Table) -> None:
        """Refuse training outcomes that the family cannot have produced."""
        family = self.family
        if np.ptp(y) == 0:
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


def refuse_strata(spec: Specification) -> None:
    """Refuse ``strata()`` for a kind that has no partial likelihood."""
    if spec.strata:
        raise InputError(
            "strata() in a formula is for family='cox' or 'binomial'. For a survey's "
            "strata, pass strata=."
        )


def whole(counts: Array) -> Array:
    """Round counts that miss a whole number only by round-off."""
    nearest = np.round(counts)
    return np.where(np.isclose(counts, nearest, ROUND_OFF, ROUND_OFF), nearest, counts)
