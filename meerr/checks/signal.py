"""How much of a reading's spread is signal, and whether that is enough."""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import Array, average
from meerr._subsample import subsample
from meerr.core.calibration import noise_weights
from meerr.core.problem import Problem
from meerr.core.whitening import least_squares
from meerr.estimators.base import Fit
from meerr.estimators.moments.doubts import is_vague

_FIRST_ROWS = 2000


def _readings(problem: Problem, theta: Array, k: int) -> tuple[Array, Array, Array]:
    """Return the rows' mean readings, their error variances, and their weights."""
    variable = problem.measurement.unvalidated().variables[k]
    w, sd = variable.locate(problem.layout, theta)
    weights = noise_weights(w[:, None], sd[:, None] ** 2)
    return w, sd**2, problem.sampling.subject_weights * weights


def _signal(
    problem: Problem, k: int, w: Array, noise: Array, weights: Array, fitted: int = 1
) -> float:
    spread = average((w - average(w, weights)) ** 2, weights)
    spread *= len(w) / max(len(w) - fitted, 1)
    variable = problem.measurement.variables[k]
    return variable.reliability(float(spread), float(average(noise, weights)))


def reliability(problem: Problem, theta: Array, k: int) -> float:
    """Return the share of the variance of a row's mean reading that is not error."""
    return _signal(problem, k, *_readings(problem, theta, k))


def _covariates(problem: Problem, theta: Array, k: int) -> list[Array]:
    """Return the error-free columns, and the other variables' readings."""
    measurement = problem.measurement
    # A reading whose error is correlated would take away error, and not signal.
    others = measurement.is_calibrated and not measurement.pairs
    latents = measurement.unvalidated().latents if others and problem.several else ()
    readings = (
        v.locate(problem.layout, theta)[0] for j, v in enumerate(latents) if j != k
    )
    columns = [problem.observations.features, *(w[:, None] for w in readings)]
    return [each for each in columns if each.size]


def _given(
    covariates: list[Array], problem: Problem, k: int, *readings: Array
) -> float:
    """Return the reliability of what the covariates leave of the readings."""

    def on(rows: Array | slice) -> float:
        w, noise, weights = (values[rows] for values in readings)
        columns = np.hstack([each[rows] for each in covariates])
        left = w - least_squares(columns, w, weights)
        return _signal(problem, k, left, noise, weights, 1 + columns.shape[1])

    few = subsample(problem.n, _FIRST_ROWS)
    share = on(few)
    settled = len(few) == problem.n or not is_vague(share, len(few))
    return share if settled else on(slice(None))


def vague_latents(problem: Problem, fit: Fit) -> Iterator[str]:
    """Warn of a latent variable whose spread is lost in the error's."""
    theta = fit.theta
    n = int(problem.sampling.leaders.sum())
    units = "rows" if problem.sampling.subject is None else "subjects"
    for k, variable in enumerate(problem.measurement.latents):
        exact = variable.conditional or variable.readings.validated.any()
        if exact or np.isnan(variable.variance(problem.layout, theta)):
            continue
        readings = _readings(problem, theta, k)
        share, given = _signal(problem, k, *readings), ""
        judged = is_vague(share, n) or fit.judges_signal
        if not judged and (covariates := _covariates(problem, theta, k)):
            share = max(_given(covariates, problem, k, *readings), 0.0)
            given = " given the covariates,"
        if is_vague(share, n):
            yield (
                f"With a reliability of {share:.2f}{given} and {n:,} {units}, the data "
                f"barely show how {variable.name} varies, and the standard errors may "
                f"be too small. Add {units}, replicates or validated values."
            )
