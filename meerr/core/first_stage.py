"""The measurement's parameters, from replicates and validated rows."""

from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, by_row, within_groups
from meerr.core.influence import Influence
from meerr.core.instrumental import instrumental_variance
from meerr.core.measurement import Measurement, MeasurementModel, Pair
from meerr.core.observations import Sampling
from meerr.core.parameters import Layout
from meerr.core.problem import Problem


@dataclass(frozen=True)
class FirstStage:
    """``theta`` with the first stage's estimates, and the influence on them."""

    theta: Array
    influence: Influence  # a column for each first-stage parameter


def first_stage(problem: Problem) -> FirstStage:
    """Estimate the parameters whose role is ``first_stage``."""
    layout = problem.layout
    if not problem.instrumented:
        return estimate_measurement(problem.measurement, layout, problem.sampling)
    found = instrumental_variance(problem)
    theta = layout.put(layout.start, problem.measured.block("error"), found.variance)
    return FirstStage(theta, Influence.of_rows(found.influence))


def estimate_measurement(
    measurement: MeasurementModel, layout: Layout, sampling: Sampling
) -> FirstStage:
    """Pool the rows with those of any external study, and estimate."""
    weights, n = sampling.weights, len(sampling.weights)
    if not layout.first_stage.any():
        return FirstStage(layout.start, Influence.of_rows(np.empty((n, 0))))
    validated = np.any([v.readings.validated for v in measurement.variables], axis=0)
    inflation = np.ones(n)
    if sampling.states_validation:
        inflation = 1 / sampling.chances(validated)
        inflation /= inflation[validated].mean()
    replicated = any((v.readings.count > 1).any() for v in measurement.variables)
    measurement = pooled(measurement)
    weights = pooled_weights(measurement, weights)
    stage = Stage(layout, weights, weights * pooled_weights(measurement, inflation))
    residuals = [variable.estimate(stage) for variable in measurement.variables]
    for pair in measurement.pairs:
        if layout.has_role(pair.block, "first_stage"):
            stage.correlate(pair, residuals[pair.first], residuals[pair.second])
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
    return FirstStage(stage.theta, Influence(n * shares[:n], external))


def pooled(measurement: MeasurementModel) -> MeasurementModel:
    """Return the rows, followed by those of any external study."""
    other = measurement.external
    if other is None:
        return measurement

    def stack(k: int, variable: Measurement) -> Measurement:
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


class Stage:
    """Collects estimates, with each row's share in their error."""

    def __init__(
        self, layout: Layout, weights: Array, validated_weights: Array
    ) -> None:
        self.layout = layout
        self.weights = weights
        self.validated_weights = (
            validated_weights  # which allow for how rows were chosen
        )
        self.theta = layout.start
        self._shares: dict[int, Array] = {}
        self.unseen: list[Array] = []  # further shares, independent of all rows

    def set(self, mask: Array, values: Array | float, shares: Array) -> None:
        """Record estimates, with the rows' shares in their errors."""
        self.theta[mask] = values
        columns = shares.reshape(len(shares), -1).T
        self._shares.update(zip(np.flatnonzero(mask).tolist(), columns))

    def widen(self, mask: Array, variances: Array) -> None:
        """Add variance to some estimates, which their rows are too few to show."""
        sds = np.zeros(len(mask))
        sds[mask] = np.sqrt(variances)
        self.unseen.extend(np.diag(sds)[sds > 0][:, self.layout.first_stage])

    def free(self, *blocks: str) -> Array:
        """Mark the parameters of some blocks that this stage estimates."""
        return np.asarray(self.layout.marks(*blocks) & self.layout.first_stage)

    def shares(self) -> Array:
        """Return (rows, parameters), whose column sums are the estimates' errors."""
        return np.column_stack([self._shares[k] for k in sorted(self._shares)])

    def share_of(self, position: int) -> Array:
        """Return the rows' shares in the error of a parameter that has been set."""
        return self._shares[position]

    def set_if_free(self, block: str, value: float, shares: Array) -> None:
        """Set a block of one parameter, unless it is known."""
        if (free := self.free(block)).any():
            self.set(free, value, shares)

    def correlate(self, pair: Pair, first: Array, second: Array) -> None:
        """Correlate paired replicates' deviations, and validated rows' errors."""
        both = np.isfinite(first + second)
        errors = np.column_stack([first**2, second**2, first * second])
        terms = by_row(self.weights, pair.products) + by_row(
            self.validated_weights, np.where(both[:, None], errors, 0)
        )
        totals = terms.sum(axis=0)
        if not totals[:2].all():
            return self.set_if_free(pair.block, 0.0, np.zeros(len(terms)))
        unit = np.sqrt(totals[0] * totals[1])
        correlation = totals[2] / unit
        spread = terms[:, 0] / totals[0] + terms[:, 1] / totals[1]
        shares = terms[:, 2] / unit - correlation / 2 * spread
        return self.set_if_free(pair.block, correlation, shares)
