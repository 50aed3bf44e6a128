"""A normal error whose sd depends on the true value, as in ``N(0, 0.15*X)``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import numpy as np

from meerr._arrays import Array
from meerr.core.measurement import Measurement
from meerr.core.offers import Offer
from meerr.core.parameters import Block, Layout, Role
from meerr.core.stage import Stage
from meerr.data.table import Table
from meerr.errors import listing
from meerr.formula.measurement import AdditivePart, Part
from meerr.measurement.additive import Additive
from meerr.measurement.classical import Classical
from meerr.measurement.sd_constants import SdFunction, estimate_sd_constants

_LEAST_SD = 0.02  # against its value at the median


@dataclass(frozen=True, kw_only=True)
class Varying(Additive):
    """One reading's error has the sd ``function(x, sd_constants)``."""

    function: SdFunction
    refuse: Callable[[str], Exception]  # makes an error that points at the formula

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.DENSITY, Offer.UNBIASED})

    @property
    def description(self) -> str:
        return "an sd that depends on the true value"

    def _constants(self, layout: Layout, theta: Array) -> Array:
        return layout.get(theta, self.block("sd_constants"))

    def sd_profile(
        self, layout: Layout, theta: Array
    ) -> Callable[[Array], Array] | None:
        if self.stated_sd is not None:
            return None
        constants = self._constants(layout, theta)
        typical = np.sqrt(self.variance(layout, theta))
        return lambda x: self.function(np.clip(x, *self.support), constants) / typical

    def _estimate_size(self, stage: Stage, residuals: Array, spent: int) -> None:
        free = stage.free(self.block("sd_constants"))
        # The constants need a support, so until X has one the sd counts as constant.
        if free.any() and np.isfinite(self.support).all():
            found = estimate_sd_constants(
                self,
                self.function,
                stage.layout,
                stage.theta,
                np.where(
                    self.readings.validated, stage.validated_weights, stage.weights
                ),
            )
            stage.set(free, *found)
            return
        stage.set(free, stage.theta[free], np.zeros((len(residuals), free.sum())))
        super()._estimate_size(stage, residuals, spent)

    def settled(self, layout: Layout, theta: Array) -> tuple[Layout, Array]:
        """Take the function's typical value as the sd, and its constants as starts."""
        constants = self._constants(layout, theta)
        w = np.clip(self.locate(layout, theta)[0], *self.support)
        typical = np.mean(self.function(w, constants) ** 2, keepdims=True)
        error = replace(layout[self.block("error")], values=typical)
        layout = layout.with_block(error)
        if len(constants):
            step = 1e-5 * np.maximum(np.abs(constants), 1e-3)
            own = layout[self.block("sd_constants")]
            layout = layout.with_block(replace(own, values=constants, step=step))
        return layout, layout.put(theta, error.name, typical)

    def extent(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        w, sd = self.locate(layout, theta)
        middle = np.median(w)
        if not self.holds(np.array([middle, middle + 1e-9]), layout):
            raise self.refuse(
                f"This sd is not above 0 at a typical measurement, {middle:.4g}. "
                "For an X of either sign use a form such as exp(a + b*X) or sqrt(a^2 "
                "+ (b*X)^2)."
            )
        if len(constants := self._constants(layout, layout.start)):
            return w, sd
        sd = np.abs(self.function(w, constants)) / np.sqrt(self.readings.count)
        return w, np.full(len(w), np.nanmedian(sd))

    def holds(self, x: Array, layout: Layout) -> bool:
        # Unknown constants are tried at 1, which shows where an sd must vanish.
        constants = self._constants(layout, layout.start)
        typical, *sizes = self.function(x, constants)
        return bool(np.min(sizes) > (0 if len(constants) else _LEAST_SD * typical))


def depends_on_truth(part: Part) -> bool:
    """Whether the part's error has an sd that is a function of the latent variable."""
    if not isinstance(part, AdditivePart):
        return False
    return part.error.kind == "cv" or part.latent in part.error.size.variables


def refuse_varying_sd(part: AdditivePart) -> NoReturn:
    """Refuse such an sd for any other error than a classical normal one."""
    raise part.error.source.error(
        f"An sd that depends on {part.latent} needs a classical normal error, as in W "
        f"~ {part.latent} + N(0, 0.15*{part.latent})."
    )


@dataclass(frozen=True, kw_only=True)
class VaryingSd(Classical):
    """Reads measurements whose error's sd is such a function."""

    ordinary = False

    @classmethod
    def serves(cls, part: Part) -> bool:
        return super().serves(part) and depends_on_truth(part)

    @property
    def subject(self) -> str:
        return f"An sd that depends on {self.name}"

    def _check_size(self) -> None:
        error = self.part.error
        normal = self.distribution.closed_under_averaging
        if not normal or error.kind == "reliability" or "sigma" in self.size.unknowns:
            refuse_varying_sd(self.part)
        if self.size_columns:
            raise error.source.error(
                f"An sd can depend on {self.name} or on the column "
                f"{listing(self.size_columns)}, but not on both."
            )
        if error.kind == "cv" and self.part.scale is not None:
            raise error.source.error(
                "cv= is for a reading on its own scale. Use sd= here."
            )

    def _learn_size(self, table: Table) -> Self:
        return self._with_rough_size()

    def _function(self, t: Array, constants: Array) -> Array:
        x, kind = self.scale.to_latent(t), self.part.error.kind
        supplied = {self.name: x, **dict(zip(self.size.unknowns, constants))}
        variable = self.size.variable
        size = variable.as_floats(variable.raw(Table.empty(), supplied))
        return np.sqrt(size) if kind == "var" else size * x if kind == "cv" else size

    def read(self, table: Table, values: Array, relative_sd: float | None) -> Varying:
        fields = self._fields(table, values, relative_sd)
        refuse = self.part.error.source.error
        return Varying(**fields, function=self._function, refuse=refuse)

    def _size_blocks(self, own: Measurement, estimated: Role) -> list[Block]:
        blocks = super()._size_blocks(own, "fixed")
        if names := tuple(self.size.unknowns):
            roles = (estimated,) * len(names)
            starts = np.ones(len(names))
            blocks.append(Block(own.block("sd_constants"), names, starts, roles))
        return blocks
