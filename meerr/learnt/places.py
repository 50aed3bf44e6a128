"""Where each row's true value may lie, on the scale of X or of the predictor."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from meerr._arrays import Array, row_dot, sds_of
from meerr.core.calibration import NormalCalibration
from meerr.core.problem import Problem
from meerr.core.whitening import least_squares

POINTS = 21
_EVEN = np.linspace(0, 1, POINTS)
_REACH = 4.0  # in sds


def covariates_of(problem: Problem) -> Array:
    """Return what the outcome's model sees of each row, beside its true values."""
    rows = problem.observations
    return np.hstack([rows.features, rows.context])


@dataclass(frozen=True)
class Placed:
    """Some rows' points (n, J), with their log weights, and the rows' covariates."""

    x: Array
    log_weight: Array
    covariates: Array
    mean: Array  # (n,), of X given the readings, roughly
    sd: Array


class Places(ABC):
    """Gives any rows their points."""

    learns_density: ClassVar[bool]

    @abstractmethod
    def __call__(self, problem: Problem) -> Placed:
        """Place the rows."""


@dataclass(frozen=True)
class OfReading(Places):
    """Values of one latent variable, each weighted by the density of the reading."""

    calibration: NormalCalibration
    theta: Array
    instrumented: bool  # whether columns that the mean lacks tell of X

    learns_density = True

    @classmethod
    def of(
        cls, problem: Problem, calibration: NormalCalibration, theta: Array
    ) -> "OfReading":
        """Take the training rows."""
        working = problem.observations.covariates
        spanned = least_squares(covariates_of(problem), working, problem.weights)
        return cls(calibration, theta, not np.allclose(spanned, working, atol=1e-4))

    def __call__(self, problem: Problem) -> Placed:
        variable, layout, theta = problem.measured, problem.layout, self.theta
        w, sd = variable.locate(layout, theta)
        local = variable.local_sd(layout, theta)
        means, covariance = self.calibration.posterior(problem, theta)
        mean, spread = means[:, 0], sds_of(covariance)[:, 0]
        # A normal would draw a long tail in too far, so the reading widens the range.
        ends = []
        for sign, bound in zip((-1, 1), variable.support):
            by_reading = np.minimum(sign * w + 2 * local, sign * bound)
            far = np.maximum(sign * mean + _REACH * spread, by_reading)
            far = np.clip(far, sign * w - local, sign * w + _REACH * local)
            ends.append(sign * far)
        x = ends[0][:, None] + np.outer(ends[1] - ends[0], _EVEN)
        profile = variable.sd_profile(layout, theta)
        factor = profile(x.ravel()).reshape(x.shape) if profile else 1.0
        z = (w[:, None] - x) / (np.where(sd > 0, sd, np.inf)[:, None] * factor)
        covariates = covariates_of(problem)
        if self.instrumented:
            covariates = np.hstack([covariates, problem.observations.covariates])
        return Placed(x, -z * z / 2 - np.log(factor), covariates, mean, spread)


@dataclass(frozen=True)
class OfPredictor(Places):
    """Values of the fitted predictor, which stands for any latent variables at once."""

    # Any rows' latent values (J, n, d), with their predictors and shares (n, J).
    posterior: Callable[[Problem], tuple[Array, Array, Array]]

    learns_density = False

    def __call__(self, problem: Problem) -> Placed:
        values, eta, shares = self.posterior(problem)
        mean = row_dot(eta, shares)
        sd = np.sqrt(row_dot((eta - mean[:, None]) ** 2, shares))
        latents = np.einsum("jnd,nj->nd", values, shares)
        covariates = np.hstack([covariates_of(problem), latents])
        if not problem.measurement.is_calibrated and eta.shape[1] <= POINTS:
            return Placed(eta, np.log(shares + 1e-300), covariates, mean, sd)
        z = _REACH * (2 * _EVEN - 1)
        log_weight = np.tile(-z * z / 2, (problem.n, 1))
        return Placed(mean[:, None] + np.outer(sd, z), log_weight, covariates, mean, sd)
