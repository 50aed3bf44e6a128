"""The part ``censored(w, left=flag) ~ X + N(0, s)``."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from meerr._arrays import Array
from meerr.core.measurement import Readings
from meerr.data.losses import classes_of
from meerr.data.table import Table
from meerr.data.visits import Visits
from meerr.distributions.tails import censored_normal, tail_mean
from meerr.errors import InputError
from meerr.formula.measurement import AdditivePart, Part
from meerr.measurement.base import Fact, Reader
from meerr.measurement.classical import Classical
from meerr.measurement.limits import ExactIfDetected, Limited
from meerr.terms.censoring import CensoredVariable, is_censored, require_some_detected

_MOST_LIMITS = 30  # each needs a projection of its own
_FEW_ROWS = 5
_EXPECTED = 10  # detections, of which chance would not leave none
_COSTLY = 0.05  # a share of the readings


@dataclass(frozen=True, kw_only=True)
class Censored(Classical):
    """Reads replicates, any of which may lie beyond a limit."""

    # For rows whose own limits are not known: the innermost that any row has.
    common: tuple[float, float] = (-np.inf, np.inf)
    guess: tuple[float, float] = (0.0, 1.0)
    share: float = 0.0  # of the training readings that are censored

    ordinary = False
    informed_by = "a second reading, in these rows or in external="

    @classmethod
    def serves(cls, part: Part) -> bool:
        return isinstance(part, AdditivePart) and any(map(is_censored, part.readings))

    @property
    def subject(self) -> str:
        return "A censored reading"

    def _as_classical(self) -> Classical:
        own = "common", "guess", "share"
        return Classical(**{k: v for k, v in vars(self).items() if k not in own})

    def in_role(self, of_outcome: bool) -> Reader:
        """Leave an outcome's limits to the kind of outcome."""
        limited = any(isinstance(r, CensoredVariable) for r in self.readings)
        if of_outcome or not limited:
            return self._as_classical()
        part = self.part
        plain = part.kind == "classical" and not part.bias and part.slope.label == "1"
        even = not self.size_columns and self.name not in part.error.size.variables
        normal = self.distribution.closed_under_averaging and not self.tied
        stated = part.error.kind in ("sd", "var") and not self.validation
        if not (plain and even and normal and stated) or part.scale == "boxcox":
            raise part.source.error(
                f"A censored reading is {self.name} + N(0, s), with one sd for all "
                "rows, written without columns: it takes no bias, slope, reliability=, "
                "boxcox or validation=."
            )
        return self

    def _bounds(self, table: Table, values: Array) -> tuple[Array, Array, Array]:
        """Return each reading's side, and each row's lower and upper limit or NaN."""
        side, visits = np.zeros(values.shape), Visits.of(table)
        lower, upper = np.full((2, len(visits.table)), np.nan)
        for k, reading in enumerate(self.readings):
            rows, part = visits.table.present(reading.columns)
            if isinstance(reading, CensoredVariable) and len(rows):
                own = reading.bounds(part)
                side[k, rows] = own.side
                of = np.where(own.side != 0, own.side, reading.stated_side or -1)
                lower[rows] = np.fmax(lower[rows], np.where(of < 0, own.limit, np.nan))
                upper[rows] = np.fmin(upper[rows], np.where(of > 0, own.limit, np.nan))
        return side, visits.largest(lower), -visits.largest(-upper)

    def learn(self, tables: list[Table]) -> Self:
        table, visits = tables[0], Visits.of(tables[0])
        learnt = super().learn(tables)
        values = self.values(table)
        side, lower, upper = self._bounds(table, values)
        present = np.isfinite(values)
        require_some_detected(side[present], self.label)
        common = [-np.inf, np.inf]
        ends = (lower, np.nanmax), (upper, np.nanmin)
        for k, (limit, innermost) in enumerate(ends):
            if np.isnan(limit).any() and np.isfinite(limit).any():
                common[k] = float(innermost(limit))
            elif learnt.variance and len(np.unique(limit)) > _MOST_LIMITS:
                raise self.part.source.error(
                    f"A noisy reading may have up to {_MOST_LIMITS} distinct limits. "
                    "Raise each to one of a few, and mark the readings beyond them."
                )
        beyond = side != 0
        if learnt.variance:
            lower, upper = np.fmax(lower, common[0]), np.fmin(upper, common[1])
        beyond |= (values < visits.beside(lower)) | (values > visits.beside(upper))
        learnt = replace(
            learnt,
            common=(common[0], common[1]),
            guess=censored_normal(values[present], side[present]),
            share=float(np.mean(beyond[present])),
        )
        censored = (r for r in self.readings if isinstance(r, CensoredVariable))
        current = any(reading.version > 3 for reading in censored)
        for cause in learnt.costly_limits(table) if current else ():
            # With so little left the fit is refused anyway, and for a false cause.
            spread = learnt.read(table, values, None).readings.mean.var()
            stated = learnt.variance if not learnt.unknowns else 0.0
            pairs = np.count_nonzero(visits.total(present & ~beyond) > 1)
            alone = learnt.is_replicated and len(tables) == 1
            most = max(len(values), visits.count(values).max())
            if spread <= stated / most or (learnt.unknowns and alone and pairs < 10):
                raise InputError(cause)
        return learnt

    def doubts(self, table: Table, covariates: Table) -> Iterator[str]:
        yield from super().doubts(table, covariates)
        yield from self.costly_limits(table)
        values = self.values(table)
        seen = np.isfinite(values) & (self._bounds(table, values)[0] == 0)
        detected = Visits.of(table).total(seen) > 0
        for name, members in classes_of(covariates) if self.variance else ():
            expected = members.sum() * detected.mean()
            if expected > _EXPECTED and not detected[members].any():
                yield (
                    f"{self.label} is detected in none of the {members.sum():,} "
                    f"{name}, so nothing shows their {self.name}, and their "
                    "coefficient may be far off. Leave them out with subset=."
                )
                return

    def costly_limits(self, table: Table) -> Iterator[str]:
        """Name the few rows whose limit, taken for all, hides many readings."""
        values = self.values(table)
        side, *limits = self._bounds(table, values)
        for sign, limit, common in zip((1, -1), limits, self.common):
            known = np.sort(sign * limit[np.isfinite(limit)])[::-1]
            if not (self.variance and np.isfinite(common) and len(known)):
                continue
            few = max(_FEW_ROWS, len(table) // 100)
            usual = known[min(few, len(known) // 2)]
            seen, rows = sign * values[side == 0], sign * limit > usual
            hidden = np.count_nonzero((seen >= usual) & (seen < sign * common))
            if hidden > max(_COSTLY * np.isfinite(values).sum(), 10 * rows.sum()):
                word, flag = ("high", "left") if sign > 0 else ("low", "right")
                yield (
                    f"The {word} limit of {self.label} in {table.rows(rows)} is taken "
                    "for all rows, since a detected cell does not tell its own. That "
                    f"censors {hidden:,} more readings. Drop such rows, or give each "
                    f"row's limit with censored(v, {flag}=flag, limit=column)."
                )

    def read(self, table: Table, values: Array, relative_sd: float | None) -> Any:
        side, lower, upper = self._bounds(table, values)
        lower = np.nan_to_num(lower, nan=-np.inf, neginf=-np.inf)
        upper = np.nan_to_num(upper, nan=np.inf, posinf=np.inf)
        if self.variance:
            # The score must know what a row could have shown. Moving a limit inward
            # loses a little, and biases nothing.
            lower = np.fmax(lower, self.common[0])
            upper = np.fmin(upper, self.common[1])
        visits = Visits.of(table)
        low, high = visits.beside(lower), visits.beside(upper)
        below, above = (side < 0) | (values < low), (side > 0) | (values > high)
        seen = np.where(below | above, np.nan, values)
        count, detected = visits.count(values), visits.count(seen)
        mean, sd = self.guess
        likely = np.where(below, mean - sd * tail_mean((mean - low) / sd), seen)
        likely = np.where(above, mean + sd * tail_mean((high - mean) / sd), likely)
        first, second = visits.first_two(seen)
        middle = (first + second) / 2
        detail = [
            *(lower, upper, count, visits.total(below), visits.total(above)),
            visits.total(seen) / np.maximum(detected, 1),
            np.nan_to_num(np.sqrt(2) * np.minimum(middle - lower, upper - middle)),
        ]
        readings = replace(
            Readings.plain(visits.total(likely) / count, np.nan, np.transpose(detail)),
            count=count,
            contrast=(first - second) / np.sqrt(2),
        )
        kind = Limited if self.variance else ExactIfDetected
        return kind(name=self.name, readings=readings, guess=self.guess)

    def facts(self, source: str, size: float, reliability: float) -> list[Fact]:
        facts = super().facts(source, size, reliability)
        facts = [fact for fact in facts if not fact[0].startswith("Reliability")]
        facts.append(("Censored readings", f"{self.share:.1%}"))
        limits = [f"{limit:.4g}" for limit in self.common if np.isfinite(limit)]
        if limits and self.variance:
            facts.append(("Limit taken for all rows", ", ".join(limits)))
        return facts
