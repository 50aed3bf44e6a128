"""The distribution of a latent variable, with its sampling error."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from meerr._arrays import Array, solve_scaled
from meerr.core.first_stage import FirstStage, first_stage
from meerr.core.influence import Influence
from meerr.core.measurement import Measurement
from meerr.core.parameters import STEP
from meerr.core.problem import Problem
from meerr.data.table import Table
from meerr.data.visits import Visits
from meerr.encoding.design import Design
from meerr.errors import InputError
from meerr.inference.covariance import covariance, degrees_of_freedom
from meerr.latent.density import Likelihood, LogSpline, likelihoods
from meerr.latent.validated import Validated, overrules_readings
from meerr.numerics.jacobian import jacobian

_STEP = 1e-3  # in standard errors
_ROUGHER = 100
_NODES = 21
_EDGES = 201


@dataclass(frozen=True)
class Deconvolved:
    """The ``shares`` below some values, with a smooth version of them in ``below``.

    That comes again for small moves of the estimates, which are independent, and each
    `_STEP` of a standard error.
    """

    values: Array  # (1 + moves, edges)
    below: Array
    shares: Array  # (edges,)
    df: float
    readings: Array  # each row's mean reading, on the same scale
    weights: Array

    def estimate(self, of: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """Return a function of the values and shares, and its standard error."""
        results = np.array(list(map(of, self.values, self.below)))
        se = np.linalg.norm(results[1:] - results[0], axis=0) / _STEP
        return of(self.values[0], self.shares), se


@dataclass(frozen=True)
class _Shifts:
    """How far each later replicate runs from the first, on average."""

    values: Array  # (replicates, n), with the shifts removed
    influence: Influence
    exposure: Array  # (n, shifts), each shift's share in a row's mean

    @classmethod
    def of(cls, values: Array, weights: Array) -> "_Shifts":
        values, present = values.copy(), np.isfinite(values)
        columns = np.zeros((len(weights), len(values) - 1))
        for later, column in zip(values[1:], columns.T):
            own = weights * np.isfinite(later - values[0])
            if own.any():
                gaps = np.nan_to_num(later - values[0])
                shift = own @ gaps / own.sum()
                later -= shift
                column[:] = own * (gaps - shift) / own.mean()
        exposure = present[1:] / present.sum(axis=0)
        return cls(values, Influence.of_rows(columns), exposure.T)


def _with_values(problem: Problem, k: int, values: Array) -> Problem:
    mean, within_ss = Visits.of(Table.empty()).about_their_mean(values)
    variable = problem.measurement.variables[k]
    variable = variable.with_readings(mean=mean, within_ss=within_ss)
    return problem.with_variable(k, variable)


def _values(
    design: Design, problem: Problem, k: int, theta: Array, t: Array, usual: bool
) -> Array:
    """Turn X into its own scale, or into the mean of its readings on theirs."""
    variable, layout = problem.measurement.variables[k], problem.layout
    z, shares = special.roots_hermitenorm(_NODES if usual else 1)
    sd = np.sqrt(variable.variance(layout, theta)) if usual else 0.0
    read = variable.on_design_scale((t[:, None] + sd * z).ravel(), layout, theta)
    own = np.nan_to_num(design.latents[k].to_latent(read))
    return np.asarray(own.reshape(len(t), -1) @ shares / shares.sum())


def _check_usual(design: Design, k: int) -> bool:
    """Say whether the usual value differs from X, refusing a model that hides it."""
    reader, layout = design.measurements.readers[k], design.problem.layout
    variable = design.problem.measurement.variables[k]
    transformed = reader.scale.label != reader.name
    called = {name for r in reader.readings for name in r.expression.functions}
    if not transformed and called <= {"censored"}:
        return False
    even = variable.sd_profile(layout, layout.start) is None and not reader.per_row
    if not (transformed and even and variable.distribution.closed_under_averaging):
        raise InputError(
            "usual=True needs one normal error, and the readings' transform on the "
            "true value too, as in log(w1) + log(w2) ~ log(X) + N(0, s)."
        )
    return True


def by_subject(problem: Problem) -> Problem:
    """Return the rows weighted so that each subject counts once."""
    if problem.sampling.subject is None:
        return problem
    problem = problem.with_weights(problem.sampling.subject_weights)
    sampling = replace(problem.sampling, subject=None)
    observations = replace(problem.observations, sampling=sampling)
    return replace(problem, observations=observations)


def deconvolved(design: Design, k: int, usual: bool, shift: bool) -> Deconvolved:
    """Estimate one latent variable's distribution from its readings alone."""
    problem, reader = design.problem, design.measurements.readers[k]
    if problem.error_in_score:
        raise InputError(
            f"The distribution of {reader.name} needs the error's size. State it, as "
            "in N(0, 0.3), or give replicates, validation= or external=."
        )
    usual = usual and _check_usual(design, k)
    problem = by_subject(problem)
    shifts = None
    if shift and k in design.additive and reader.is_replicated:
        readings = Visits.of(design.table).side_by_side(reader.values(design.table))
        shifts = _Shifts.of(readings[:, design.order], problem.weights)
        problem = _with_values(problem, k, shifts.values)
    first, layout = first_stage(problem), problem.layout
    variable, theta = problem.measurement.variables[k], first.theta
    # The usual value needs the model of the error in any case.
    if not usual and overrules_readings(variable, layout, theta, problem.sampling):
        found = _from_true_values(Validated.of(variable, problem.sampling))
    else:
        covariates = problem.observations.covariates
        covariates = covariates if design.specification.working else covariates[:, :0]
        found = _from_readings(problem, variable, first, covariates, shifts)

    count = len(found.edges)
    # The first stage moves the values too, so it stands beside their shares.
    own, beside = np.split(np.eye(count + layout.first_stage.sum()), [count])
    spread = covariance(first.carried(found.influence @ own, beside), problem.sampling)
    spread[:count, :count] += found.biases.T @ found.biases
    size = np.sqrt(np.abs(np.diag(spread))) + 1e-150
    variances, vectors = np.linalg.eigh(spread / np.outer(size, size))
    kept = variances > 1e-9 * variances[-1]
    moves = _STEP * (vectors[:, kept] * np.sqrt(variances[kept])).T * size
    moves = np.vstack([np.zeros(len(size)), moves])
    thetas = np.tile(theta, (len(moves), 1))
    thetas[:, layout.first_stage] += moves[:, count:]
    values = [_values(design, problem, k, t, found.edges, usual) for t in thetas]
    return Deconvolved(
        values=np.array(values),
        below=found.smooth + moves[:, :count],
        shares=found.shares,
        df=degrees_of_freedom(problem.sampling, 1),
        readings=_values(design, problem, k, theta, variable.face_value(layout), False),
        weights=problem.weights,
    )


