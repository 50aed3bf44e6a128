"""The measurement's parameters, from replicates and validated rows."""

from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, average, by_row
from meerr.core.influence import Influence
from meerr.core.instrumental import instrumental_variance
from meerr.core.measurement import Measured, MeasurementModel, Pair
from meerr.core.parameters import Layout
from meerr.core.problem import Problem
from meerr.core.sd_function import estimate_sd_constants
from meerr.errors import FitError


@dataclass(frozen=True)
class FirstStage:
    """``theta`` with the first stage's estimates, and the influence on them."""

    theta: Array
    influence: Influence  # a column for each first-stage parameter


def first_stage(problem: Problem) -> FirstStage:
    """Estimate the parameters whose role is ``first_stage``."""
    layout = problem.layout
    if not problem.instrumented:
        return estimate_measurement(problem.measurement, layout, problem.weights)
    found = instrumental_variance(problem)
    theta = layout.put(layout.start, problem.measured.block("error"), found.variance)
    return FirstStage(theta, Influence.of_rows(found.influence))


def estimate_measurement(
    measurement: MeasurementModel, layout: Layout, weights: Array
) -> FirstStage:
    """Pool the rows with those of any external study, and estimate."""
    n = len(weights)
    if not layout.first_stage.any():
        return FirstStage(layout.start, Influence.of_rows(np.empty((n, 0))))
    measurement = pooled(measurement)
    weights = pooled_weights(measurement, weights)
    stage = _Stage(layout, weights)
    residuals = [stage.measure(variable) for variable in measurement.variables]
    for pair in measurement.pairs:
        if layout.has_role(pair.block, "first_stage"):
            stage.correlate(pair, residuals[pair.first], residuals[pair.second])
    shares = stage.shares()
    return FirstStage(stage.theta, Influence(n * shares[:n], shares[n:]))


def pooled(measurement: MeasurementModel) -> MeasurementModel:
    """Return the rows, followed by those of any external study."""
    other = measurement.external
    if other is None:
        return measurement

    def stack(k: int, variable: Measured) -> Measured:
        readings = variable.readings.followed_by(other.variables[k].readings)
        return replace(variable, readings=readings)

    pairs = [
        replace(own, products=np.vstack([own.products, theirs.products]))
        for own, theirs in zip(measurement.pairs, other.pairs)
    ]
    return replace(measurement.each(stack), pairs=tuple(pairs), external=None)


def pooled_weights(measurement: MeasurementModel, weights: Array) -> Array:
    """Extend the weights to `pooled` rows: an external row has the average weight."""
    extra = len(measurement.first.readings.mean) - len(weights)
    return np.append(weights, np.ones(extra))


def validation_residuals(variable: Measured, layout: Layout, theta: Array) -> Array:
    """Return validated rows' errors, scaled to one reading's; NaN for other rows."""
    readings = variable.readings
    given, read = readings.truth, readings.mean
    if variable.berkson:
        given, read = read, given
    bias = readings.bias_columns @ layout.get(theta, variable.block("bias"))
    expected = bias + layout.value(theta, variable.block("slope")) * given
    return np.asarray(np.sqrt(readings.count) * (read - expected))


