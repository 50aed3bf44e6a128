"""A category that is sometimes read as another, ``w ~ misclassified(G)``."""

import ast
import itertools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.core.measurement import Measurement, Readings
from meerr.core.parameters import Block, Role
from meerr.data.table import Table, level_named, sorted_levels
from meerr.distributions.family import Family
from meerr.errors import InputError, listing, suggest, warn
from meerr.formula.expression import Expression
from meerr.formula.measurement import Part
from meerr.latent.category import Discrete
from meerr.measurement import rates
from meerr.measurement.base import Fact, Reader, constant
from meerr.measurement.misread import LEAST_SEPARATION, Misread
from meerr.measurement.positive import positive_position
from meerr.terms.scope import Scope
from meerr.terms.variable import Variable

_OPTIONS = "sensitivity", "specificity", "matrix", "by", "positive"
_MOST_RATES = 200
_FEWEST_OF_A_CLASS = 5  # validated rows, below which an unread level may be a slip
_MOST_PATTERNS = 5000  # of readings that a row can have


def _level(expression: Expression, scope: Scope) -> Any:
    """Evaluate an expression that must be one level."""
    names = expression.variables
    value = None
    if all(not scope.is_column(name) for name in names):
        try:
            value = Variable(expression, scope).raw(Table.empty())
        except InputError:
            value = None
    if value is None or np.ndim(value):
        raise expression.source.error(
            "positive= takes one level, with text in quotes, as in positive='yes' or "
            "positive=1."
        )
    return np.asarray(value).item()


