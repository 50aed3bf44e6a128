"""Directions in which an outcome may depart from its family, with the mean kept."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array
from meerr.core.joint import Departures, Joint, State
from meerr.core.problem import Problem
from meerr.distributions.family import Sigma

# Residuals and latent values are bent to lie within so many sds, which keeps one
# outlier from deciding a test.
_RESIDUAL_BOUND = 3.5
_LATENT_BOUND = 3.0


@dataclass(frozen=True)
class Probes:
    """Departures, with the positions of those that each check tests."""

    departures: Departures
    variance: list[int]
    shape: list[int]
    scales: bool = False  # whether the first one is the score of log(sigma)


def _bounded(z: Array, bound: float) -> Array:
    return np.asarray(z / np.sqrt(1 + z * z * bound**-2.0))


def outcome_probes(problem: Problem, state: State) -> Probes | None:
    """Return the departures that the problem's family can be tested for."""
    family = problem.family
    if family.name == "poisson":
        return Probes(Departures(1, _extra_poisson), [0], [])
    if problem.observations.trials is not None:
        return Probes(Departures(1, _extra_binomial), [0], [])
    if not family.has_scale or family.discrete:
        return None
    joint = problem.joint(state)
    w = problem.locate(state.theta)[0]
    middle, spread = np.median(w), np.ptp(np.quantile(w, [0.16, 0.84])) / 2 or w.std()
    # Only then has the standardised residual one distribution in all rows.
    alike = family.location or (
        family.name == "gamma" and not problem.outcome.dispersion
    )
    of_shape = _shape_scores(joint) if alike and not family.estimated_shapes else None

    def scores(
        x: Array, y: Array, mean: Array, sigma: Sigma, by_sigma: Array
    ) -> list[Array]:
        level = _bounded((x - middle) / spread, _LATENT_BOUND)
        out = [by_sigma, by_sigma * level, by_sigma * (level**2 - 1)]
        if of_shape is not None:
            out += of_shape((y - mean) / np.sqrt(joint.family.variance(mean, sigma)))
        return out

    variance = [1, 2] if problem.layout.has_role("sigma", "in_score") else [0, 1, 2]
    shape = [3, 4] if of_shape else []
    return Probes(Departures(3 + len(shape), scores), variance, shape, scales=True)


def _shape_scores(joint: Joint) -> Callable[[Array], list[Array]]:
    """Return a cubic and a quartic in the residual that keep its first two moments."""
    family, sigma = joint.family, joint.sigma
    mean = np.ones(1) * (not family.location)
    stable = float(family.stabilize(mean, sigma)[0])
    y, weights = family.outcomes(stable, stable, sigma, 0.2)
    mass = weights * np.exp(family.logpdf(y, mean, sigma))
    z = (y - mean) / np.sqrt(family.variance(mean, sigma))
    powers = np.vander(_bounded(z, _RESIDUAL_BOUND), 5, increasing=True)
    moments = (np.vander(z, 3).T * mass) @ powers
    coefficients = np.vstack(
        [-np.linalg.solve(moments[:, :3], moments[:, 3:]), np.eye(2)]
    )
    coefficients /= np.sqrt(mass @ (powers @ coefficients) ** 2)

    def scores(residual: Array) -> list[Array]:
        u = _bounded(residual, _RESIDUAL_BOUND)
        out = [c[-1] * u for c in coefficients.T]
        for total, c in zip(out, coefficients.T):
            for coefficient in c[-2:0:-1]:  # Horner's rule, in place
                total += coefficient
                total *= u
            total += c[0]
        return out

    return scores


def _extra_poisson(
    x: Array, y: Array, mean: Array, sigma: Sigma, by_sigma: Array
) -> list[Array]:
    """Return Dean's score for overdispersion, damped for large means."""
    return [((y - mean) ** 2 - y) / (1 + mean)]


def _extra_binomial(
    x: Array, y: Array, mean: Array, sigma: Sigma, by_sigma: Array
) -> list[Array]:
    variance = mean * (1 - mean)
    residual = y - mean
    return [
        (residual**2 / sigma**2 - variance - residual * (1 - 2 * mean))
        / (variance + 0.01)
    ]