class _Stage:
    """Collects estimates, with each row's share in their error."""

    def __init__(self, layout: Layout, weights: Array) -> None:
        self.layout = layout
        self.weights = weights
        self.theta = layout.start
        self._shares: dict[int, Array] = {}

    def _set(self, mask: Array, values: Array | float, shares: Array) -> None:
        self.theta[mask] = values
        columns = shares.reshape(len(shares), -1).T
        self._shares.update(zip(np.flatnonzero(mask).tolist(), columns))

    def _free(self, *blocks: str) -> Array:
        return np.asarray(self.layout.marks(*blocks) & self.layout.first_stage)

    def shares(self) -> Array:
        """Return (rows, parameters), whose column sums are the estimates' errors."""
        return np.column_stack([self._shares[k] for k in sorted(self._shares)])

    def measure(self, variable: Measured) -> Array:
        """Estimate one variable's parameters, and return its validation residuals."""
        spent = self._regress(variable)
        residuals = validation_residuals(variable, self.layout, self.theta)
        if (free := self._free(variable.block("sd_constants"))).any():
            found = estimate_sd_constants(
                variable, self.layout, self.theta, self.weights
            )
            self._set(free, *found)
        elif self._free(variable.block("error"), variable.block("power")).any():
            self._pool_variance(variable, residuals, spent)
        return residuals

    def _regress(self, variable: Measured) -> int:
        """Fit the bias and slope to validated rows, and return how many were fitted."""
        readings = variable.readings
        blocks = variable.block("bias"), variable.block("slope")
        free = self._free(*blocks)
        if not free.any():
            return 0
        rows = np.flatnonzero(readings.validated)
        given = readings.mean if variable.berkson else readings.truth
        design = np.column_stack([readings.bias_columns[rows], given[rows]])
        design = design[:, free[self.layout.marks(*blocks)]]
        root = np.sqrt(self.weights[rows])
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
        residual = root * validation_residuals(variable, self.layout, self.theta)[rows]
        solver = np.linalg.solve(columns.T @ columns, columns.T).T
        change = residual @ solver
        shares = np.zeros((len(self.weights), count))
        shares[rows] = by_row(residual - columns @ change, solver / size)
        self._set(free, self.theta[free] + change / size, shares)
        return int(count)

    def _pool_variance(self, variable: Measured, residuals: Array, spent: int) -> None:
        """Pool the scatter between replicates with that about the true values."""
        readings = variable.readings
        validated = readings.validated
        squares = readings.within_ss + np.where(validated, residuals, 0) ** 2
        df = readings.count - 1 + validated * (1 - spent / max(validated.sum(), 1))
        if df.sum() < 2:
            raise FitError(
                "Fewer than two rows have a replicate or a validated value, too few "
                "to estimate the error's sd. Give its value with known=."
            )
        total = self.weights @ df
        variance = self.weights @ squares / total
        shares = self.weights * (squares - variance * df) / total
        if (power := self._free(variable.block("power"))).any():
            by_power = self.weights @ readings.by_power[:, 1] / total
            self._fit_power(variable, power)
            (position,) = np.flatnonzero(power)
            shares = shares + by_power * self._shares[int(position)]
        self._set_if_free(variable.block("error"), variance, shares)

    def _set_if_free(self, block: str, value: float, shares: Array) -> None:
        if (free := self._free(block)).any():
            self._set(free, value, shares)

    def _fit_power(self, variable: Measured, free: Array) -> None:
        """Linearise `power_equation` about the power that the encoding found."""
        readings = variable.readings
        df = readings.count - 1
        step = 1e-5
        moved_mean, moved_ss = step * readings.by_power.T
        terms = power_equation(readings.mean, readings.within_ss, df, self.weights)
        moved = power_equation(
            readings.mean + moved_mean, readings.within_ss + moved_ss, df, self.weights
        )
        slope = (moved - terms).sum() / step
        self._set(free, self.theta[free], -terms / slope)

    def correlate(self, pair: Pair, first: Array, second: Array) -> None:
        """Correlate paired replicates' deviations, and validated rows' errors."""
        both = np.isfinite(first + second)
        errors = np.column_stack([first**2, second**2, first * second])
        terms = by_row(self.weights, pair.products + np.where(both[:, None], errors, 0))
        totals = terms.sum(axis=0)
        if not totals[:2].all():
            return self._set_if_free(pair.block, 0.0, np.zeros(len(terms)))
        unit = np.sqrt(totals[0] * totals[1])
        correlation = totals[2] / unit
        spread = terms[:, 0] / totals[0] + terms[:, 1] / totals[1]
        shares = terms[:, 2] / unit - correlation / 2 * spread
        return self._set_if_free(pair.block, correlation, shares)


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
