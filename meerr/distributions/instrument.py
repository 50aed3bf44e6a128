"""The measuring instrument: readings, and the estimation of its parameters."""

from dataclasses import dataclass, fields, replace

import numpy as np

from meerr._arrays import Array
from meerr.errors import FitError


@dataclass(frozen=True)
class Readings:
    """Each row's measurements under ``W = shifts @ c + slope * X + error``.

    The instrument's parameters are the vector ``(c..., slope, variance)``. One
    reading has the error sd ``sqrt(variance) * relative_sd``.
    """

    mean: Array  # (n,)
    count: Array  # (n,), readings present
    scatter: Array  # (n,), sum of squares about the row's mean
    relative_sd: Array  # (n,), an sd column, or ones
    shifts: Array  # (n, k)
    truth: Array  # (n,), NaN unless the row is validated
    stated_sd: float | None = None  # of one reading, overriding the model's

    def take(self, index: Array) -> "Readings":
        """Select rows."""
        columns = (getattr(self, field.name)[index] for field in fields(self)[:-1])
        return replace(Readings(*columns), stated_sd=self.stated_sd)

    def locate(self, parameters: Array) -> tuple[Array, Array]:
        """Return each row's unbiased measurement of X, and the sd of its error."""
        slope, variance = parameters[-2:]
        w = self.mean
        if self.shifts.shape[1]:
            w = w - self.shifts @ parameters[:-2]
        w = w / slope
        one = self.relative_sd * np.sqrt(variance)
        sd = one if self.stated_sd is None else self.stated_sd
        sd = sd / (abs(slope) * np.sqrt(self.count))
        exact = ~np.isnan(self.truth)
        if exact.any():
            w, sd = np.where(exact, self.truth, w), np.where(exact, 0.0, sd)
        return w, sd

    def placed_at(self, w: Array, parameters: Array) -> "Readings":
        """Return the readings that `locate` would turn into ``w``."""
        return replace(self, mean=w * parameters[-2] + self.shifts @ parameters[:-2])

    @property
    def repeats(self) -> bool:
        """Whether replicates or validated rows reveal the error's variance."""
        return bool((self.count > 1).any() or not np.isnan(self.truth).all())


def estimate_instrument(
    readings: Readings, parameters: Array, free: Array
) -> tuple[Array, Array]:
    """Estimate the free parameters from validated rows and replicates.

    The shifts and slope are least squares on the validated rows. The variance pools
    their residuals with the scatter between replicates.

    Returns
    -------
    parameters : (k + 2,) array
    influence : (n, free.sum()) array
        The estimate's error is about the mean of these rows.
    """
    n, parameters = len(readings.mean), parameters.copy()
    influence = np.zeros((n, int(free.sum())))
    if not free.any():
        return parameters, influence
    rows = np.flatnonzero(~np.isnan(readings.truth))
    root = np.sqrt(readings.count[rows])
    design = np.column_stack([readings.shifts[rows], readings.truth[rows]])
    design *= root[:, None]
    linear = np.flatnonzero(free[:-1])
    residual = root * readings.mean[rows] - design @ parameters[:-1]
    if len(linear):
        size = np.linalg.norm(design[:, linear], axis=0) + 1e-300
        columns = design[:, linear] / size
        if len(rows) < len(linear) + 2 or np.linalg.matrix_rank(columns) < len(linear):
            raise FitError(
                f"The {len(rows)} validated rows cannot determine the {len(linear)} "
                "coefficients of the measurement model. Validate more, and more "
                "varied, rows, or fix some coefficients with known=."
            )
        solver = np.linalg.solve(columns.T @ columns, columns.T).T
        change = residual @ solver
        parameters[linear] += change / size
        residual = residual - columns @ change
        influence[rows, : len(linear)] = n * residual[:, None] * solver / size
    if free[-1]:
        squares, df = readings.scatter.copy(), readings.count - 1.0
        squares[rows] += residual**2
        df[rows] += 1 - len(linear) / max(len(rows), 1)
        if df.sum() < 2:
            raise FitError(
                "Fewer than two rows have a replicate or a validated value, too few "
                "to estimate the error's sd. Give its value with known=."
            )
        parameters[-1] = squares.sum() / df.sum()
        influence[:, -1] = (squares - parameters[-1] * df) / df.mean()
    return parameters, influence
