"""All the measurement parts together: correlations, other devices, external rows."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from meerr._arrays import Array
from meerr.core.measurement import Measurement, MeasurementModel, Pair, StatedSds
from meerr.core.parameters import Block
from meerr.data.options import Correlations
from meerr.data.table import Table
from meerr.data.visits import Visits
from meerr.errors import InputError, InputTypeError, listing, suggest
from meerr.formula.measurement import AdditivePart
from meerr.measurement.base import Reader

_LEAST_PAIRED_ROWS = 3  # that can give a correlation


@dataclass(frozen=True)
class Correlation:
    """The correlation of two variables' errors: a number, a column, or estimated."""

    first: int
    second: int
    label: str
    stated: float | str | None

    @property
    def block(self) -> Block:
        """The parameter. A column is multiplied by a fixed 1."""
        if self.stated is None:
            block = Block.single(self.label, self.label, 0.0, "first_stage")
            return replace(block, lower=-1.0, upper=1.0)
        value = 1.0 if isinstance(self.stated, str) else self.stated
        return Block.single(self.label, self.label, value, "fixed")


def stated_correlations(
    given: Correlations, names: list[str], exact: list[str]
) -> dict[tuple[int, int], float | str]:
    """Return ``error_corr=`` by the variables' positions, without ``exact`` ones."""
    if given is not None and len(names) + len(exact) < 2:
        raise InputError("error_corr= needs two measurement parts. Leave it out.")
    pairs = list(itertools.combinations(range(len(names)), 2))
    if not isinstance(given, list):
        return {} if given is None else dict.fromkeys(pairs, given)
    stated: dict[tuple[int, int], float | str] = {}
    for first, second, value in given:
        for name in {first, second} - {*names, *exact}:
            raise InputError(
                f"error_corr= names {name!r}, and the latent variables are "
                f"{listing(names)}.{suggest(name, names)}"
            )
        if first in exact or second in exact:
            continue
        j, k = sorted([names.index(first), names.index(second)])
        if j == k or stated.setdefault((j, k), value) != value:
            raise InputError(
                f"error_corr= must give one value for two different variables, not for "
                f"{first!r} and {second!r} as it does."
            )
    return stated


def _paired(table: Table, first: Array, second: Array) -> tuple[Array, Array]:
    """Return how many k-th readings two variables share, and their sums of products."""
    size, visits = min(len(first), len(second)), Visits.of(table)
    # Each is missing where the other is.
    a, b = first[:size] + 0 * second[:size], second[:size] + 0 * first[:size]
    count = visits.count(a)
    if count.max(initial=0) < 2:
        return count, np.broadcast_to(0.0, (len(count), 3))
    a, b = (v - visits.beside(visits.total(v) / np.maximum(count, 1)) for v in (a, b))
    return count, np.column_stack([visits.total(v) for v in (a * a, b * b, a * b)])


