"""One measurement part on the rows: its readings and its parameters."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array
from meerr.core.measurement import BlockKind, Measured, Readings
from meerr.core.parameters import STEP, Block, Role
from meerr.distributions.boxcox import boxcox_by_power
from meerr.encoding.device import Device, Term
from meerr.encoding.table import Table
from meerr.errors import InputError

_START_SHARE = 0.2  # of a reading's variance, for an error that is yet to be estimated
_RULES = {
    "sd": "It is a standard deviation, so it must be 0 or more",
    "var": "It is a variance, the square of an sd, so it must be 0 or more",
    "reliability": "It must be above 0 and at most 1",
}


@dataclass(frozen=True)
class MeasurementEncoding:
    """Reads one variable's measurements in any rows, as it did in training."""

    device: Device
    spread: float  # the variance of one reading
    slope_factor: float  # what multiplies the slope's unknown
    per_row: bool  # whether the error's sd comes from a column
    variance: float  # of the error, or its start; a multiple of sigma's, if tied

    @classmethod
    def learn(cls, device: Device, table: Table) -> "MeasurementEncoding":
        """Fix transforms, and the values of the parameters that are given."""
        values = device.values(table, learn=True)
        spread = float(values[np.isfinite(values)].var(ddof=1))
        for term in (*device.bias, device.slope):
            if term.unknown and not _is_multiple(term, table):
                raise term.variable.expression.source.error(
                    f"{term.unknown} must multiply the rest of its term."
                )
        slope = float(device.slope.values(table))
        if not np.isfinite(slope) or slope == 0:
            raise InputError(f"The slope of {device.name} must be finite and not 0.")
        kind, size = device.part.error.kind, device.size
        if device.tied:
            if size.variable.columns or kind != "sd" or not _is_multiple(size, table):
                raise device.part.error.source.error(
                    "A known ratio of the two sds is written N(0, 0.5*sigma)."
                )
            variance = float(_sd(device, size.values(table), table, spread)) ** 2
            return cls(device, spread, slope, False, variance)
        if size.unknowns or device.depends_on_truth:
            return cls(device, spread, slope, False, _START_SHARE * spread)
        stated = size.variable.learn(table)
        if stated.ndim:
            return cls(device, spread, slope, True, 1.0)
        return cls(
            device, spread, slope, False, float(_sd(device, stated, table, spread)) ** 2
        )

    def read(
        self, table: Table, values: Array, relative_sd: float | None = None
    ) -> Measured:
        """Summarise `Device.values`. ``relative_sd`` stands in for an sd column."""
        device, n = self.device, len(table)
        bias = np.empty((n, len(device.bias)))
        for k, term in enumerate(device.bias):
            bias[:, k] = term.values(table)
            term.variable.require_finite(bias[:, k], table)
        relative = np.broadcast_to(1.0 if relative_sd is None else relative_sd, n)
        if self.per_row and relative_sd is None:
            relative = _sd(device, device.size.values(table), table, self.spread)
        count = np.isfinite(values).sum(axis=0)
        mean = np.nansum(values, axis=0) / count
        within_ss = np.nansum((values - mean) ** 2, axis=0)
        by_power = np.empty((n, 0))
        estimated = device.part.power_estimated
        if estimated:
            slopes = boxcox_by_power(values, device.scale.power)
            of_ss = 2 * np.nansum((values - mean) * slopes, axis=0)
            by_power = np.column_stack([np.nansum(slopes, axis=0) / count, of_ss])
        readings = Readings(
            mean=mean,
            count=count,
            within_ss=within_ss,
            contrast=_contrast(values),
            relative_sd=relative,
            bias_columns=bias,
            truth=self._truth(table),
            by_power=by_power,
        )
        return Measured(
            name=device.name,
            readings=readings,
            distribution=device.distribution,
            berkson=device.part.berkson,
            tied=device.tied,
            sd_function=device.sd_function(),
            power=device.scale.power if estimated else None,
        )

    def _truth(self, table: Table) -> Array:
        column, scale = self.device.validation, self.device.scale
        if column not in table.columns:
            return np.broadcast_to(np.nan, len(table))
        given = table.columns[column]
        if not isinstance(given, np.ndarray) or np.isnan(given).all():
            raise InputError(
                f"The validation column {column!r} must hold the true value as a "
                "number for some rows, and NaN for the rest."
            )
        truth = scale.to_measured(given)
        if (bad := np.isfinite(truth) != np.isfinite(given)).any():
            raise InputError(
                f"{scale.label} is undefined for {column!r} in {table.rows(bad)}. "
                "Correct those values or set them to NaN."
            )
        return truth

    def blocks(self, measured: Measured, repeats: bool) -> list[Block]:
        """Return the parameters. ``repeats`` says if a first stage can see them."""
        device, readings = self.device, measured.readings

        def role(unknown: object) -> Role:
            if not unknown:
                return "fixed"
            return "first_stage" if repeats else "in_score"

        def coefficients(
            kind: BlockKind, terms: list[Term], values: list[float], sizes: Array
        ) -> Block:
            return Block(
                name=measured.block(kind),
                labels=tuple(term.label for term in terms),
                values=np.array(values, float),
                roles=tuple(role(term.unknown) for term in terms),
                step=STEP * np.sqrt(self.spread) / (sizes + 1e-9),
            )

        starts = [0.0 if term.unknown else 1.0 for term in device.bias]
        largest = np.abs(readings.mean).max(keepdims=True) / abs(self.slope_factor)
        constants = device.size.unknowns if device.depends_on_truth else []
        free_error = device.size.unknown and not constants and not device.tied
        blocks = [
            coefficients(
                "bias", device.bias, starts, np.abs(readings.bias_columns).max(axis=0)
            ),
            coefficients("slope", [device.slope], [self.slope_factor], largest),
            Block.single(
                measured.block("error"),
                device.size.label,
                self.variance,
                role(free_error),
                positive=True,
            ),
        ]
        if constants:
            name, roles = measured.block("sd_constants"), (role(True),) * len(constants)
            blocks.append(Block(name, tuple(constants), np.ones(len(constants)), roles))
        if measured.power is not None:
            blocks.append(
                Block.single(
                    measured.block("power"), "boxcox", measured.power, "first_stage"
                )
            )
        return blocks


def _is_multiple(term: Term, table: Table) -> bool:
    return np.allclose(term.values(table, -2.0), -2 * term.values(table))


def _contrast(values: Array) -> Array:
    """Return the difference of each row's first two readings, with one reading's sd."""
    if len(values) == 1:
        return np.broadcast_to(np.nan, values.shape[1])
    first, second = np.take_along_axis(
        values, np.argsort(np.isnan(values), 0, "stable")[:2], 0
    )
    return np.asarray((first - second) / np.sqrt(2))


def _sd(device: Device, size: Array, table: Table, spread: float) -> Array:
    """Turn a stated size into an sd, refusing one that cannot be."""
    kind = device.part.error.kind
    bad = ~((size > 0) & (size <= 1)) if kind == "reliability" else ~(size >= 0)
    bad |= np.isinf(size)
    if bad.any():
        where = f" in {table.rows(bad)}" if size.ndim else ""
        raise InputError(
            f"The error's {kind}, {device.size.variable.label}, is "
            f"{size[bad][0]:g}{where}, and the measurement's own sd is "
            f"{np.sqrt(spread):.4g}. {_RULES[kind]}."
        )
    if kind == "reliability":
        # Under Berkson error it is X that has the greater variance.
        share = (1 - size) / size if device.part.berkson else 1 - size
        return np.asarray(np.sqrt(share * spread))
    return np.sqrt(size) if kind == "var" else size
