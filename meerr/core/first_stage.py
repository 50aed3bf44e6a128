"""The measurement's parameters, from replicates and validated rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, by_row, followed_by, within_groups
from meerr.core.equations import Equations
from meerr.core.influence import Influence
from meerr.core.instrumental import instrumental_variance
from meerr.core.measurement import Measurement, MeasurementModel
from meerr.core.observations import Sampling
from meerr.core.parameters import Layout
from meerr.core.problem import Problem
from meerr.core.stage import Stage
from meerr.numerics.jacobian import jacobian

SOURCE = "first stage"  # of the influence that is not the rows'


@dataclass(frozen=True)
class FirstStage:
    """``theta`` with the first stage's estimates, whose error it passes on."""

    layout: Layout
    theta: Array
    influence: Influence  # a column for each first-stage parameter
    stretch: float = 1.0  # of finite differences

    @classmethod
    def skipped(cls, layout: Layout, n: int) -> "FirstStage":
        """Return the stage of a fit that estimates nothing of the measurement."""
        return cls(layout, layout.start, Influence(np.empty((n, 0))))

    @property
    def is_empty(self) -> bool:
        """Whether it estimates no parameter."""
        return not self.influence.rows.size

    def slopes(
        self, function: Callable[[Array], Array], theta: Array | None = None
    ) -> Array:
        """Differentiate a function of ``theta``, with a row for each estimate here."""
        if self.is_empty:
            return np.empty((0, 0))
        theta, own = self.theta if theta is None else theta, self.layout.first_stage
        steps = self.stretch * self.layout.steps(theta) * own
        return np.asarray(jacobian(function, theta, steps)[own])

    def carried(self, own: Influence, slopes: Array) -> Influence:
        """Add this stage's error to an influence. No other place does that."""
        return own if self.is_empty else own + self.influence @ slopes

    def stack(self, equations: Equations) -> Influence:
        """Return the influence on ``theta`` of this stage and equations that follow it.

        See Stefanski and Boos, *The calculus of M-estimation*.
        """
        slopes = np.eye(len(self.layout))[self.layout.first_stage]
        if equations.slopes.size:
            slopes += equations.slopes @ equations.inverse
        return self.carried(equations.terms @ equations.inverse, slopes)


def first_stage(problem: Problem) -> FirstStage:
    """Estimate the parameters whose role is ``first_stage``."""
    layout = problem.layout
    if not problem.instrumented:
        first = estimate_measurement(problem.measurement, layout, problem.sampling)
        return replace(first, stretch=problem.stretch)
    found = instrumental_variance(problem)
    theta = layout.put(layout.start, problem.measured.block("error"), found.variance)
    influence = Influence.of_rows(found.influence)
    return FirstStage(layout, theta, influence, problem.stretch)


def learnt_values(
    measurement: MeasurementModel, layout: Layout, sampling: Sampling
) -> Array:
    """Return the first stage's ``theta`` alone, for the rows being encoded."""
    if not layout.first_stage.any():
        return layout.start
    return _estimated(measurement, layout, sampling, learnt=True).theta


def _estimated(
    measurement: MeasurementModel, layout: Layout, sampling: Sampling, *, learnt: bool
) -> Stage:
    """Pool the rows with those of any external study, and estimate."""
    weights, validated = sampling.subject_weights, measurement.partly_validated
    inflation = np.ones(len(weights))
    if sampling.states_validation:
        inflation = 1 / sampling.chances(validated)
        inflation /= inflation[validated].mean()
    measurement = pooled(measurement)
    weights = pooled_weights(measurement, weights)
    of_validated = weights * pooled_weights(measurement, inflation)
    stage = Stage(layout, weights, of_validated, learnt)
    residuals = [variable.estimate(stage) for variable in measurement.variables]
    for pair in measurement.pairs:
        if layout.has_role(pair.block, "first_stage"):
            stage.correlate(
                pair.block, pair.products, residuals[pair.first], residuals[pair.second]
            )
    return stage


def estimate_measurement(
    measurement: MeasurementModel, layout: Layout, sampling: Sampling
) -> FirstStage:
    """Estimate the measurement's parameters, with the influence on them."""
    n, validated = len(sampling.weights), measurement.partly_validated
    if not layout.first_stage.any():
        return FirstStage.skipped(layout, n)
    stage = _estimated(measurement, layout, sampling, learnt=False)
    every = (variable.with_every_reading() for variable in measurement.variables)
    replicated = any((variable.readings.count > 1).any() for variable in every)
    shares = stage.shares()
    if sampling.cell is not None and not replicated:
        # The number validated in each cell was fixed, and not left to chance.
        means = shares[:n] - within_groups(shares[:n], sampling.cell)
        shares[:n] -= by_row(validated / sampling.chances(validated) - 1, means)
    external = np.vstack([shares[n:], *stage.unseen])
    if sampling.stratum is not None and np.any(sampling.sampled):
        # The readings' errors would remain in a census, so fpc= must not shrink them.
        sampled = np.asarray(sampling.sampled)[sampling.stratum]
        restored = np.linalg.qr(by_row(np.sqrt(sampled), shares[:n]), "r")
        external = np.vstack([external, restored])
    influence = Influence(n * shares[:n], {SOURCE: external})
    return FirstStage(layout, stage.theta, influence)


def pooled(measurement: MeasurementModel) -> MeasurementModel:
    """Return the rows, followed by those of any external study."""
    other = measurement.external
    if other is None:
        return measurement

    def stack(k: int, variable: Measurement) -> Measurement:
        readings = followed_by(variable.readings, other.variables[k].readings)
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