@dataclass(frozen=True)
class Measurements:
    """The readers of the latent covariates, then of a latent outcome."""

    readers: tuple[Reader, ...]
    of_outcome: bool
    correlations: tuple[Correlation, ...] = ()

    @property
    def latents(self) -> tuple[Reader, ...]:
        """The latent covariates' readers."""
        return self.readers[:-1] if self.of_outcome else self.readers

    def with_correlations(
        self, stated: Mapping[tuple[int, int], float | str], tables: list[Table]
    ) -> "Measurements":
        """Add the stated correlations, and those that the tables can estimate."""
        parts = enumerate(reader.part for reader in self.readers)
        additive = [k for k, part in parts if isinstance(part, AdditivePart)]
        pairs = list(itertools.combinations(additive, 2))
        if stated.keys() - set(pairs):
            raise InputError(
                "error_corr= is for additive errors. Name their pair, in a dict."
            )
        informative = dict.fromkeys(pairs, 0)
        for table in tables if pairs else ():
            values = [reader.values(table) for reader in self.readers]
            validated = [table.complete([str(d.validation)]) for d in self.readers]
            for j, k in pairs:
                repeated = _paired(table, values[j], values[k])[0] > 1
                informative[j, k] += int(np.sum(repeated | validated[j] & validated[k]))
        found = []
        for j, k in pairs:
            value = stated.get((j, k))
            if value == 0 or (value is None and informative[j, k] < _LEAST_PAIRED_ROWS):
                continue
            label = f"corr({self.readers[j].name}, {self.readers[k].name})"
            found.append(Correlation(j, k, label, value))
        return replace(self, correlations=tuple(found))

    def read(
        self,
        table: Table,
        stated: StatedSds | None = None,
        training: MeasurementModel | None = None,
    ) -> MeasurementModel:
        """Summarise rows' readings.

        New rows come with the ``training`` rows, which stand in for what they need not
        have: the outcome's readings, and an sd that is ``stated`` or the outcome's.
        """
        variables, values = [], []
        for k, reader in enumerate(self.readers):
            typical = None
            if training is not None and self.of_outcome and k == len(self.latents):
                seen = training.variables[k].readings
                if not isinstance(reader.part, AdditivePart):  # a usual row's will do
                    values.append(np.empty(0))
                    usual = np.argsort(seen.relative_sd)[len(seen.mean) // 2]
                    rows = np.full(len(table), usual)
                    variables.append(training.variables[k].take(rows))
                    continue
                values.append(_unread(table, int(np.bincount(seen.count).argmax())))
                if not set(reader.size_columns) <= set(table.columns):
                    typical = float(np.sqrt(np.mean(seen.relative_sd**2)))
            else:
                values.append(reader.values(table))
            if stated is not None and stated[k] is not None:
                typical = 1.0
            variable = reader.read(table, values[k], typical)
            if training is not None:
                variable = replace(variable, support=training.variables[k].support)
            variables.append(variable)
        seen_pairs = training.pairs if training else [None] * len(self.correlations)
        pairs = [
            self._pair(correlation, table, variables, values, seen)
            for correlation, seen in zip(self.correlations, seen_pairs)
        ]
        return MeasurementModel(tuple(variables), tuple(pairs), self.of_outcome)

    def read_external(self, table: Table) -> MeasurementModel:
        """Summarise a substudy's rows, which need no sd column and no outcome."""
        variables, values = [], []
        for reader in self.readers:
            own = reader.values(table)
            # One reading says nothing of the error, so it can stand for none.
            visits = Visits.of(table)
            own[0, visits.beside(visits.count(own) == 0) & visits.firsts] = 0.0
            values.append(own)
            variables.append(reader.read(table, own, 1.0))
        pairs = [self._pair(c, table, variables, values) for c in self.correlations]
        return MeasurementModel(tuple(variables), tuple(pairs), self.of_outcome)

    def _pair(
        self,
        correlation: Correlation,
        table: Table,
        variables: list[Measurement],
        values: list[Array],
        training: Pair | None = None,
    ) -> Pair:
        j, k, column = correlation.first, correlation.second, correlation.stated
        relative = np.broadcast_to(1.0, len(table))
        if isinstance(column, str) and column in table.columns:
            relative = table.columns[column]
            if not isinstance(relative, np.ndarray) or (np.abs(relative) > 1).any():
                raise InputError(
                    f"Column {column!r} is the correlation {correlation.label}, so it "
                    "must hold numbers from -1 to 1."
                )
        elif training is not None:
            relative = relative * training.relative.mean()
        products = _paired(table, values[j], values[k])[1]
        used = (self.readers[i].measuring(table, values[i]) for i in (j, k))
        shared = _paired(table, *used)[0]
        counts = variables[j].readings.count * variables[k].readings.count
        return Pair(
            j, k, correlation.label, relative, shared / np.sqrt(counts), products
        )

    def stated_sds(self, error_sd: object) -> StatedSds | None:
        """Return ``error_sd=`` with an entry for each measured variable."""
        if error_sd is None:
            return None
        names = [reader.name for reader in self.readers]
        if not all(reader.is_additive for reader in self.readers):
            raise InputError(
                "error_sd= describes an additive error, which this model's readings "
                "lack. Use predict_curve for the mean at true values."
            )
        if hasattr(error_sd, "items") and set(dict(error_sd.items())) & set(names):
            given = dict(error_sd.items())
        elif isinstance(error_sd, Mapping):
            given = dict(error_sd)
        elif len(self.latents) > 1 and error_sd != 0:
            raise InputError(
                "With several latent variables, error_sd= is 0 or a dict by name, "
                f"such as {{{names[0]!r}: 0.3}}."
            )
        else:
            given = dict.fromkeys(names[: len(self.latents)] or names, error_sd)
        for name in given.keys() - set(names):
            raise InputError(
                f"error_sd= names {name!r}, and the latent variables are "
                f"{listing(names)}.{suggest(name, names) or ' Leave it out.'}"
            )
        return tuple(_checked_sd(given[n]) if n in given else None for n in names)


def _unread(table: Table, count: int) -> Array:
    """Return zeros in place of so many readings of each row."""
    return np.where(Visits.of(table).firsts, np.zeros((count, 1)), np.nan)


def _checked_sd(value: object) -> float:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise InputTypeError(
            "error_sd must be one number. For an sd that differs by row, name its "
            "column in the formula, as in N(0, s)."
        )
    if not 0 <= float(value) < np.inf:
        raise InputError(f"error_sd is an sd, so it must be 0 or more, not {value}.")
    return float(value)
