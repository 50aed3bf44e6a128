"""The working density of the latent variable: a tilted log-spline."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from meerr._arrays import Array, slices


@dataclass(frozen=True)
class Splines:
    """Cubic B-splines on the support of the latent variable, constant beyond it."""

    knots: Array  # both ends included

    @classmethod
    def covering(cls, w: Array, lower: float, upper: float, size: int) -> "Splines":
        """Place knots between even spacing and the quantiles of ``w``."""
        levels = np.linspace(0, 1, 41)
        # For many quantiles, sorting first is quicker than numpy's selection.
        quantiles = np.quantile(np.sort(np.clip(w, lower, upper)), levels)
        x = np.union1d(np.linspace(lower, upper, 41), quantiles)
        rank = np.interp(x, quantiles, levels, left=0, right=1)
        share = rank + (x - lower) / (upper - lower)
        knots = np.interp(np.linspace(share[0], share[-1], size - 2), share, x)
        # Tied measurements would pile knots on one value.
        return cls(0.95 * knots + 0.05 * np.linspace(lower, upper, size - 2))

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(self.knots) + 2

    @property
    def support(self) -> tuple[float, float]:
        """The first and last knot."""
        return float(self.knots[0]), float(self.knots[-1])

    @cached_property
    def _spline(self) -> BSpline:
        return BSpline(np.pad(self.knots, 3, mode="edge"), np.eye(self.size), 3)

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        """Evaluate every basis function, in a last axis."""
        return np.asarray(self._spline(np.clip(x, *self.support), derivative))

    def subdivide(self, parts: int) -> Array:
        """Return points that cut each knot interval into equal parts."""
        index = np.arange(len(self.knots))
        return np.interp(np.arange(index[-1] * parts + 1) / parts, index, self.knots)

    @cached_property
    def quadrature(self) -> tuple[Array, Array, Array]:
        """Gauss-Legendre nodes on the support, their log weights, and the basis."""
        t, weights = np.polynomial.legendre.leggauss(6)
        half = np.diff(self.knots)[:, None] / 2
        x = (self.knots[:-1, None] + half * (t + 1)).ravel()
        return x, np.log(half * weights).ravel(), self(x)

    @cached_property
    def roughness(self) -> Array:
        """Third differences by knot interval: zero for a normal log density."""
        widths = np.diff(self.knots)
        return np.asarray(self(self.knots[:-1] + widths / 2, 3) * widths[:, None] ** 3)

    def approximate(self, function: Callable[[Array], Array]) -> Array:
        """Return the coefficients of the spline nearest to a function."""
        x, _, basis = self.quadrature
        return np.linalg.lstsq(basis, function(x), rcond=None)[0]

    @cached_property
    def line(self) -> Array:
        """The coefficients of the straight line that is zero at the middle knot."""
        return self.approximate(lambda x: x - self.knots[len(self.knots) // 2])


def likely_range(w: Array, sd: Array, error_sds: float = 2.0) -> tuple[Array, float]:
    """Return the measurements, very noisy ones drawn in, and a margin about them."""
    margin = error_sds * np.median(sd) + 0.02 * w.std()
    # A very noisy reading says little about how far X reaches.
    noise = np.maximum(sd**2 - np.median(sd) ** 2, 0)
    w = w.mean() + (w - w.mean()) * np.sqrt(w.var() / (w.var() + noise))
    return w, float(margin)


def spline_count(n: int) -> int:
    """Return the size of the basis for ``n`` rows. It grows slowly, as a sieve must."""
    return int(np.clip(round(8 + 1.4 * n**0.2), 10, 20))


def covering_splines(w: Array, sd: Array) -> Splines:
    """Return splines that cover the measurements and two error sds more."""
    w, margin = likely_range(w, sd)
    return Splines.covering(w, w.min() - margin, w.max() + margin, spline_count(len(w)))


@dataclass(frozen=True)
class WorkingDensity:
    """The working model ``log f(x | z) = spline(x) + x * tilt(z) + constant(z)``.

    With a quadratic spline this is a normal distribution whose mean is linear in the
    covariates. Beyond the support it is flat, so that a prediction follows an
    extreme measurement.
    """

    splines: Splines
    coefficients: Array  # (K,)
    slopes: Array  # (q,), of the tilt in the working covariates
    flexible: bool = False  # whether its whole shape was fitted to the data

    @property
    def rise_to_edge(self) -> float:
        """How steeply the log density climbs to an end of its support."""
        return float(np.max(self.coefficients[[0, -1]] - self.coefficients[[1, -2]]))

    def moments(self, tilt: Array) -> tuple[Array, Array]:
        """Return the log normaliser (n,) and the basis means (n, K) at each tilt."""
        alike = tilt.min() == tilt.max()
        if alike:
            tilt, row = tilt[:1], np.zeros(len(tilt), int)
        else:
            tilt, row = np.unique(tilt, return_inverse=True)
        _, log_weights, basis = self.splines.quadrature
        base, line = basis @ self.coefficients + log_weights, basis @ self.splines.line
        log_total, means = np.empty(len(tilt)), np.empty((len(tilt), basis.shape[1]))
        for part in slices(len(tilt), 256):
            mass = np.outer(tilt[part], line) + base
            peak = mass.max(axis=1)
            mass -= peak[:, None]
            sums = np.exp(mass, out=mass) @ basis
            total = sums.sum(axis=1)
            log_total[part], means[part] = peak + np.log(total), sums / total[:, None]
        return log_total[row], means.T.take(row, axis=1).T

    def nuisance_score(self, x: Array) -> Array:
        """Return ``f''(x) / f(x)`` as a quadratic in the tilt, (J, 3).

        Times the error variance, it is the change that mimics a larger error.
        """
        slope, bend = (self.splines(x, k) @ self.coefficients for k in (1, 2))
        return np.column_stack([bend + slope**2, 2 * slope, np.ones(len(x))])

    def average_density(self, x: Array, tilt: Array) -> Array:
        """Return the density at ``x``, averaged over rows with the given tilts."""
        basis = self.splines(x)
        log = basis @ self.coefficients + np.outer(tilt, basis @ self.splines.line)
        return np.asarray(np.exp(log - self.moments(tilt)[0][:, None]).mean(axis=0))
