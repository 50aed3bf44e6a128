"""The distribution of a latent variable, with its sampling error."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from meerr._arrays import Array, average, by_row, solve_scaled
from meerr.core.first_stage import first_stage
from meerr.core.influence import Influence
from meerr.core.measurement import Measurement
from meerr.core.problem import Problem
from meerr.encoding.design import Design
from meerr.errors import InputError
from meerr.estimators.corrected import first_stage_slopes
from meerr.inference.covariance import covariance, degrees_of_freedom
from meerr.latent.density import Likelihood, LogSpline, likelihoods

_STEP = 1e-3  # in standard errors
_ROUGHER = 100
_NODES = 21


@dataclass(frozen=True)
class Deconvolved:
    """Shares below some values, then both again for small moves of the estimates.

    The moves are independent, and each is `_STEP` of a standard error.
    """

    values: Array  # (1 + moves, edges)
    below: Array
    df: float
    readings: Array  # each row's mean reading, on the same scale
    weights: Array

    def spread(self, results: Array) -> tuple[Array, Array]:
        """Return estimates and standard errors, given results at each move."""
        return results[0], np.linalg.norm(results[1:] - results[0], axis=0) / _STEP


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
        return cls(
            values, Influence.of_rows(columns), (present[1:] / present.sum(axis=0)).T
        )


def _with_values(problem: Problem, k: int, values: Array) -> Problem:
    def change(j: int, variable: Measurement) -> Measurement:
        if j != k:
            return variable
        mean = np.nanmean(values, axis=0)
        within_ss = np.nansum((values - mean) ** 2, axis=0)
        readings = replace(variable.readings, mean=mean, within_ss=within_ss)
        return replace(variable, readings=readings)

    return replace(problem, measurement=problem.measurement.each(change))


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
    device, variable = (
        design.measurements.devices[k],
        design.problem.measurement.variables[k],
    )
    transformed = device.scale.label != device.name
    if not transformed and not any(
        set(r.expression.functions) - {"censored"} for r in device.readings
    ):
        return False
    even = (
        variable.sd_profile(design.problem.layout, design.problem.layout.start) is None
    )
    if (
        not (transformed and even and variable.distribution.closed_under_averaging)
        or device.per_row
    ):
        raise InputError(
            "usual=True needs one normal error, and the readings' transform on the "
            "true value too, as in log(w1) + log(w2) ~ log(X) + N(0, s)."
        )
    return True


def deconvolved(design: Design, k: int, usual: bool, shift: bool) -> Deconvolved:
    """Estimate one latent variable's distribution from its readings alone."""
    problem, device = design.problem, design.measurements.devices[k]
    if problem.error_in_score:
        raise InputError(
            f"The distribution of {device.name} needs the error's size. State it, as "
            "in N(0, 0.3), or give replicates, validation= or external=."
        )
    usual = usual and _check_usual(design, k)
    shifts = None
    if shift and k in design.additive and len(device.readings) > 1:
        shifts = _Shifts.of(
            device.values(design.table)[:, design.order], problem.weights
        )
        problem = _with_values(problem, k, shifts.values)
    first, layout, n = first_stage(problem), problem.layout, problem.n
    variable, theta = problem.measurement.variables[k], first.theta
    covariates = problem.observations.covariates
    covariates = covariates if design.specification.working else covariates[:, :0]
    model = LogSpline.covering(variable, layout, theta, covariates, problem.weights)
    found = model.fit(likelihoods(variable, layout, theta, model.edges))
    model = found.model

    def score(variable: Measurement, theta: Array) -> Array:
        own = likelihoods(variable, layout, theta, model.edges)
        return Likelihood(model, own, found.x).score / n

    terms = Influence.of_rows(found.rows)
    if layout.first_stage.any():
        terms += first.influence @ first_stage_slopes(
            problem, theta, lambda t: score(variable, t)
        )
    if shifts is not None:
        step, rises = 1e-5 * variable.readings.mean.std(), []
        for exposure in shifts.exposure.T:
            readings = replace(
                variable.readings, mean=variable.readings.mean - step * exposure
            )
            rises.append(
                score(replace(variable, readings=readings), theta) - found.score / n
            )
        terms += shifts.influence @ (np.array(rises) / step)

    below = model.cumulative(found.x)
    others = found.x + 1e-6 * np.eye(len(found.x))
    slopes = np.array([model.cumulative(x) - below for x in others]) / 1e-6
    slopes = solve_scaled(found.information, slopes)
    influence = terms @ (n * slopes)
    if covariates.size:  # the covariates' own distribution is a sample too
        own = np.pad(np.cumsum(model.masses(found.x), axis=1), ((0, 0), (1, 0)))
        influence += Influence.of_rows(
            by_row(problem.weights, own - average(own, problem.weights))
        )
    spread = covariance(influence.beside(first.influence), problem.sampling)
    # Smoothing leaves a bias. The penalty, read as a prior, gives its usual size, and a
    # rougher fit shows where these data resist it.
    rougher = found.under(model.penalty / _ROUGHER)
    smoothing = np.vstack([model.roughness @ slopes, model.cumulative(rougher) - below])
    spread[: len(below), : len(below)] += smoothing.T @ smoothing

    size = np.sqrt(np.diag(spread)) + 1e-150
    variances, vectors = np.linalg.eigh(spread / np.outer(size, size))
    kept = variances > 1e-9 * variances[-1]
    moves = _STEP * (vectors[:, kept] * np.sqrt(variances[kept])).T * size
    moves = np.vstack([np.zeros(len(size)), moves])
    thetas = np.tile(theta, (len(moves), 1))
    thetas[:, layout.first_stage] += moves[:, len(below) :]
    w = variable.face_value(layout)
    return Deconvolved(
        values=np.array(
            [_values(design, problem, k, t, model.edges, usual) for t in thetas]
        ),
        below=below + moves[:, : len(below)],
        df=degrees_of_freedom(problem.sampling, 1),
        readings=_values(design, problem, k, theta, w, False),
        weights=problem.weights,
    )
