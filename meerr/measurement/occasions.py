"""Replicates that are not alike: later ones have shifted, or only inform the error."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from meerr._arrays import Array
from meerr.core.measurement import Measurement, Readings
from meerr.core.parameters import STEP, Block, Layout, Role
from meerr.core.stage import Stage
from meerr.data.table import Table
from meerr.data.visits import Visits
from meerr.errors import InputError, listing
from meerr.formula.measurement import AdditivePart, Part
from meerr.measurement.additive import Additive
from meerr.measurement.base import Fact
from meerr.measurement.classical import Classical
from meerr.measurement.shifts import MOST_OCCASIONS, Shifts, later_occasions, shift_at


@dataclass(frozen=True, kw_only=True)
class Repeated(Additive):
    """The readings are those that measure X, less the shifts that were learnt.

    The detail has three blocks with a column for each shift: its share in the mean, and
    those of `Shifts`. The fields of every reading's `Readings` follow.
    """

    shifts: Array  # as learnt

    def _detail(self) -> list[Array]:
        return np.hsplit(self.readings.detail, len(self.shifts) * np.arange(1, 4))

    def with_every_reading(self) -> Additive:
        (mean, count, within_ss, contrast, *by_power) = self._detail()[-1].T
        plain = Additive(**{f.name: getattr(self, f.name) for f in fields(Additive)})
        return plain.with_readings(
            mean=mean,
            count=count.astype(int),
            within_ss=within_ss,
            contrast=contrast,
            by_power=np.reshape(by_power, (len(by_power), len(mean))).T,
        )

    def _line(self, layout: Layout, theta: Array) -> tuple[Array | float, float]:
        offset, slope = super()._line(layout, theta)
        change = layout.get(theta, self.block("shift")) - self.shifts
        return offset + self._detail()[0] @ change, slope

    def estimate(self, stage: Stage) -> Array:
        every = self.with_every_reading()
        if len(self.shifts):
            readings, (_, present, deviations, _) = every.readings, self._detail()
            shifts = Shifts(present, deviations, readings.count)
            change, shares = shifts.estimate(stage.weights)
            stage.set(stage.free(self.block("shift")), self.shifts + change, shares)
            df = np.sum(readings.count - 1)
            squares = readings.within_ss + shifts.change_of_squares(change)
            every = every.with_readings(within_ss=squares * df / (df - len(change)))
        return every.estimate(stage)


@dataclass(frozen=True, kw_only=True)
class Occasions(Classical):
    """Reads replicates under ``shift=`` or ``repeats="calibration"``."""

    # What `learn` finds: the occasions after the first, their shifts, and the slopes of
    # those in a Box-Cox power.
    later: tuple[int, ...] = ()
    shifts: tuple[float, ...] = ()
    by_power: tuple[float, ...] = ()

    kind = Repeated

    @classmethod
    def serves(cls, part: Part) -> bool:
        return isinstance(part, AdditivePart) and (part.shifted or part.first_only)

    @property
    def mean_label(self) -> str:
        return f"first of {self.label}" if self.part.first_only else super().mean_label

    @property
    def measures_by_mean(self) -> bool:
        return self.is_replicated and not self.part.first_only

    def _shift_at(
        self, table: Table, values: Array, shifts: tuple[float, ...]
    ) -> Array:
        """Return the shift of each reading that was taken."""
        if not self.later:
            return np.zeros(values.shape)
        occasion = Visits.of(table).occasions(values)
        known = np.isin(occasion, (-1, 0, *self.later))
        if not known.all():
            raise InputError(
                f"The reading {listing(self.occasion_labels(occasion[~known][:1]))} "
                "was never taken in the training rows, so its shift is unknown. Leave "
                "it out."
            )
        return shift_at(occasion, self.later, shifts)

    def values(self, table: Table, *, learn: bool = False) -> Array:
        values = super().values(table, learn=learn)
        return values - self._shift_at(table, values, self.shifts)

    def measuring(self, table: Table, values: Array) -> Array:
        if not self.part.first_only:
            return values
        return np.where(Visits.of(table).are_first(values), values, np.nan)

    def _slopes_in_power(self, table: Table, values: Array) -> Array:
        # Each shift is estimated afresh on another scale, and the scale's own are raw.
        if not self.later:
            return super()._slopes_in_power(table, values)
        raw = values + self._shift_at(table, values, self.shifts)
        slopes = super()._slopes_in_power(table, raw)
        return slopes - self._shift_at(table, values, self.by_power)

    def learn(self, tables: list[Table]) -> Self:
        plain = super().learn(tables)
        each = [(Visits.of(table), plain.values(table)) for table in tables]
        if all(visits.count(values).max(initial=0) < 2 for visits, values in each):
            option = "shift=True" if self.part.shifted else 'repeats="calibration"'
            raise InputError(
                f"{option} is for replicates, and no row has two readings of "
                f"{self.name}. Leave it out."
            )
        if not self.part.shifted:
            return plain
        later = later_occasions(each)
        if len(later) >= MOST_OCCASIONS:
            raise InputError(
                f"shift=True would give {len(later) + 1:,} readings of {self.name} a "
                f"level each, and the limit is {MOST_OCCASIONS}. Keep the early "
                "visits, or leave it out."
            )

        def shifts(of: list[tuple[Visits, Array]]) -> tuple[float, ...]:
            found = Shifts.pooled([Shifts.of(*pair, later) for pair in of])
            if len(apart := found.unlinked()):
                raise InputError(
                    "Too few rows compare "
                    f"{listing(self.occasion_labels(later[apart]))} with the first "
                    f"reading of {self.name}, so shift=True cannot find its level. "
                    "Leave that reading out."
                )
            return tuple(found.estimate(np.ones(len(found.count)))[0])

        learnt = replace(plain, later=tuple(later.tolist()), shifts=shifts(each))
        if self.part.power_estimated:
            slopes = [(v, plain._slopes_in_power(v.table, x)) for v, x in each]
            learnt = replace(learnt, by_power=shifts(slopes))
        return learnt.with_spread(tables[0], learnt.values(tables[0]))

    def _fields(
        self, table: Table, values: Array, relative_sd: float | None
    ) -> dict[str, Any]:
        used, visits = self.measuring(table, values), Visits.of(table)
        own = super()._fields(table, used, relative_sd)
        every = super()._fields(table, values, relative_sd)["readings"]
        shifts = Shifts.of(visits, values, np.array(self.later, int))
        occasion, detail = visits.occasions(values), []
        for k in self.later:
            detail.append(self.face_values(table, 0 * used + (occasion == k)))
        detail += [shifts.present, shifts.deviations, every.mean, every.count]
        detail += [every.within_ss, every.contrast, every.by_power]
        readings = replace(own["readings"], detail=np.column_stack(detail))
        return own | {"readings": readings, "shifts": np.array(self.shifts)}

    def blocks(self, own: Measurement, seen: Readings, alone: bool) -> list[Block]:
        blocks = super().blocks(own, seen, alone)
        if not self.later:
            return blocks
        labels = tuple(f"shift:{each}" for each in self.occasion_labels(self.later))
        role: Role = "first_stage"
        roles = (role,) * len(labels)
        step = STEP * self.spread**0.5
        shifts = Block(
            own.block("shift"), labels, np.array(self.shifts), roles, step=step
        )
        return [*blocks, shifts]

    def facts(self, source: str, size: float, reliability: float) -> list[Fact]:
        facts = super().facts(source, size, reliability)
        if self.part.first_only:
            facts.insert(1, ("Later readings", "inform the error only"))
        return facts
