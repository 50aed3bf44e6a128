"""Berkson error, ``X ~ W + N(0, s)``: the truth scatters about an assigned value."""

from dataclasses import dataclass
from typing import Any

from meerr._arrays import Array
from meerr.core.offers import Offer
from meerr.core.parameters import Layout
from meerr.data.table import Table
from meerr.data.visits import Visits
from meerr.errors import InputError
from meerr.measurement.additive import Additive
from meerr.measurement.base import Fact
from meerr.measurement.classical import Classical
from meerr.measurement.varying_sd import depends_on_truth, refuse_varying_sd


@dataclass(frozen=True, kw_only=True)
class Assigned(Additive):
    """``X = bias_columns @ bias + slope * W + U``."""

    conditional = True
    margin = 6.0  # X really lies this far beyond the assigned values

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.DENSITY, Offer.VARIANCE})

    @property
    def description(self) -> str:
        return "Berkson error"

    def _on_scale_of_x(
        self, sd: Array, offset: Array | float, slope: float
    ) -> tuple[Array, Array]:
        return offset + slope * self.readings.mean, sd

    def _reading_of(self, w: Array, offset: Array | float, slope: float) -> Array:
        return (w - offset) / slope

    @property
    def _given_and_read(self) -> tuple[Array, Array]:
        return self.readings.mean, self.readings.truth

    def level(self, layout: Layout, theta: Array) -> Array:
        return self.readings.mean

    def reliability(self, spread: float, noise: float) -> float:
        return spread / (spread + noise)


@dataclass(frozen=True, kw_only=True)
class Berkson(Classical):
    """Reads assigned values."""

    spelling = "Berkson"
    kind = Assigned
    ordinary = False

    @property
    def subject(self) -> str:
        return "Berkson error"

    @property
    def noisy_columns(self) -> set[str]:
        return set()  # an assigned value has no error of its own

    def _check_size(self) -> None:
        if depends_on_truth(self.part):
            refuse_varying_sd(self.part)
        super()._check_size()

    def read(self, table: Table, values: Array, relative_sd: float | None) -> Additive:
        if table.visits is not None and Visits.of(table).count(values).max() > 1:
            raise InputError(
                f"With subject=, {self.label} is assigned once to each subject, but it "
                "differs between the rows of one. If each row has its own true value, "
                "use cluster= in place of subject=."
            )
        return super().read(table, values, relative_sd)

    def error_share(self, reliability: Any) -> Any:
        # It is X that has the greater variance.
        return (1 - reliability) / (reliability + 1e-300)

    def facts(self, source: str, size: float, reliability: float) -> list[Fact]:
        _, (label, name), *rest = super().facts(source, size, reliability)
        return [("Assigned as", self.label), (label, f"{name}, Berkson"), *rest]