@dataclass(frozen=True)
class _Shares:
    """The shares below some edges, on the measured scale."""

    edges: Array
    shares: Array
    smooth: Array  # the same, with a density that is fit to show
    influence: Influence
    biases: Array  # (k, edges), of the sizes that smoothing may leave


def _from_true_values(validated: Validated) -> _Shares:
    edges = np.unique(validated.quantiles(np.linspace(0, 1, _EDGES)))
    edges = np.append(edges[0] - 1e-9 * np.ptp(edges), edges)
    shares, influence = validated.shares(edges)
    # A density needs many rows in each of its steps.
    steps = int(np.sqrt(len(validated.rows)) / 2) + 2
    corners = np.interp(np.linspace(0, 1, steps + 1), shares, edges)
    smooth = np.interp(edges, corners, np.linspace(0, 1, steps + 1))
    return _Shares(edges, shares, smooth, influence, np.empty((0, len(edges))))


def _from_readings(
    problem: Problem,
    variable: Measurement,
    first: FirstStage,
    covariates: Array,
    shifts: _Shifts | None,
) -> _Shares:
    layout, theta, weights = problem.layout, first.theta, problem.weights
    model = LogSpline.covering(variable, layout, theta, covariates, weights)
    found = model.fit(likelihoods(variable, layout, theta, model.edges))
    model, by_score = found.model, solve_scaled(found.information, found.slopes)

    def shares(variable: Measurement, theta: Array) -> Array:
        """Return them for other readings, with the spline moved to first order."""
        own = likelihoods(variable, layout, theta, model.edges)
        point = Likelihood(model, own, found.x)
        return np.asarray(point.shares + (point.score - found.score) @ by_score)

    influence = Influence.of_mean(found.below, weights)
    influence += Influence.of_rows(found.rows) @ (problem.n * by_score)
    influence = first.carried(influence, first.slopes(lambda t: shares(variable, t)))
    if shifts is not None:
        readings, exposure = variable.readings, shifts.exposure

        def shifted(by: Array) -> Array:
            moved = variable.with_readings(mean=readings.mean - exposure @ by)
            return shares(moved, theta)

        zero, step = np.zeros(exposure.shape[1]), STEP * readings.mean.std()
        influence += shifts.influence @ jacobian(shifted, zero, step, found.shares)
    # Smoothing leaves a bias. The penalty, read as a prior, gives its usual size, and a
    # rougher fit shows where these data resist it.
    rougher = found.under(model.penalty / _ROUGHER)
    biases = np.vstack([model.roughness @ by_score, rougher.shares - found.shares])
    smooth = model.cumulative(found.x)
    return _Shares(model.edges, found.shares, smooth, influence, biases)
