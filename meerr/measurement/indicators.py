"""Items with a scale and a precision each: ``a + b + c ~ indicators(X)``."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from meerr._arrays import Array, row_dot
from meerr.core.measurement import Measurement, Readings
from meerr.core.parameters import STEP, Block, Role
from meerr.core.whitening import Explained, least_squares
from meerr.data.table import Table
from meerr.distributions.family import Family
from meerr.errors import InputError, listing
from meerr.formula.measurement import Part
from meerr.latent.continuous import Continuous
from meerr.measurement.base import Fact, Reader, reading_variables
from meerr.measurement.factor import CommonFactor, Items
from meerr.measurement.scored import OF_ITEMS, OF_SCORE, Scored, ScoredOutcome, Scoring
from meerr.numerics.text import number
from meerr.terms.censoring import is_censored
from meerr.terms.scope import Scope

_FEWEST_ROWS = 10
# An item is unrelated if its correlation with the rest is within so many standard
# errors of 0, and is small too.
_BY_CHANCE, _SMALL = 2.5, 0.3
_ANY_PAIR = 4.0  # standard errors, within which each single correlation must lie too
_STRONG = 10.0  # the F statistic of the other columns, which two items lean on
_MOST_LEVELS = 20


@dataclass(frozen=True, kw_only=True)
class Indicators(Reader):
    """Reads items, of which a row needs one."""

    scope: Scope
    of_outcome: bool = False
    # What `learn` finds:
    scoring: Scoring | None = None
    third: Array | None = None  # for two items, their prediction in the training rows

    spelling = "indicators"
    is_additive = True

    @classmethod
    def compile(cls, part: Part, scope: Scope, validation: str | None) -> Self:
        name = part.latent
        if part.options or any(map(is_censored, part.readings)):
            raise part.source.error(
                f"indicators({name}) takes plain numbers, and no options. Write a + b "
                f"+ c ~ indicators({name})."
            )
        for reading in part.readings:
            if isinstance(getattr(reading.tree, "op", None), ast.Sub):
                raise reading.source.error(
                    "Items are joined by +. A reversed one needs no sign, since its "
                    "loading will be negative. For a difference, write I(a - b)."
                )
        if len(part.readings) < 2:
            raise part.source.error(
                "One item cannot reveal its own error. List three, or state the error: "
                f"{part.readings[0].label} ~ {name} + N(0, reliability=0.8)."
            )
        if validation is not None:
            raise InputError(
                f"indicators({name}) takes no true values. List them as the first "
                "item, or give validation= as a dict by the name of another variable."
            )
        readings, scale = reading_variables(part, scope), Continuous(name)
        return cls(
            part=part, scale=scale, validation=None, readings=readings, scope=scope
        )

    def in_role(self, of_outcome: bool) -> Self:
        return replace(self, of_outcome=of_outcome)

    @property
    def mean_label(self) -> str:
        return f"score of {self.name}"

    @property
    def labels(self) -> list[str]:
        """The items, as written."""
        return [reading.label for reading in self.readings]

    def check_company(
        self, others: list[Reader], family: Family, dispersed: bool
    ) -> None:
        """Accept any, since the score has a classical normal error."""

    def check_as_outcome(self, family: Family) -> None:
        if family.name != "gaussian":
            raise InputError(
                f"An outcome with indicators needs family='gaussian', not "
                f"{family.name!r}. Leave family= out."
            )

    def learn(self, tables: list[Table]) -> Self:
        if len(tables) > 1:
            raise InputError(
                "Indicators are fitted in the study itself. Leave out external=."
            )
        table = tables[0]
        raw = self.values(table, learn=True).T
        seen = np.isfinite(raw).sum(axis=0)
        if len(few := np.flatnonzero(seen < _FEWEST_ROWS)):
            raise self._faulty(few, f"has under {_FEWEST_ROWS} values")
        center, unit = np.nanmean(raw, axis=0), np.nanstd(raw, axis=0)
        if len(flat := np.flatnonzero(unit <= 1e-12 * np.abs(center))):
            raise self._faulty(flat, "is the same in every row")
        values = (raw - center) / unit
        weights = self.scope.weights
        weights = np.ones(len(table)) if weights is None else weights
        items, third = Items.of(values, weights), None
        self._require_related(items)
        if len(center) == 2:
            third = self._predicted(table, items)
            items = Items.of(np.column_stack([values, third]), weights)
        found = CommonFactor.fit(items, CommonFactor.start(items))
        if found is None:
            raise InputError(
                f"The data do not identify the loadings of {self.name}: no one "
                f"variable explains how {self.label} go together, or too few rows have "
                "them together. Check that they measure one thing, or add an item."
            )
        means, loadings, variances = np.split(found.x, 3)
        x = np.concatenate([means, loadings * np.sign(loadings[0]), variances])
        return replace(self, scoring=Scoring(center, unit, x), third=third)

    def _faulty(self, items: Array, fault: str) -> InputError:
        named = listing(self.labels[k] for k in items)
        return InputError(
            f"Among the indicators of {self.name}, {named} {fault}. Leave it out, or "
            "check its coding."
        )

    def _require_related(self, items: Items) -> None:
        correlations, present = items.correlations, items.present[items.pattern]
        squares = np.diag(correlations)
        copies = np.triu(correlations**2 > (1 - 1e-9) * np.outer(squares, squares), 1)
        copies &= items.together == np.diag(items.together)
        if copies.any():
            raise self._faulty(np.argwhere(copies)[0, 1:], "repeats an earlier one")
        # Each is held against the others, weighted as they go together without it.
        rest = np.zeros(correlations.shape)
        for k, own in enumerate(rest):
            others = np.arange(len(own)) != k
            own[others] = np.linalg.eigh(correlations[others][:, others])[1][:, -1]
        totals = (items.values @ rest.T) * present
        own = items.values * (totals != 0)
        sizes = np.linalg.norm(own, axis=0) * np.linalg.norm(totals, axis=0)
        with_rest = np.abs(row_dot(own.T, totals.T)) / (sizes + 1e-300)
        chance = _BY_CHANCE / np.sqrt(np.maximum(np.count_nonzero(totals, axis=0), 1))
        # Correlations that cancel in the total are refused later, for their own cause.
        pairs = np.abs(correlations - np.diag(squares)) * np.sqrt(items.together)
        weak = (with_rest < np.minimum(chance, _SMALL)) & (
            pairs.max(axis=1) < _ANY_PAIR
        )
        if len(alone := np.flatnonzero(weak)):
            fault = f"is unrelated to the rest (r = {with_rest[alone].max():.2f})"
            raise self._faulty(alone, fault)

    def _predicted(self, table: Table, items: Items) -> Array:
        """Predict two items from the model's other columns, as a third item.

        That goes with X, and is as independent of their errors as those columns are.
        """
        columns = [np.zeros(len(table))]
        for name, column in table.columns.items():
            if name in self.reading_columns or name.startswith("("):
                continue
            if not isinstance(column, pd.Categorical):
                present = np.isfinite(column)
                columns.append(np.where(present, column, column[present].mean()))
            elif len(column.categories) <= _MOST_LEVELS:
                columns += [column.codes == k for k in range(len(column.categories))]
        others = np.column_stack(columns) * 1.0
        total = items.values @ [1, np.sign(items.correlations[0, 1])]
        if (strength := Explained.by(others, total).f_statistic()) < _STRONG:
            first, second = self.labels
            raise InputError(
                f"Two items do not identify the loadings of {self.name} here: the "
                f"model's other columns barely predict them (F = {strength:.2g}, below "
                f"{_STRONG:g}). Add a third item, or if they share a scale and a "
                f"precision, write {first} + {second} ~ {self.name} + N(0, s)."
            )
        predicted = least_squares(others, total, np.ones(len(table)))
        return np.asarray((predicted - predicted.mean()) / predicted.std())

    def _standardised(self, values: Array) -> Array:
        assert self.scoring is not None
        return np.asarray((values.T - self.scoring.center) / self.scoring.unit)

    def face_values(self, table: Table, values: Array) -> Array:
        assert self.scoring is not None
        return self.scoring.scores(self._standardised(values))[0]

    def read(self, table: Table, values: Array, relative_sd: float | None) -> Scored:
        assert self.scoring is not None
        detail = self._standardised(values)
        score, sd = self.scoring.scores(detail)
        if self.third is not None:  # new rows are never fitted, so any value will do
            detail = np.column_stack([detail, np.resize(self.third, len(detail))])
        readings = replace(
            Readings.plain(score, detail=detail),
            relative_sd=sd,
            bias_columns=np.ones((len(sd), 1)),
        )
        kind = ScoredOutcome if self.of_outcome else Scored
        return kind(name=self.name, readings=readings, scoring=self.scoring)

    def blocks(self, own: Measurement, seen: Readings, alone: bool) -> list[Block]:
        assert self.scoring is not None
        center, unit = self.scoring.center[0], self.scoring.unit[0]
        # Far from the origin, a step in the slope moves the scores a long way.
        steps = STEP * unit, STEP * unit / (abs(center) + unit), STEP
        blocks = []
        for name, value, step in zip(map(own.block, OF_SCORE), (0.0, 1.0, 1.0), steps):
            block = Block.single(name, name, value, "first_stage")
            blocks.append(replace(block, step=step, shown=False))
        values = self.scoring.of_items(self.scoring.x)
        # A negative variance has no sd.
        others = len(self.labels) - 1
        of_errors = ["var" if variance < 0 else "sd" for variance in values[2]]
        kinds = ["loading"] * others, ["intercept"] * others, of_errors
        for name, each, kind in zip(map(own.block, OF_ITEMS), values, kinds):
            pairs = zip(kind, self.labels[-len(each) :])
            labels = tuple(f"{word}:{label}" for word, label in pairs)
            role: Role = "first_stage"
            blocks.append(Block(name, labels, each, (role,) * len(each), step=0.0))
        as_sd = values[2] >= 0
        lower = np.where(as_sd, 0, -np.inf)
        return [*blocks[:-1], replace(blocks[-1], as_sd=as_sd, lower=lower)]

    def doubts(self, table: Table, covariates: Table) -> Iterator[str]:
        assert self.scoring is not None
        for label, variance in zip(
            self.labels, self.scoring.of_items(self.scoring.x)[2]
        ):
            if variance < 0:
                yield (
                    f"The error variance of {label} is estimated to be negative, "
                    f"{variance:.3g}, so the fit takes that item for a nearly exact "
                    f"reading of {self.name}. If the limits of var:{label} hold 0, "
                    "that may be chance. If not, some items share more than "
                    f"{self.name}: leave one of them out, or add another."
                )

    def facts(self, source: str, size: float, reliability: float) -> list[Fact]:
        facts = [("Indicators", self.label), ("On the scale of", self.labels[0])]
        if not np.isfinite(size):
            return facts
        return [
            *facts,
            ("Error sd of the score (rms)", number(size)),
            ("Reliability of the score", f"{reliability:.3f}"),
        ]
