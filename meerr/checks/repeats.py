"""What replicates and validated rows show of one variable's errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meerr._arrays import Array, average, by_row
from meerr.checks.refits import moved_by
from meerr.core.measurement import Measurement
from meerr.core.observations import Sampling
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.estimators.record import Record
from meerr.measurement.additive import Additive

LEAST_ROWS = 20  # with a replicate or a true value, for a check to be made
_SD_STEP = 1e-3


@dataclass(frozen=True)
class Repeats:
    """The rows that show their errors, in the study or else in its substudy."""

    rows: Array | None  # the study's positions; None for a substudy
    sampling: Sampling
    squares: Array  # each row's sum of squared errors, for a relative sd of 1
    df: Array
    level: Array  # the true value where it is known, and else the mean reading
    error: Array  # one validated error, or else the contrast of two readings
    validated: Array

    @classmethod
    def of(cls, record: Record, k: int) -> "Repeats | None":
        """Return them for the k-th measured variable, if there are enough."""
        problem, theta = record.design.problem, record.fit.theta
        external = problem.measurement.external
        for measurement in filter(None, (problem.measurement, external)):
            variable = measurement.variables[k].with_every_reading()
            if not isinstance(variable, Additive):
                return None
            readings = variable.readings
            validated = readings.validated
            df = readings.count - 1 + validated
            own = measurement is problem.measurement
            shown = (df > 0) & (readings.relative_sd > 0)
            rows = np.flatnonzero(shown & problem.sampling.leaders if own else shown)
            if len(rows) < LEAST_ROWS:
                continue
            residual = variable.validation_residuals(problem.layout, theta)
            squares = readings.within_ss + np.where(validated, residual, 0) ** 2
            level = variable.level(problem.layout, theta)
            error = np.where(validated, residual, readings.contrast)
            unit = readings.relative_sd[rows]
            if not squares.any():
                return None
            sampling = Sampling.simple(len(rows))
            if own and variable.selected:
                chances = np.where(validated, problem.sampling.chances(validated), 1)
                inflated = problem.with_weights(problem.weights / chances)
                sampling = inflated.sampling.take(rows)
            elif own:
                sampling = problem.sampling.take(rows)
            return cls(
                rows=rows if own else None,
                sampling=sampling,
                squares=squares[rows] / unit**2,
                df=df[rows],
                level=level[rows],
                error=error[rows] / unit,
                validated=validated[rows],
            )
        return None

    def mean(self, values: Array) -> Array:
        """Return the weighted mean over these rows."""
        return average(values, self.sampling.weights)


class Response:
    """How the coefficients answer to a change in one variable's errors."""

    def __init__(self, record: Record, k: int) -> None:
        self._record = record
        self._k = k

    def _changed(self, change: Callable[[Measurement, Problem], Measurement]) -> Array:
        """Return the rows' influence under a change, or NaN if it is unknown."""

        def apply(problem: Problem) -> Problem:
            variable = problem.measurement.variables[self._k]
            return problem.with_variable(self._k, change(variable, problem))

        return self._under(apply)

    def _under(self, change: Callable[[Problem], Problem]) -> Array:
        problem, rows = self._record.design.problem, self._record.fit.response(change)
        return np.full((problem.n, problem.p), np.nan) if rows is None else rows

    @cached_property
    def _base(self) -> Array:
        return self._under(lambda problem: problem)

    @cached_property
    def _by_log_sd(self) -> Array:
        wider = self._changed(lambda variable, _: variable.noisier(1 + _SD_STEP))
        return np.asarray((wider - self._base) / _SD_STEP)

    def to_sd(self, log_ratio: Array | float) -> Array:
        """Return the bias, in standard errors, if the rows' sds are off by this log."""
        record, log_ratio = self._record, log_ratio * np.ones(len(self._base))
        relied_on = record.choice is not None or record.fit.trusts.is_exact
        if relied_on and np.isnan(self._base).all():  # as for a survival model
            problem = record.design.problem
            variable = problem.measurement.variables[self._k]
            if Offer.VARIANCE in variable.offers and not problem.error_in_score:
                factors = np.exp(np.clip(log_ratio, -1, 1))
                changed = problem.with_variable(self._k, variable.noisier(factors))
                return -moved_by(record, changed)
        return record.in_standard_errors(
            by_row(log_ratio, self._by_log_sd).mean(axis=0)
        )

    def of_outliers(self, rows: Array, outlying: Array) -> Array:
        """Return how far rows with outlying errors move the fit, in standard errors.

        Heavy tails add little bias on average. But a few rows then decide the estimate,
        which the sandwich cannot foresee. This is their excess share of its variance.
        """
        unwhiten = self._record.design.coordinates.unwhiten
        squares = (self._base[rows] @ unwhiten.T) ** 2
        share = squares[outlying].sum(axis=0) / squares.sum(axis=0)
        return np.asarray(np.sqrt(np.maximum(share - outlying.mean(), 0)))

    def to_kurtosis(self, excess: float) -> Array:
        """Return the bias, in standard errors, if one reading's error has this excess.

        By Edgeworth's expansion it is the fourth cumulant over 24, times the mean
        fourth derivative of the influence in the measurement.
        """
        theta = self._record.fit.theta

        def shifted(sds: int) -> Array:
            def shift(variable: Measurement, problem: Problem) -> Measurement:
                w, sd = variable.locate(problem.layout, theta)
                return variable.placed_at(w + sds * sd, problem.layout, theta)

            return self._changed(shift)

        near, far = shifted(1) + shifted(-1), shifted(2) + shifted(-2)
        fourth = far - 4 * near + 6 * self._base
        variable = self._record.design.problem.measurement.variables[self._k]
        moves = by_row(excess / (24 * variable.readings.count), fourth)
        return self._record.in_standard_errors(moves.mean(axis=0))
