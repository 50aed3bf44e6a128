"""Readings that are the true value plus an error: classical measurement error."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from meerr._arrays import Array, average, by_row
from meerr.core.measurement import Measurement
from meerr.core.offers import Offer
from meerr.core.parameters import Layout
from meerr.core.stage import Stage
from meerr.distributions.boxcox import boxcox_by_power
from meerr.errors import FitError


@dataclass(frozen=True, kw_only=True)
class Additive(Measurement):
    """``W = bias_columns @ bias + slope * X + U``.

    One reading's error has the sd ``sqrt(error) * relative_sd``.
    """

    @property
    def offers(self) -> frozenset[Offer]:
        normal = self.distribution.closed_under_averaging
        own = {Offer.NOISE, Offer.UNBIASED} if normal else set()
        return frozenset({Offer.DENSITY, Offer.VARIANCE, *own})

    @property
    def description(self) -> str:
        return f"a {self.distribution.name} error"

    def variance(self, layout: Layout, theta: Array) -> float:
        variance = layout.value(theta, self.block("error"))
        return variance * layout.value(theta, "sigma") if self.tied else variance

    def _power_change(self, layout: Layout, theta: Array) -> float:
        if self.power is None:
            return 0.0
        return layout.value(theta, self.block("power")) - self.power

    def _line(self, layout: Layout, theta: Array) -> tuple[Array | float, float]:
        """Return the offset and the slope that act before any noise."""
        offset: Array | float = 0.0
        if self.readings.bias_columns.shape[1]:
            offset = self.readings.bias_columns @ layout.get(theta, self.block("bias"))
        if change := self._power_change(layout, theta):
            offset = offset - change * self.readings.by_power[:, 0]
        return offset, layout.value(theta, self.block("slope"))

    def _on_scale_of_x(
        self, sd: Array, offset: Array | float, slope: float
    ) -> tuple[Array, Array]:
        """Return the measurement and its error's sd, given one reading's."""
        readings = self.readings
        of_mean = sd / (abs(slope) * np.sqrt(readings.count))
        return (readings.mean - offset) / slope, of_mean

    def _reading_of(self, w: Array, offset: Array | float, slope: float) -> Array:
        return w * slope + offset

    def locate(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        readings = self.readings
        sd = readings.relative_sd * np.sqrt(self.variance(layout, theta))
        if self.stated_sd is not None:
            sd = np.full(len(sd), self.stated_sd)
        w, sd = self._on_scale_of_x(sd, *self._line(layout, theta))
        exact = self.exact
        if exact.any():
            truth = readings.truth
            if self.power is not None:
                change = self._power_change(layout, theta)
                truth = truth + change * boxcox_by_power(truth, self.power, self.pivot)
            return np.where(exact, truth, w), np.where(exact, 0.0, sd)
        return w, sd

    def placed_at(self, w: Array, layout: Layout, theta: Array) -> Self:
        mean = self._reading_of(w, *self._line(layout, theta))
        return self.with_readings(mean=mean)

    def on_design_scale(self, x: Array, layout: Layout, theta: Array) -> Array:
        """Turn X under ``theta``'s Box-Cox power into X under the encoded power."""
        change = self._power_change(layout, theta)
        if not change or self.power is None:
            return x
        return x - change * boxcox_by_power(x, self.power, self.pivot)

    @property
    def _given_and_read(self) -> tuple[Array, Array]:
        """What the error is independent of, and what it is added to."""
        return self.readings.truth, self.readings.mean

    def level(self, layout: Layout, theta: Array) -> Array:
        """Return the best guess at what the error is independent of."""
        return self.locate(layout, theta)[0]

    def validation_residuals(self, layout: Layout, theta: Array) -> Array:
        """Return validated rows' errors, scaled to one reading's, else NaN."""
        readings = self.readings
        given, read = self._given_and_read
        bias = readings.bias_columns @ layout.get(theta, self.block("bias"))
        expected = bias + layout.value(theta, self.block("slope")) * given
        return np.asarray(np.sqrt(readings.count) * (read - expected))

    def estimate(self, stage: Stage) -> Array:
        spent = self._regress(stage)
        residuals = self.validation_residuals(stage.layout, stage.theta)
        self._estimate_size(stage, residuals, spent)
        return residuals

    def _estimate_size(self, stage: Stage, residuals: Array, spent: int) -> None:
        if stage.free(self.block("error"), self.block("power")).any():
            self._pool_variance(stage, residuals, spent)

    def _regress(self, stage: Stage) -> int:
        """Fit the bias and slope to validated rows, and return how many were fitted."""
        readings = self.readings
        blocks = self.block("bias"), self.block("slope")
        free = stage.free(*blocks)
        if not free.any():
            return 0
        rows = np.flatnonzero(readings.validated)
        given, _ = self._given_and_read
        design = np.column_stack([readings.bias_columns[rows], given[rows]])
        design = design[:, free[stage.layout.marks(*blocks)]]
        root = np.sqrt(stage.validated_weights[rows])
        design = by_row(root * np.sqrt(readings.count[rows]), design)
        size = np.linalg.norm(design, axis=0) + 1e-300
        columns = design / size
        count = columns.shape[1]
        if len(rows) < count + 2 or np.linalg.matrix_rank(columns) < count:
            raise FitError(
                f"The {len(rows)} validated rows cannot determine the {count} "
                "coefficients of the measurement model. Validate more, and more "
                "varied, rows, or fix some coefficients with known=."
            )
        residual = root * self.validation_residuals(stage.layout, stage.theta)[rows]
        solver = np.linalg.solve(columns.T @ columns, columns.T).T
        change = residual @ solver
        shares = np.zeros((len(stage.weights), count))
        shares[rows] = by_row(residual - columns @ change, solver / size)
        stage.set(free, stage.theta[free] + change / size, shares)
        return int(count)

    def _pool_variance(self, stage: Stage, residuals: Array, spent: int) -> None:
        """Pool the scatter between replicates with that about the true values."""
        readings = self.readings
        validated = readings.validated
        # A validated row stands for others like it, and a replicate for itself.
        inflation = validated * stage.validated_weights / stage.weights
        inflation /= inflation[validated].mean() if validated.any() else 1
        about_truth = inflation * np.where(validated, residuals, 0) ** 2
        squares = readings.within_ss + about_truth
        df = readings.count - 1 + inflation * (1 - spent / max(validated.sum(), 1))
        if df.sum() < 2:
            raise FitError(
                "Fewer than two rows have a replicate or a validated value, too few "
                "to estimate the error's sd. Give its value with known=."
            )
        total = stage.weights @ df
        variance = stage.weights @ squares / total
        shares = stage.weights * (squares - variance * df) / total
        if (power := stage.free(self.block("power"))).any():
            by_power = stage.weights @ readings.by_power[:, 1] / total
            self._fit_power(stage, power)
            (position,) = np.flatnonzero(power)
            shares = shares + by_power * stage.share_of(int(position))
        stage.set_if_free(self.block("error"), variance, shares)

    def _fit_power(self, stage: Stage, free: Array) -> None:
        """Linearise `power_equation` about the power that the encoding found."""
        readings = self.readings
        df = readings.count - 1
        step = 1e-5
        moved_mean, moved_ss = step * readings.by_power.T
        terms = power_equation(readings.mean, readings.within_ss, df, stage.weights)
        moved = power_equation(
            readings.mean + moved_mean, readings.within_ss + moved_ss, df, stage.weights
        )
        slope = (moved - terms).sum() / step
        stage.set(free, stage.theta[free], -terms / slope)


def power_equation(mean: Array, within_ss: Array, df: Array, weights: Array) -> Array:
    """Return terms that sum to 0 when the replicates' scatter is level in their mean.

    That is the criterion of Eckert, Carroll and Wang, *Transformations to additivity
    in measurement error models*. Both factors are standardised, so that a power
    cannot meet it by shrinking them.
    """
    centered = mean - average(mean, weights * df)
    level = centered / np.sqrt(average(centered**2, weights * df))
    variance = (weights @ within_ss) / (weights @ df)
    return np.asarray(weights * (within_ss / variance - df) * np.tanh(level / 2))
