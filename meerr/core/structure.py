"""How a mean depends on its latent variables: as lines, curves or a polynomial."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from math import comb

import numpy as np

from meerr._arrays import Array, halton
from meerr._subsample import subsample
from meerr.core.means import FactoredMean
from meerr.core.problem import Problem
from meerr.distributions.links import IDENTITY

Powers = tuple[int, ...]
_MOST_DEGREE = 8
_MOST_MONOMIALS = 300
_SCANNED = 500  # values of X, among which a step is sought
_TOLERANCE = 1e-9  # of an identity, against the size of the curves


def _box(problem: Problem) -> tuple[Array, Array]:
    """Return the middle and the half-width of the latent variables' supports."""
    supports = np.array([v.support for v in problem.measurement.latents])
    return supports.mean(axis=1), np.ptp(supports, axis=1) / 2


def _curves(problem: Problem) -> Callable[[Array], Array]:
    curves = problem.curve_mean.curves
    return lambda x: curves(x if problem.several else x[:, 0])


@cache
def _probes(d: int, count: int) -> Array:
    """Return evenly spread points of the cube from -1 to 1."""
    points: Array = 2 * halton(d, count) - 1
    points.flags.writeable = False
    return points


def straight_variables(problem: Problem) -> Array:
    """Mark the latent variables that enter as lines, apart from all the others."""
    d = len(problem.measurement.latents)
    if not isinstance(problem.mean, FactoredMean):
        return np.zeros(d, bool)
    middle, half = _box(problem)
    curves = _curves(problem)
    x = middle + half * _probes(d, 40) / 2
    base = curves(x)
    rises = [curves(x + step / 2) - base for step in np.diag(half)]
    slack = _TOLERANCE * np.abs(base).max()
    return np.array([np.ptp(rise, axis=0).max() < slack for rise in rises])


def has_one_slope(problem: Problem) -> bool:
    """Whether the mean is a line in X with the same slope in every row."""
    if not isinstance(problem.mean, FactoredMean) or problem.link is not IDENTITY:
        return False
    slopes = problem.mean.loadings(np.cos(np.arange(problem.p)))[:, 1:]
    return is_straight(problem) and np.allclose(slopes, slopes[0])


