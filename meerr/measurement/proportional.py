"""Two methods whose errors are both in proportion to the true value.

This is Deming's line with a constant coefficient of variation:
``Y ~ X | a ~ X + N(0, c*X) | b ~ Y + N(0, c*Y)``.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from meerr._arrays import Array
from meerr.core.measurement import Measurement
from meerr.core.offers import Offer
from meerr.core.parameters import Block, Role
from meerr.data.table import Table
from meerr.data.visits import Visits
from meerr.distributions.family import Family
from meerr.errors import InputError
from meerr.formula.specification import Specification
from meerr.measurement.additive import Additive
from meerr.measurement.base import Fact, Reader
from meerr.measurement.classical import Classical
from meerr.measurement.varying_sd import depends_on_truth
from meerr.numerics.text import number

_EXAMPLE = "Y ~ X | a ~ X + N(0, c*X) | b ~ Y + N(0, c*Y)"
_START = 1e-6  # for the square of c; so small, it cannot exceed the readings' spread


@dataclass(frozen=True, kw_only=True)
class InProportion(Additive):
    """Its ``relative_sd`` is in proportion to the reading, which stands in for X."""

    owner: str  # the variable whose block holds the coefficient of variation

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.DENSITY, Offer.PROPORTION})

    @property
    def description(self) -> str:
        return "a constant coefficient of variation"

    def block(self, kind: str) -> str:
        return f"{kind}:{self.owner if kind == 'error' else self.name}"


def are_proportional(spec: Specification) -> bool:
    """Whether a lone covariate's error and the outcome's both follow the truth."""
    both = len(spec.latents) == 1 and spec.outcome.measurement is not None
    return both and all(map(depends_on_truth, spec.measurements))


@dataclass(frozen=True, kw_only=True)
class Proportional(Classical):
    """Reads one of the two methods."""

    partner: str = ""  # for the outcome, the covariate whose unknown it shares
    factor: float = np.nan  # the coefficient of variation, over any unknown

    @property
    def unknowns(self) -> list[str]:
        return [] if self.partner else super().unknowns

    @property
    def subject(self) -> str:
        return f"An sd that depends on {self.name}"

    def _sds_at(self, x: Array, constant: float) -> Array:
        variable, kind = self.size.variable, self.part.error.kind
        supplied = {self.name: x, **dict.fromkeys(self.size.unknowns, constant)}
        size = variable.as_floats(variable.raw(Table.empty(), supplied))
        return np.sqrt(size) if kind == "var" else size * x if kind == "cv" else size

    def _check_size(self) -> None:
        part, x = self.part, np.array([1.0, 3.0, 70.0])
        plain = not (part.bias or part.scale or self.validation or self.size_columns)
        plain &= part.slope.label == "1" and self.distribution.closed_under_averaging
        plain &= len(self.size.unknowns) < 2 and not self.tied
        if plain and part.error.kind != "reliability":
            unit = self._sds_at(x, 1.0)
            doubled = 2 * unit if self.size.unknowns else unit
            even = np.allclose(unit, unit[0] * x) and unit[0] > 0
            if even and np.allclose(self._sds_at(x, 2.0), doubled):
                return
        raise part.source.error(
            "Beside a latent outcome, an sd may depend on the true value only as in "
            f"{_EXAMPLE}, with no bias, transform or validation. Write it so, or give "
            "each row's sd in a column."
        )

    def beside(self, other: "Proportional", known_sigma: float | None) -> Self:
        """Return the outcome's reader, sharing the covariate's unknown."""
        if self.size.unknowns != other.size.unknowns:
            raise self.part.error.source.error(
                "The scatter about the line gives only one coefficient of variation. "
                f"Give both one name, as in {_EXAMPLE}, or state both. A known ratio "
                "is written N(0, 2*c*Y). With replicates, fit their logs, each "
                "method with an sd of its own."
            )
        if self.size.unknowns and known_sigma != 0:
            raise self.part.error.source.error(
                f"{self.size.unknown} is estimated from the scatter about the line, so "
                "there can be no other. Pass known={'sigma': 0}, or state its value."
            )
        return replace(self, partner=other.name if self.size.unknowns else "")

    def check_company(
        self, others: list[Reader], family: Family, dispersed: bool
    ) -> None:
        """Accept the other method, which `are_proportional` has looked at."""

    def _learn_size(self, table: Table) -> Self:
        factor = float(self._sds_at(np.ones(1), 1.0)[0])
        return replace(
            self, factor=factor, variance=_START if self.size.unknown else 1.0
        )

    def read(self, table: Table, values: Array, relative_sd: float | None) -> Additive:
        fields, visits = self._fields(table, values, relative_sd), Visits.of(table)
        unread = set(self.reading_columns).isdisjoint(visits.table.columns)
        if relative_sd is None and not unread:  # new rows have no outcome
            if (bad := visits.total(values <= 0) > 0).any():
                raise InputError(
                    f"{self.label} is 0 or less in {table.rows(bad)}, which an error "
                    "in proportion to the true value rules out. Drop those rows, or "
                    "give each row's sd in a column."
                )
            own = fields["readings"]
            fields["readings"] = replace(own, relative_sd=self.factor * own.mean)
        return InProportion(**fields, owner=self.partner or self.name)

    def _check_estimable(self, seen: object, alone: bool) -> None:
        """Accept any rows, since the scatter about the line gives the unknown."""

    def _size_blocks(self, own: Measurement, estimated: Role) -> list[Block]:
        if self.partner:
            return []
        role: Role = "in_score" if self.size.unknown else "fixed"
        name, label = own.block("error"), self.size.label
        block = Block.single(name, label, self.variance, role, positive=True)
        return [replace(block, as_sd=True)]

    def facts(self, source: str, size: float, reliability: float) -> list[Fact]:
        facts = [("Measured by", self.label), ("Error sd", self.size.variable.label)]
        if not np.isfinite(size):
            return facts
        shown = ("Error sd (rms)", number(size)), ("Reliability", f"{reliability:.3f}")
        return [*facts, *shown]
