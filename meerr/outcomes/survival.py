"""A time to an event, ``Surv([entry,] time, event)``, and Cox's model of it."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from meerr._arrays import Array, within_groups
from meerr.core.means import BoundMean
from meerr.core.observations import Sampling, Survival
from meerr.core.offers import Offer
from meerr.core.problem import Outcome, Problem
from meerr.core.regression import Regression
from meerr.data.table import Table
from meerr.distributions.family import Family
from meerr.distributions.hazards import Hazards
from meerr.errors import InputError, listing
from meerr.formula.specification import Specification
from meerr.formula.terms import Terms
from meerr.groups.sums import Groups
from meerr.measurement.base import Fact, Reader
from meerr.numerics.newton import newton
from meerr.outcomes.base import ROUND_OFF, ColumnReader, OutcomeReader, OutcomeValues
from meerr.outcomes.matched_sets import MatchedSets
from meerr.outcomes.risk_sets import RiskSets
from meerr.terms.scope import Scope
from meerr.terms.variable import Variable

_ITERATIONS = 50
_FEW_FELLOWS = 0.1  # of a stratum's rows, that share a row's reading
_MOST_LEVELS = 50  # of strata that each get a column in the model of X


@dataclass(frozen=True)
class Timed(Outcome):
    """The outcome is the event, and the mean is the relative hazard."""

    survival: Survival

    predicted_by = "predict_survival"

    def take(self, index: Array) -> Self:
        return replace(super().take(index), survival=self.survival.take(index))

    @property
    def times(self) -> Survival:
        return self.survival

    def values(self, y: Array) -> list[Array]:
        return [y, self.survival.time]

    def open_sides(self, y: Array) -> Array | None:
        return y - 1

    @property
    def ratio_name(self) -> str:
        return "hazard ratio"

    def as_predictors(self, problem: Problem) -> Array:
        faced = problem.regress(problem.at_face_value()).mean  # each row's hazard
        return np.column_stack([problem.y, faced])

    def ranks(self, n: int) -> Array:
        return np.argsort(np.argsort(self.survival.time))


@dataclass(frozen=True)
class Cox(Timed):
    """Proportional hazards, with any baseline hazard in each stratum."""

    offers = frozenset({Offer.ROWS, Offer.RISK_SETS})
    description = "Cox's model"
    title = "cox, Efron's ties"
    has_leverage = False
    corrects_risks: ClassVar[bool] = True  # whether sums of corrected risks serve

    def risk_sets(self, problem: Problem) -> RiskSets | MatchedSets:
        """Return the likelihood of the problem's rows."""
        return RiskSets(self.survival, problem.y, problem.weights)

    def regressor(self, problem: Problem) -> "_PartialFit":
        return _PartialFit(problem, self.risk_sets(problem))


class _PartialFit:
    def __init__(self, problem: Problem, likelihood: RiskSets | MatchedSets) -> None:
        self._problem = problem
        self._likelihood = likelihood

    def score(self, mean: BoundMean, beta: Array) -> Array:
        problem = self._problem
        martingale = problem.y - self._likelihood.expected(mean.predictor(beta))
        return np.asarray((problem.weights * martingale) @ mean.gradient(beta))

    def scores(self, mean: BoundMean, beta: Array) -> Array:
        return self._likelihood(mean.predictor(beta), mean.gradient(beta)).scores

    def fit(self, mean: BoundMean, beta: Array | None = None) -> Regression:
        problem = self._problem
        beta = np.zeros(problem.p) if beta is None else beta
        design = mean.gradient(beta)
        found = newton(
            lambda beta: self._likelihood(mean.predictor(beta), design),
            beta,
            problem.iterations or _ITERATIONS,
        )
        point = found.point
        # A hazard ratio that runs off to infinity leaves next to no information.
        events = problem.weights @ problem.y
        bounded = np.linalg.eigvalsh(point.information)[0] > 1e-9 * events
        return Regression(
            beta=found.x,
            mean=point.expected,
            gradient=design,
            weights=problem.weights * point.expected,
            scores=point.scores,
            information=point.information,
            loss=point.loss,
            converged=bool(found.converged and bounded),
            curvature=lambda: point.information,
        )


@dataclass(frozen=True)
class StratifiedReader(OutcomeReader):
    """Reads the strata, each of which has a baseline risk of its own."""

    strata: list[Variable] = field(default_factory=list)
    has_intercept = False

    @property
    def strata_columns(self) -> list[str]:
        """The columns that the baseline hazards are grouped by."""
        return [name for variable in self.strata for name in variable.columns]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*super().columns, *self.strata_columns]))

    def _labels(self, table: Table) -> list[pd.Series]:
        values = (variable.raw(table) for variable in self.strata)
        return [pd.Series(getattr(value, "values", value)) for value in values]

    def _baseline(self, table: Table) -> Array:
        baseline = np.zeros(len(table), int)
        for labels in self._labels(table):
            codes = pd.factorize(labels, sort=True)[0]
            baseline = pd.factorize(baseline * (codes.max() + 1) + codes, sort=True)[0]
        return baseline

    def unseen(self, n: int, read: ColumnReader, training: Outcome) -> OutcomeValues:
        blank = np.full(n, np.nan)
        survival = Survival(blank, blank, np.zeros(n, int))
        return OutcomeValues(blank, {"survival": survival})

    def check_sampling(self, values: OutcomeValues, sampling: Sampling) -> None:
        """Refuse small strata of rows that share a reading, and so its error."""
        if sampling.subject is None:
            return
        strata = Groups.of(values.fields["survival"].baseline)
        cells = strata.crossed(sampling.subject)
        fellows = (cells.sizes[cells.codes] - 1) / strata.sizes[strata.codes]
        if fellows.mean() > _FEW_FELLOWS:
            raise InputError(
                "strata() compares rows that subject= gives one reading, and the "
                "correction needs their errors to be independent. Leave strata() out, "
                "or for a linear model write the subjects as fixed effects."
            )

    def context(self, values: OutcomeValues, w: Array) -> Array:
        survival = values.fields["survival"]
        entry = np.nan_to_num(survival.entry, neginf=0)
        of_strata = _of_strata(survival.baseline, w.reshape(len(w), -1))
        return np.column_stack([entry, of_strata])