def is_straight(problem: Problem) -> bool:
    """Whether the predictor is a straight line in X at arbitrary coefficients."""
    mean = problem.curve_mean
    start = mean.start
    beta = np.cos(np.arange(problem.p)) if start is None else start * 1.01 + 0.01
    x = np.linspace(*problem.splines.support, 9)
    eta = mean.loadings(beta)[:: max(1, problem.n // 200)] @ mean.curves(x).T
    return bool(np.abs(np.diff(eta, 2)).max() <= 1e-7 * np.abs(np.diff(eta)).max())


def has_jumps(problem: Problem, w: Array) -> bool:
    """Whether the mean steps, somewhere among the measurements of a latent variable."""
    if not w.size:
        return False
    w = w.reshape(len(w), -1)[subsample(len(w), 2000)]
    lower, middle, upper = np.quantile(w, [0.01, 0.5, 0.99], axis=0)
    mean = problem.mean.take(np.zeros(_SCANNED, int))
    beta = np.cos(np.arange(problem.p)) if mean.start is None else mean.start
    for k, variable in enumerate(problem.measurement.latents):
        if not variable.is_calibrated:
            continue
        x = np.tile(middle, (_SCANNED, 1))
        x[:, k] = np.linspace(lower[k], upper[k], _SCANNED)
        x = x if problem.several else x[:, 0]
        values = mean.curves(x) if isinstance(mean, FactoredMean) else mean.at(beta, x)
        rises = np.abs(np.diff(values, axis=0))
        neighbours = np.maximum(rises[:-2], rises[2:])
        if (rises[1:-1] > 10 * neighbours + 0.01 * np.ptp(values, axis=0) + 1e-9).any():
            return True
    return False


@dataclass(frozen=True)
class Polynomial:
    """Curves that are polynomials in ``(x - middle) / half``."""

    middle: Array  # (d,)
    half: Array  # (d,)
    powers: list[Powers]
    coefficients: Array  # (monomials, T)

    @classmethod
    def of(cls, problem: Problem) -> "Polynomial | None":
        """Return the mean's curves as polynomials, if that is what they are."""
        latents = problem.measurement.latents
        if not isinstance(problem.mean, FactoredMean):
            return None
        plain = (v.power is None and v.is_calibrated for v in latents)
        if not latents or not all(plain):
            return None
        d = len(latents)
        middle, half = _box(problem)
        for degree in range(1, _MOST_DEGREE + 1):
            if comb(degree + d, d) > _MOST_MONOMIALS:
                break
            t = _probes(d, 3 * comb(degree + d, d) + 60)
            values = _curves(problem)(middle + half * t)
            if not np.isfinite(values).all():
                break
            powers = _powers(d, degree)
            monomials = np.prod(t[:, None] ** np.array(powers), axis=2)
            fitted = np.linalg.lstsq(monomials, values, rcond=None)[0]
            slack = _TOLERANCE * np.abs(values).max()
            if np.abs(monomials @ fitted - values).max() < slack:
                used = np.abs(fitted).max(axis=1) > slack
                kept = list(itertools.compress(powers, used))
                return cls(middle, half, kept, fitted[used])
        return None

    def curves(self, x: Array) -> Array:
        """Evaluate the curves at real or complex values, given along the last axis."""
        t = (x - self.middle) / self.half
        monomials = np.ones((len(self.powers), *t.shape[:-1]), t.dtype)
        for monomial, powers in zip(monomials, self.powers):
            for j in np.repeat(np.arange(len(powers)), powers):
                monomial *= t[..., j]
        return np.tensordot(monomials, self.coefficients, (0, 0))

    def with_next_powers(self, count: int) -> "Polynomial":
        """Add, for each variable, its first powers that the curves do not span."""
        d, degree = len(self.middle), max(map(sum, self.powers)) + count
        pure = itertools.product(range(d), range(1, degree + 1))
        wanted = [tuple(k * (i == j) for i in range(d)) for j, k in pure]
        powers = list(dict.fromkeys([*self.powers, *wanted]))
        rows = len(powers) - len(self.powers)
        coefficients = np.pad(self.coefficients, ((0, rows), (0, 0)))
        added = np.zeros(d, int)
        for own in wanted:
            j = int(np.argmax(own))
            wider = np.column_stack([coefficients, [own == p for p in powers]])
            if added[j] < count and np.linalg.matrix_rank(wider) == wider.shape[1]:
                coefficients = wider
                added[j] += 1
        used = np.asarray(coefficients.any(axis=1))
        kept = list(itertools.compress(powers, used))
        return replace(self, powers=kept, coefficients=coefficients[used])

    def moments(self, mean: Array, covariance: Array) -> "NormalMoments":
        """Return the moments of the standardised variables under a normal."""
        unit = np.outer(self.half, self.half)
        return NormalMoments((mean - self.middle) / self.half, covariance / unit)

    def expected_curves(self, mean: Array, covariance: Array) -> Array:
        """Return the curves' expectations when X is normal, (n, T)."""
        moments = self.moments(mean, covariance)
        monomials = np.array([moments(powers) for powers in self.powers])
        return np.asarray(monomials.T @ self.coefficients)


def _powers(d: int, degree: int) -> list[Powers]:
    """Return the powers of every monomial up to a total degree."""
    choices = itertools.combinations_with_replacement(range(d + 1), degree)
    return [tuple(choice.count(j) for j in range(d)) for choice in choices]


class NormalMoments:
    """``E(X**powers)`` for normal X, by ``M(a + j) = mean_j M(a) + C_jk a_k M(a - k)``.

    With minus the error covariance for C, this is the Hermite recursion, and gives
    unbiased estimates of the powers of X from W (Stefanski, *Unbiased estimation of a
    nonlinear function of a normal mean with application to measurement error models*).
    """

    def __init__(self, mean: Array, covariance: Array) -> None:
        self._mean = np.ascontiguousarray(mean.T)
        self._covariance = covariance
        self._known: dict[Powers, Array] = {(0,) * mean.shape[1]: np.ones(len(mean))}

    def __call__(self, powers: Powers) -> Array:
        """Return one moment for each row."""
        if powers not in self._known:
            j = int(np.flatnonzero(powers)[0])
            rest = lowered(powers, j)
            total = self._mean[j] * self(rest)
            for k in np.flatnonzero(rest).tolist():
                total += rest[k] * self._covariance[:, j, k] * self(lowered(rest, k))
            self._known[powers] = total
        return self._known[powers]


def lowered(powers: Powers, j: int) -> Powers:
    """Return the powers with one less of variable ``j``."""
    return (*powers[:j], powers[j] - 1, *powers[j + 1 :])
