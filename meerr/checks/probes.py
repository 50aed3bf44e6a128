"""Directions in which an outcome may depart from its family, with the mean kept."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array
from meerr.core.integrable import Integrable
from meerr.core.joint import Departures, Joint, State
from meerr.distributions.family import Sigma
from meerr.distributions.links import LINKS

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
    form: list[int]  # of the mean
    scales: bool = False  # whether the first one is the score of log(sigma)


def _bounded(z: Array, bound: float) -> Array:
    divisor = z * z
    divisor *= bound**-2.0
    divisor += 1
    return np.asarray(np.divide(z, np.sqrt(divisor, out=divisor), out=divisor))


def outcome_probes(problem: Integrable, state: State) -> Probes | None:
    """Return the departures that the problem's family can be tested for."""
    family, joint = problem.family, problem.joint(state)
    w = problem.locate(state.theta)[0]
    middle, spread = np.median(w), np.ptp(np.quantile(w, [0.16, 0.84])) / 2 or w.std()
    scales = family.has_scale and not family.discrete
    of_counts = _extra_poisson if family.name == "poisson" else None
    if np.ndim(problem.outcome.precision):
        of_counts = _extra_binomial
    # Only then has the standardised residual one distribution in all rows.
    even_gamma = family.name == "gamma" and not problem.outcome.dispersion
    alike = family.location or even_gamma
    of_shape = _shape_scores(joint) if alike and not family.estimated_shapes else None
    # With several latent variables x is their index, whose bend no formula can mend.
    bends = not problem.several
    link = LINKS[family.link]
    usual = family.clip(problem.y.mean(keepdims=True))
    unit = np.sqrt(family.variance(usual, joint.sigma)) / link.slope(usual, usual)

    def scores(
        x: Array, y: Array, mean: Array, sigma: Sigma, own: list[Array]
    ) -> Iterator[Array]:
        by_mean, by_sigma = own[:2]
        level = _bounded((x - middle) / spread, _LATENT_BOUND)
        if of_counts:
            yield of_counts(y, mean, sigma)
        if scales:
            yield by_sigma
            yield by_sigma * level
            yield by_sigma * (level**2 - 1)
        if of_shape is not None:
            sd = np.sqrt(joint.family.variance(mean, sigma))
            yield from of_shape(_bounded((y - mean) / sd, _RESIDUAL_BOUND))
        if bends:
            by_predictor = by_mean * (link.slope(mean, mean) * unit)
            yield by_predictor * level**2
            yield by_predictor * level**3

    positions = itertools.count()
    counts = 3 * scales + bool(of_counts), 2 * bool(of_shape), 2 * bends
    variance, shape, form = ([next(positions) for _ in range(k)] for k in counts)
    count = next(positions)
    if scales and problem.layout.has_role("sigma", "in_score"):
        del variance[0]
    probes = Probes(Departures(count, scores), variance, shape, form, scales)
    return probes if count else None


def _shape_scores(joint: Joint) -> Callable[[Array], Iterator[Array]]:
    """Return a cubic and a quartic in the bounded residual that keep two moments."""
    family, sigma = joint.family, joint.sigma
    mean = np.ones(1) * (not family.location)
    stable = float(family.stabilize(mean, sigma)[0])
    y, weights = family.outcomes(stable, stable, sigma, 0.2)
    mass = weights * np.exp(family.logpdf(y, mean, sigma))
    z = (y - mean) / np.sqrt(family.variance(mean, sigma))
    powers = np.vander(_bounded(z, _RESIDUAL_BOUND), 5, increasing=True)
    moments = (np.vander(z, 3).T * mass) @ powers
    lower = np.linalg.solve(moments[:, :3], moments[:, 3:])
    coefficients = np.vstack([-lower, np.eye(2)])
    coefficients /= np.sqrt(mass @ (powers @ coefficients) ** 2)

    def scores(u: Array) -> Iterator[Array]:
        for c in coefficients.T:
            total = c[-1] * u
            for coefficient in c[-2:0:-1]:  # Horner's rule, in place
                total += coefficient
                total *= u
            total += c[0]
            yield total

    return scores


def _extra_poisson(y: Array, mean: Array, sigma: Sigma) -> Array:
    """Return Dean's score for overdispersion, damped for large means."""
    return np.asarray(((y - mean) ** 2 - y) / (1 + mean))


def _extra_binomial(y: Array, mean: Array, sigma: Sigma) -> Array:
    variance = mean * (1 - mean)
    residual = y - mean
    excess = residual**2 / sigma**2 - variance - residual * (1 - 2 * mean)
    return np.asarray(excess / (variance + 0.01))
