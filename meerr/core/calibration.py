"""The best linear prediction of the latent variables from readings and covariates.

It takes ``X | Z`` to be normal with mean ``Z a`` and covariance ``S``, so that
``E(X | W, Z) = Z a + S inv(S + error covariance) (W - Z a)`` (Carroll, Ruppert,
Stefanski and Crainiceanu, *Measurement Error in Nonlinear Models*, chapter 4).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, apply_rows, average, by_row, invert_rows, with_constant
from meerr._subsample import subsample
from meerr.core.parameters import STEP
from meerr.core.problem import Problem
from meerr.core.whitening import Whitening
from meerr.numerics.jacobian import jacobian
from meerr.resources import require_memory

# X keeps at least this share of its measurement's variance, in every direction.
_LEAST_RELIABILITY = 0.01
# A row whose error variance is over this many times the usual total gets less weight.
_NOISY_ROW = 4.0


def regressors(problem: Problem) -> Array:
    """Return all that the model of X is given."""
    rows = problem.observations
    return np.hstack([rows.features, rows.covariates, rows.context])


@dataclass(frozen=True)
class NormalCalibration:
    """The fitted distribution of the latent variables given the covariates."""

    whitening: Whitening
    slopes: Array  # (1 + q, d)
    covariance: Array  # (d, d)
    floored: bool = False  # whether the readings leave X less than it is given

    @classmethod
    def fit(cls, problem: Problem, theta: Array) -> "NormalCalibration":
        """Estimate by moments, given the measurement's parameters."""
        given = regressors(problem)
        width = (given.shape[1] + 1) * (len(problem.measurement.latents) + 2)
        require_memory(2.0 * problem.n * width, "The calibration")
        whitening = Whitening.learn(given)
        return cls._solve(problem, theta, whitening, with_constant(whitening(given)))

    def design(self, problem: Problem) -> Array:
        """Return a constant and the whitened covariates."""
        return with_constant(self.whitening(regressors(problem)))

    def refit(self, problem: Problem, theta: Array) -> "NormalCalibration":
        """Estimate again in the same coordinates."""
        return self._solve(problem, theta, self.whitening, self.design(problem))

    @classmethod
    def _solve(
        cls, problem: Problem, theta: Array, whitening: Whitening, design: Array
    ) -> "NormalCalibration":
        w, errors = problem.measure(theta)
        weights = precision_weights(problem, w, errors)
        weighted = by_row(weights, design)
        slopes = np.linalg.solve(weighted.T @ design, weighted.T @ w)
        residual = w - design @ slopes
        total = by_row(weights, residual).T @ residual
        total /= problem.n - design.shape[1]
        noise = errors[0] if len(errors) == 1 else average(errors, weights)
        root = np.linalg.cholesky(total)
        shares = np.linalg.solve(root, np.linalg.solve(root, noise).T)
        values, vectors = np.linalg.eigh(shares)
        signal = np.maximum(1 - values, _LEAST_RELIABILITY)
        covariance = root @ (vectors * signal) @ vectors.T @ root.T
        floored = bool((1 - values < signal).any())
        return cls(whitening, slopes, covariance, floored)

    def rates(
        self, function: Callable[["NormalCalibration"], Array], stretch: float
    ) -> Array:
        """Differentiate a function, with a row for each entry of `vector`."""
        steps = stretch * STEP * self.units
        return jacobian(lambda v: function(self.with_vector(v)), self.vector, steps)

    def prior_mean(self, problem: Problem) -> Array:
        """Return ``E(X | Z)``."""
        return np.asarray(self.design(problem) @ self.slopes)

    def posterior(self, problem: Problem, theta: Array) -> tuple[Array, Array]:
        """Return the mean (n, d) and covariance (n or 1, d, d) of X given W and Z."""
        w, errors = problem.measure(theta)
        if problem.measured.conditional:
            return w, errors
        prior = self.prior_mean(problem)
        gain = self.covariance @ invert_rows(self.covariance + errors)
        return prior + apply_rows(gain, w - prior), gain @ errors

    @property
    def vector(self) -> Array:
        """The slopes, then the covariance's upper triangle."""
        triangle = self.covariance[np.triu_indices(len(self.covariance))]
        return np.append(self.slopes, triangle)

    def with_vector(self, vector: Array) -> "NormalCalibration":
        """Invert `vector`."""
        slopes, triangle = np.split(vector, [self.slopes.size])
        covariance = np.zeros(self.covariance.shape)
        covariance[np.triu_indices(len(covariance))] = triangle
        covariance += np.triu(covariance, 1).T
        slopes = slopes.reshape(self.slopes.shape)
        return replace(self, slopes=slopes, covariance=covariance)

    @property
    def units(self) -> Array:
        """A natural size for each entry of `vector`."""
        sd = np.sqrt(np.diag(self.covariance))
        slopes = np.broadcast_to(sd, self.slopes.shape)
        return replace(self, slopes=slopes, covariance=np.outer(sd, sd)).vector

    def influence(self, problem: Problem, theta: Array) -> Array:
        """Return each row's influence on `vector`, with ``theta`` held."""
        w, errors = problem.measure(theta)
        design = self.design(problem)
        weights = precision_weights(problem, w, errors)
        residual = w - design @ self.slopes
        weighted = by_row(weights, design)
        pull = weighted @ np.linalg.inv(weighted.T @ design / problem.n)
        by_slope = (pull[:, :, None] * residual[:, None]).reshape(problem.n, -1)
        j, k = np.triu_indices(len(self.covariance))
        products = residual[:, j] * residual[:, k] - errors[:, j, k]
        by_covariance = by_row(weights, products - average(products, weights))
        return np.hstack([by_slope, by_covariance])


def precision_weights(problem: Problem, w: Array, errors: Array) -> Array:
    """Return the sampling weights, reduced for rows that are nearly all noise."""
    if len(errors) == 1 or not w.size:
        return problem.weights
    weights = problem.weights * noise_weights(w, np.einsum("njj->nj", errors))
    return np.asarray(weights / weights.mean())


def noise_weights(w: Array, variances: Array) -> Array:
    """Return 1 for each row, or less for one whose error dwarfs the others' spread."""
    if (variances == variances[:1]).all():
        return np.ones(len(variances))
    sample = subsample(len(w), 20_000)
    # The interquartile range of a normal is 1.35 sds.
    quartiles = np.quantile(w[sample], [0.25, 0.75], axis=0)
    spread = (np.ptp(quartiles, axis=0) / 1.35) ** 2
    spread = np.maximum(spread, np.median(variances[sample], axis=0))
    usual = _NOISY_ROW * spread + 1e-300
    return np.asarray(np.maximum((variances / usual).max(axis=1), 1) ** -2.0)
