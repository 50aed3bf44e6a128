"""The measurement model: readings of each latent variable, and their errors."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np

from meerr._arrays import Array, take_rows
from meerr.core.parameters import Layout
from meerr.distributions.boxcox import boxcox_by_power
from meerr.distributions.error import ErrorDistribution

BlockKind = Literal["bias", "slope", "error", "sd_constants", "power"]
# For each measured variable, the sd of one reading in new rows, if it is stated.
StatedSds = tuple[float | None, ...]


@dataclass(frozen=True)
class Readings:
    """What each row's readings of one variable amount to."""

    mean: Array  # (n,)
    count: Array  # (n,), readings present
    within_ss: Array  # (n,), sum of squares about the row's mean
    contrast: Array  # (n,), the first two readings' difference over sqrt(2), or NaN
    relative_sd: Array  # (n,), an sd column, or ones
    bias_columns: Array  # (n, k)
    truth: Array  # (n,), NaN unless the row is validated
    by_power: Array  # (n, 2) or (n, 0): mean's and within_ss's slopes in the power

    def take(self, index: Array) -> "Readings":
        """Select rows."""
        columns = (getattr(self, field.name) for field in fields(self))
        return Readings(*(take_rows(column, index) for column in columns))

    def followed_by(self, other: "Readings") -> "Readings":
        """Stack another study's rows under these."""
        names = [field.name for field in fields(self)]
        pairs = ([getattr(self, name), getattr(other, name)] for name in names)
        return Readings(*map(np.concatenate, pairs))

    @property
    def validated(self) -> Array:
        """Marks the rows whose true value is known."""
        return np.asarray(~np.isnan(self.truth))

    @property
    def repeats(self) -> bool:
        """Whether replicates or validated rows reveal the error's variance."""
        return bool((self.count > 1).any() or self.validated.any())