@dataclass(frozen=True, kw_only=True)
class Misclassified(Reader):
    """Reads the levels, and any stated rates."""

    scale: Discrete
    stated: Any = None  # a matrix as the user gave it, or (sensitivity, specificity)
    by: tuple[str, ...] = ()
    cells: tuple[tuple[Any, ...], ...] = ((),)
    named: Any = None  # the level that positive= gives
    positive: int = 1  # its position, of two levels
    doubted: bool = False  # whether nothing says which of two levels is positive
    of_outcome: bool = False
    current: bool = True  # False rebuilds a model as formats up to 3 had it

    spelling = "misclassified"

    @classmethod
    def compile(cls, part: Part, scope: Scope, validation: str | None) -> Self:
        options = part.options
        for name in options.keys() - set(_OPTIONS):
            raise part.source.error(
                f"misclassified() takes {listing(_OPTIONS)}, not "
                f"{name}=.{suggest(name, _OPTIONS)}"
            )
        usable = {"sensitivity", "specificity"}, {"matrix"}, {"by"}, set[str]()
        if set(options) - {"positive"} not in usable:
            raise part.source.error(
                "Give both sensitivity= and specificity=, or matrix=. Rates that "
                "differ by= other columns are estimated, not stated."
            )
        stated: Any = None
        if "matrix" in options:
            stated = scope.table(options["matrix"])
        elif "sensitivity" in options:
            stated = tuple(constant(options[name], scope) for name in _OPTIONS[:2])
        by = options["by"].variables if "by" in options else ()
        for node in ast.walk(options["by"].tree) if by else ():
            unknown = isinstance(node, ast.Name) and not scope.is_column(node.id)
            if isinstance(node, ast.Call) or unknown:
                raise options["by"].source.error(
                    "by= lists columns, as in by=stage + y."
                )
        plain = super().compile(part, scope, validation)
        return replace(
            plain,
            scale=Discrete(part.latent),
            stated=stated,
            by=by,
            named=_level(options["positive"], scope) if "positive" in options else None,
            current=scope.dialect.version > 3,
        )

    def in_role(self, of_outcome: bool) -> Self:
        return replace(self, of_outcome=of_outcome)

    @property
    def size_columns(self) -> list[str]:
        return list(self.by)

    @property
    def substudy_columns(self) -> list[str]:
        return list(self.by)

    @property
    def category_columns(self) -> list[str]:
        return [*(reading.label for reading in self.readings), str(self.validation)]

    @property
    def unknowns(self) -> list[str]:
        return [f"rates of {self.name}"] * (self.stated is None)

    def check_company(
        self, others: list[Reader], family: Family, dispersed: bool
    ) -> None:
        """Accept any. Each estimator says what it can do with them."""

    def check_as_outcome(self, family: Family) -> None:
        if family.name != "binomial":
            raise self.part.source.error(
                "A misclassified outcome needs family='binomial'."
            )

    def _raw(self, table: Table) -> list[pd.Series]:
        found = []
        for reading in self.readings:
            present, part = table.present(reading.columns)
            value = reading.raw(part) if len(present) else []
            found.append(pd.Series(getattr(value, "values", value), present))
        return found

    def learn(self, tables: list[Table]) -> Self:
        raw = self._raw(tables[0])
        columns = [*raw, *self._unread(raw, tables[0])]
        scale = Discrete.of(self.name, columns, self.label)
        learnt = replace(self, scale=scale)._with_positive()
        if not self.by:
            return learnt
        seen = dict.fromkeys(self._settings(tables[0]))
        cells = tuple(sorted(seen, key=lambda c: [(isinstance(v, str), v) for v in c]))
        return replace(learnt, cells=cells)

    def _unread(self, raw: list[pd.Series], table: Table) -> list[pd.Series]:
        """Return the true levels that are never read, as a rare class may not be."""
        read = sorted_levels(v for each in raw for v in each.dropna().unique())
        if self.validation not in table.columns:
            # A survey of a rare disease may find no positive at all.
            alike = self.part.only_shares and read in ([0], [1])
            return [pd.Series([not read[0]]).astype(type(read[0]))] if alike else []
        given = pd.Series(table.columns[self.validation]).dropna().astype(object)
        true = given.map({v: level_named(v, read) for v in given.unique()})
        # Otherwise the column is in another coding, which `truth` refuses.
        if not set(read) < set(true) or true.nunique() > 2 * len(read):
            return []
        unread = true[~true.isin(read)]
        counts = unread.value_counts()
        # A code for "not checked" fills the column, where true values would not.
        fills = (counts > len(true) / 2) & (len(true) == len(table))
        if len(odd := counts[(counts < _FEWEST_OF_A_CLASS) | fills]):
            rows = "most" if fills.any() else "only a few"
            warn(
                f"{self.validation!r} has {listing(odd.index)} in {rows} rows, and "
                f"{self.label} never does. It is taken as a level of {self.name}. If "
                "it is a slip, or stands for unknown, correct it or set it to NaN."
            )
        return [unread]

    def _with_positive(self) -> Self:
        """Settle the positive level. An outcome has it last, to be counted as 1."""
        levels = list(self.scale.levels)
        if self.named is not None:
            position: int | None = self._named_position(levels)
        elif len(levels) == 2 and self.current:
            position = positive_position(levels)
        else:
            return self
        if position is None:
            doubted = replace(self, doubted=True)
            if self.of_outcome or not isinstance(self.stated, pd.DataFrame):
                doubted.question_positive()
            return doubted
        if self.of_outcome:
            order = levels[1 - position], levels[position]
            return replace(self, scale=Discrete(self.name, order))
        return replace(self, positive=position)

    def _named_position(self, levels: list[Any]) -> int:
        error = self.part.options["positive"].source.error
        if len(levels) > 2:
            raise error(
                f"positive= chooses between two levels, and {self.label} has "
                f"{listing(levels)}. Leave it out, or merge the other levels."
            )
        if (level := level_named(self.named, levels)) not in levels:
            raise error(
                f"positive={level!r} is not a level of {self.label}, which has "
                f"{listing(levels)}.{suggest(level, levels)}"
            )
        return levels.index(level)

    def question_positive(self) -> None:
        """Warn if the positive level was taken only from the levels' order."""
        if self.doubted:
            other, taken = self.scale.levels
            counted = ", and that counts as 1" * self.of_outcome
            warn(
                f"{taken!r} is taken as the positive level of {self.label}: the one "
                f"that the sensitivity is about{counted}. Say which it is, by "
                f"positive={taken!r} or positive={other!r} in "
                "misclassified()."
            )

    def _settings(self, table: Table) -> list[tuple[Any, ...]]:
        columns = (np.asarray(table.columns[name]).tolist() for name in self.by)
        return list(zip(*columns))

    def values(self, table: Table, *, learn: bool = False) -> Array:
        codes = np.full((len(self.readings), len(table)), np.nan)
        for row, raw in zip(codes, self._raw(table)):
            row[raw.index] = self.scale.to_measured(raw)
        return codes

    def face_values(self, table: Table, values: Array) -> Array:
        """Return the level read most often, or of those the one read first."""
        votes = 1 + 1e-3 / 2 ** np.arange(len(values))
        counts = [votes @ (values == k) for k in range(len(self.scale.levels))]
        return np.asarray(np.argmax(counts, axis=0) * 1.0)

    def truth(self, table: Table) -> Array:
        if self.validation not in table.columns:
            return np.broadcast_to(np.nan, len(table))
        given = pd.Series(table.columns[self.validation])
        levels = list(self.scale.levels)
        seen = [level_named(v, levels) for v in sorted_levels(given.dropna().unique())]
        if not seen or not set(seen) <= set(levels):
            raise InputError(
                f"The validation column {self.validation!r} must hold levels of "
                f"{self.label} ({listing(levels)}) in some rows, and NaN in the rest. "
                f"It has {listing(seen) or 'none'}."
            )
        return self.scale.to_measured(given)

    def read(self, table: Table, values: Array, relative_sd: float | None) -> Misread:
        cell = np.zeros(len(table))
        if self.by and set(self.by) <= set(table.columns):
            position = {setting: k for k, setting in enumerate(self.cells)}
            cell[:] = [position.get(setting, -1) for setting in self._settings(table)]
        detail = np.column_stack([cell, np.nan_to_num(values.T, nan=-1)])
        return Misread(
            name=self.name,
            readings=Readings.plain(
                self.face_values(table, values), self.truth(table), detail
            ),
            rates=self._layout,
            labels=self.scale.levels,
            widens=self.current,
            may_be_absent=self.part.only_shares,
        )

    @property
    def _layout(self) -> rates.RateLayout:
        return rates.RateLayout(
            len(self.cells), len(self.readings), len(self.scale.levels), self.positive
        )

    def _matrix(self) -> Array:
        """Return the stated rates, with a row for each true level."""
        levels, error = list(self.scale.levels), self.part.source.error
        if isinstance(self.stated, tuple):
            if len(levels) > 2:
                raise error(
                    f"{self.label} has {len(levels)} levels, so state its rates as "
                    "matrix=."
                )
            sensitivity, specificity = self.stated
            if sensitivity + specificity < 1 - LEAST_SEPARATION:
                raise error(
                    "sensitivity= and specificity= are the shares read rightly, and "
                    "these add up to less than 1. If they are rates of error, give one "
                    "minus each."
                )
            by_truth = [specificity, 1 - specificity], [1 - sensitivity, sensitivity]
            matrix = np.array(by_truth)
            matrix = matrix if self.positive else matrix[::-1, ::-1]
        else:
            axes = [[level_named(v, levels) for v in axis] for axis in self.stated.axes]
            # pd.crosstab calls its margins "All".
            own = [[v for v in axis if v != "All" or v in levels] for axis in axes]
            if any(len(a) != len(levels) or set(a) != set(levels) for a in own):
                raise error(
                    "matrix= needs a row and a column for each of "
                    f"{listing(levels, 20)}, which are the levels that these rows "
                    "have, and for no other."
                )
            # By position, since .loc takes the levels True and False for a mask.
            order = ([axis.index(v) for v in levels] for axis in axes)
            matrix = self.stated.to_numpy(float)[np.ix_(*order)]
        if not ((matrix >= 0).all() and np.allclose(matrix.sum(axis=1), 1, atol=0.011)):
            raise error(
                "Rates are shares from 0 to 1, and those of each true level, a row of "
                "matrix=, add up to 1. Divide percentages by 100, or transpose the "
                "matrix. From counts, use pd.crosstab(true, read, normalize='index')."
            )
        return np.asarray(matrix / matrix.sum(axis=1, keepdims=True))

    def _labels(self, alone: bool) -> tuple[str, ...]:
        levels, (true, read) = self.scale.levels, self._layout.entries
        names = [f"P(read {levels[b]} | true {levels[a]})" for a, b in zip(true, read)]
        names = list(_OPTIONS[:2]) if len(levels) == 2 else names
        labels = []
        for cell, reading, name in itertools.product(self.cells, self.readings, names):
            marks = [reading.label] * (len(self.readings) > 1 or not alone)
            marks += [f"{n}={sorted_levels([v])[0]}" for n, v in zip(self.by, cell)]
            labels.append(name + f"[{', '.join(marks)}]" * bool(marks))
        return tuple(labels)

    def blocks(self, own: Measurement, seen: Readings, alone: bool) -> list[Block]:
        layout, labels = self._layout, self._labels(alone)
        if len(labels) > _MOST_RATES or layout.levels**layout.readings > _MOST_PATTERNS:
            raise self.part.source.error(
                f"That makes {len(labels):,} rates, too many to estimate. Use fewer "
                f"levels, readings or cells, or write proxy({self.name})."
            )
        role: Role = "first_stage" if self.stated is None else "fixed"
        if self.stated is None and not seen.validated.any() and layout.readings < 3:
            raise self.part.source.error(
                f"Nothing shows how {self.name} is misread. Pass validation= or "
                "external=, give three readings, or state sensitivity= and "
                "specificity=, or matrix=."
            )
        if self.stated is None and self.current and seen.validated.any():
            self._check_raters(seen)
        matrix = np.eye(layout.levels) if self.stated is None else self._matrix()
        values = np.resize(matrix[layout.entries], len(labels))
        roles = (role,) * len(labels)
        return [Block(own.block("rates"), labels, values, roles, 0.0, 1.0, most=1.0)]

    def _check_raters(self, seen: Readings) -> None:
        """Require validated rows for each reading, and ask for them at each level."""
        codes, cell = seen.detail[:, 1:].T, seen.detail[:, 0]
        where = " in some cell of by=" * bool(self.by)
        for reading, has in zip(self.readings, codes >= 0):
            if not (has & seen.validated).any() and has.any():
                raise reading.expression.source.error(
                    f"No validated row has the reading {reading.label}, so nothing "
                    "shows how often it is right. Validate some of its rows, or leave "
                    "it out of the formula."
                )
            lacking: set[float] = set()
            for k in np.unique(cell[has]):
                rows = seen.validated & (cell == k)
                lacking |= set(seen.truth[rows]) - set(seen.truth[rows & has])
            if lacking:
                levels = listing(self.scale.levels[int(k)] for k in sorted(lacking))
                warn(
                    f"No validated row{where} with the reading {reading.label} has the "
                    f"true level {levels}, so its rates there are unknown, and only "
                    "the coefficients of method='two_phase' hold. Validate such rows, "
                    "or leave the reading out of the formula."
                )

    def facts(self, source: str, size: float, reliability: float) -> list[Fact]:
        levels = ", ".join(map(str, self.scale.levels))
        facts = [("Measured by", self.label), ("Levels", levels)]
        if self.current and len(self.scale.levels) == 2:
            facts.append(("Positive level", str(self.scale.levels[self.positive])))
        if self.stated is None:
            return [*facts, ("Rates from", source or "the readings' agreement")]
        right = ", ".join(f"{share:.3g}" for share in np.diag(self._matrix()))
        facts.append(("Rates from", "the formula"))
        return [*facts, ("Read rightly, by level", right)]