@dataclass(frozen=True)
class SurvivalReader(StratifiedReader):
    """Reads the times and the event."""

    kind: ClassVar[type[Outcome]] = Cox

    @classmethod
    def serves(cls, spec: Specification, family: Family) -> bool:
        return spec.outcome.kind == "Surv" or family.name == "cox"

    @classmethod
    def compile(
        cls, spec: Specification, scope: Scope, family: Family, reader: Reader | None
    ) -> Self:
        if spec.outcome.kind != "Surv" or not isinstance(family, Hazards):
            raise InputError(
                "Surv(time, event) and family='cox' or 'weibull' go together. Give "
                "both."
            )
        if not isinstance(spec.mean, Terms):
            raise InputError(f"family={family.name!r} takes terms, not parameters=.")
        variables = [Variable(each, scope) for each in spec.outcome.parts]
        strata = [Variable(each, scope) for each in spec.strata]
        return cls(spec.outcome, variables, scope, family, reader, strata)

    def strata_of(self, table: Table, training: Table) -> Array:
        """Return the training strata that some rows lie in."""
        if not self.strata:
            return np.zeros(len(table), int)
        known = dict(zip(zip(*self._labels(training)), self._baseline(training)))
        keys = list(zip(*self._labels(table)))
        if unseen := set(keys) - known.keys():
            raise InputError(f"No training row lies in the stratum {unseen.pop()}.")
        return np.array([known[key] for key in keys])

    def screen(self, table: Table, kept: Array) -> None:
        """Refuse rows that are all censored, by the whole column's coding."""
        if kept.all():
            return
        rows, part = table.present(self.variables[-1].columns)
        status = self.variables[-1].numbers(part) * np.ones(len(part))
        self.variables[-1].forget()
        if set(np.unique(status)) == {1, 2} and (status[kept[rows]] == 1).all():
            raise InputError(
                f"{self.label} codes an event as 2, and the rows fitted have none. Use "
                "more rows."
            )

    def read(self, table: Table) -> OutcomeValues:
        *start, time, event = self.numbers(table)
        entry = start[0] if start else np.full(len(time), -np.inf)
        if self.scope.dialect.version > 2:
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
        survival = Survival(entry, time, self._baseline(table))
        return OutcomeValues(event, {"survival": survival})

    def check(self, y: Array, table: Table) -> None:
        """Accept any events, which `read` has seen to."""

    def informative(
        self, gradient: Array, values: OutcomeValues, names: list[str]
    ) -> Array:
        centered = within_strata(gradient, values.fields["survival"].baseline)
        flat = [name for name, column in zip(names, centered.T) if not column.any()]
        if flat and self.strata:
            raise InputError(
                f"The design column {listing(flat)} is constant within each stratum, "
                "whose baseline hazard absorbs it. Leave its term out: for a slope in "
                "each stratum, write X:C(g) + strata(g)."
            )
        return centered

    def facts(self, outcome: Outcome, y: Array) -> list[Fact]:
        return [("Events", f"{y.sum():,.0f}")]


def within_strata(columns: Array, stratum: Array) -> Array:
    """Centre columns in each stratum, with zeros where only round-off is left."""
    centered = within_groups(columns, stratum)
    return np.where(np.abs(centered) > 1e-12 * np.abs(columns), centered, 0)


def _tied(entry: Array, time: Array) -> Array:
    """Make times equal that differ only by round-off, as R's survival does."""
    both = np.array([entry, time])
    finite = np.isfinite(both)
    distinct, position = np.unique(both[finite], return_inverse=True)
    apart = np.diff(distinct) > ROUND_OFF * np.abs(distinct).mean()
    starts = np.append(True, apart)
    both[finite] = distinct[starts][np.cumsum(starts) - 1][position]
    return both


def _of_strata(stratum: Array, w: Array) -> Array:
    """Return a column for each stratum, or for many the mean of a row's fellows."""
    sizes = np.bincount(stratum)
    if len(sizes) <= _MOST_LEVELS:
        return np.asarray(np.eye(len(sizes))[stratum, 1:])
    centered = w - w.mean(axis=0)
    totals = np.column_stack([np.bincount(stratum, column) for column in centered.T])
    others = np.maximum(sizes - 1, 1)[stratum, None]
    return np.asarray((totals[stratum] - centered) / others)