@dataclass(frozen=True)
class Measured:
    """One variable, measured as ``W = bias_columns @ bias + slope * X + U``.

    Under Berkson error, W and X change places. One reading's error has the sd
    ``sqrt(error) * relative_sd``, or else ``sd_function(x, sd_constants)``.
    """

    name: str
    readings: Readings
    distribution: ErrorDistribution
    support: tuple[float, float] = (-np.inf, np.inf)  # where X is taken to lie
    berkson: bool = False
    tied: bool = False  # whether ``error`` counts multiples of the outcome's variance
    sd_function: Callable[[Array, Array], Array] | None = None
    power: float | None = None  # an estimated Box-Cox power, as the readings have it
    stated_sd: float | Array | None = None  # of one reading, overriding the model's

    def block(self, kind: BlockKind) -> str:
        """Return the name of one of this variable's parameter blocks."""
        return f"{kind}:{self.name}"

    def take(self, index: Array) -> "Measured":
        """Select rows."""
        return replace(self, readings=self.readings.take(index))

    def variance(self, layout: Layout, theta: Array) -> float:
        """Return the error variance of a reading whose ``relative_sd`` is 1."""
        variance = layout.value(theta, self.block("error"))
        return variance * layout.value(theta, "sigma") if self.tied else variance

    def _power_change(self, layout: Layout, theta: Array) -> float:
        if self.power is None:
            return 0.0
        return layout.value(theta, self.block("power")) - self.power

    def _offset(self, layout: Layout, theta: Array) -> Array | float:
        """Return what is added to X, or under Berkson error to W, before any noise."""
        offset: Array | float = 0.0
        if self.readings.bias_columns.shape[1]:
            offset = self.readings.bias_columns @ layout.get(theta, self.block("bias"))
        if change := self._power_change(layout, theta):
            offset = offset - change * self.readings.by_power[:, 0]
        return offset

    def locate(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        """Return each row's measurement on the scale of X, and the sd of its error."""
        readings = self.readings
        slope = layout.value(theta, self.block("slope"))
        offset = self._offset(layout, theta)
        sd = readings.relative_sd * np.sqrt(self.variance(layout, theta))
        if self.stated_sd is not None:
            sd = np.full(len(sd), self.stated_sd)
        if self.berkson:
            w = offset + slope * readings.mean
        else:
            w = (readings.mean - offset) / slope
            sd /= abs(slope) * np.sqrt(readings.count)
        exact = readings.validated
        if exact.any():
            truth = readings.truth
            if self.power is not None:
                change = self._power_change(layout, theta)
                truth = truth + change * boxcox_by_power(truth, self.power)
            return np.where(exact, truth, w), np.where(exact, 0.0, sd)
        return w, sd

    def placed_at(self, w: Array, layout: Layout, theta: Array) -> "Measured":
        """Return the rows with the readings that `locate` would turn into ``w``."""
        slope = layout.value(theta, self.block("slope"))
        offset = self._offset(layout, theta)
        mean = (w - offset) / slope if self.berkson else w * slope + offset
        return replace(self, readings=replace(self.readings, mean=mean))

    def local_sd(self, layout: Layout, theta: Array) -> Array:
        """Return the sd of each row's error, were its true value its measurement."""
        w, sd = self.locate(layout, theta)
        profile = self.sd_profile(layout, theta)
        return sd if profile is None else sd * profile(w)

    def noisier(self, factor: float) -> "Measured":
        """Return the rows with their error sds taken to be so many times as large."""
        relative_sd = self.readings.relative_sd * factor
        return replace(self, readings=replace(self.readings, relative_sd=relative_sd))

    def with_sd(self, sd: Array, layout: Layout, theta: Array) -> "Measured":
        """Return the rows with the errors that `locate` would give as ``sd``."""
        slope = abs(layout.value(theta, self.block("slope")))
        return replace(self, stated_sd=sd * slope * np.sqrt(self.readings.count))

    def sd_profile(
        self, layout: Layout, theta: Array
    ) -> Callable[[Array], Array] | None:
        """Return the factor by which the error's sd changes with X, if it does."""
        function = self.sd_function
        if function is None or self.stated_sd is not None:
            return None
        constants = layout.get(theta, self.block("sd_constants"))
        typical = np.sqrt(self.variance(layout, theta))
        return lambda x: function(np.clip(x, *self.support), constants) / typical

    def on_design_scale(self, x: Array, layout: Layout, theta: Array) -> Array:
        """Turn X under ``theta``'s Box-Cox power into X under the encoded power."""
        change = self._power_change(layout, theta)
        if not change or self.power is None:
            return x
        return x - change * boxcox_by_power(x, self.power)


@dataclass(frozen=True)
class Pair:
    """Two measured variables whose errors correlate when they are read together."""

    first: int
    second: int
    block: str
    relative: Array  # (n,), a column of correlations, or ones
    overlap: Array  # (n,), readings taken together over the counts' geometric mean
    # (n, 3), of those readings about their means: each one's squares, then products
    products: Array

    def take(self, index: Array) -> "Pair":
        """Select rows."""
        return replace(
            self,
            relative=self.relative[index],
            overlap=self.overlap[index],
            products=self.products[index],
        )


@dataclass(frozen=True)
class MeasurementModel:
    """The latent covariates, then the outcome if that is measured with error too."""

    variables: tuple[Measured, ...]
    pairs: tuple[Pair, ...] = ()
    of_outcome: bool = False
    external: "MeasurementModel | None" = None  # the rows of a separate study

    @property
    def latents(self) -> tuple[Measured, ...]:
        """The latent covariates."""
        return self.variables[:-1] if self.of_outcome else self.variables

    @property
    def first(self) -> Measured:
        """The first latent covariate, which is usually the only one."""
        return self.variables[0]

    def take(self, index: Array) -> "MeasurementModel":
        """Select rows."""
        return replace(
            self,
            variables=tuple(variable.take(index) for variable in self.variables),
            pairs=tuple(pair.take(index) for pair in self.pairs),
        )

    def each(self, change: Callable[[int, Measured], Measured]) -> "MeasurementModel":
        """Return the model with ``change(position, variable)`` for each variable."""
        changed = (change(k, variable) for k, variable in enumerate(self.variables))
        return replace(self, variables=tuple(changed))

    def unvalidated(self) -> "MeasurementModel":
        """Return the rows as they would be had none been validated."""

        def blank(_: int, variable: Measured) -> Measured:
            truth = np.broadcast_to(np.nan, variable.readings.truth.shape)
            return replace(variable, readings=replace(variable.readings, truth=truth))

        return self.each(blank)

    def restated(self, sds: StatedSds | None, count: int | None) -> "MeasurementModel":
        """Return the rows as read by other devices, or another number of times."""

        def restate(k: int, variable: Measured) -> Measured:
            if sds is not None and sds[k] is not None:
                variable = replace(variable, stated_sd=sds[k])
            if count is None or k:
                return variable
            counts = np.full(len(variable.readings.count), count)
            return replace(variable, readings=replace(variable.readings, count=counts))

        return self.each(restate)

    def outcome_noise(self, layout: Layout, theta: Array) -> Array | float:
        """Return the variance that measurement adds to each row's outcome."""
        if not self.of_outcome:
            return 0.0
        return self.variables[-1].locate(layout, theta)[1] ** 2

    def measure(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        """Return all measurements (n, d), and their errors' covariance.

        The covariance is (n, d, d), or (1, d, d) if it is the same in every row.
        """
        located = [variable.locate(layout, theta) for variable in self.variables]
        sds = [sd for _, sd in located]
        shares = [pair.relative * pair.overlap for pair in self.pairs]
        same = all((column == column[:1]).all() for column in (*sds, *shares))
        rows = slice(0, 1) if same else slice(None)
        sd = np.column_stack([column[rows] for column in sds])
        covariance = sd[:, :, None] * sd[:, None] * np.eye(len(sds))
        for pair, share in zip(self.pairs, shares):
            j, k = pair.first, pair.second
            slopes = [self.variables[i].block("slope") for i in (j, k)]
            sign = np.sign(np.prod([layout.value(theta, name) for name in slopes]))
            correlation = sign * layout.value(theta, pair.block) * share[rows]
            covariance[:, j, k] = correlation * sd[:, j] * sd[:, k]
            covariance[:, k, j] = covariance[:, j, k]
        return np.column_stack([w for w, _ in located]), covariance
