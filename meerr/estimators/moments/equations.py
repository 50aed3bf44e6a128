"""Unbiased estimating equations for the mean, under a normal error.

Each has the form ``y a(W) - b(W)``, where ``E[b(W) | X] = m(X) E[a(W) | X]``. For a
polynomial, ``a`` and ``b`` are Hermite polynomials, and the equations are the corrected
normal equations of Cheng and Schneeweiss, *Polynomial regression with errors in the
variables*. For any other mean, ``b`` is found numerically.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from meerr._arrays import Array, by_row, slices
from meerr._subsample import subsample
from meerr.core.calibration import NormalCalibration
from meerr.core.means import FactoredMean
from meerr.core.problem import Problem
from meerr.core.structure import Polynomial, lowered
from meerr.distributions.links import IDENTITY
from meerr.resources import require_memory

# From the rows' loadings (n, T) to the equations in those loadings (n, T).
ByLoading = Callable[[Array], Array]

# Relative to each spline's mass. At 1e-5 the estimates were up to four times noisier
# for a skewed X.
_RIDGE = 1e-3
_GRID_SIZES = 120, 900  # the fewest and the most values of X
_STEPS_PER_SD = 1.5
_REACH = 6  # in error sds
_MOST_LEVELS = 8  # distinct sds that each get their own tables
_LEVEL_RATIO = 1.15  # between the sds of the tables that serve an sd column


def polynomial_equations(
    problem: Problem, theta: Array, polynomial: Polynomial
) -> ByLoading:
    """Return the normal equations, with each power of X estimated without bias."""
    w, errors = problem.measurement.measure(problem.layout, theta)
    d = len(problem.measurement.latents)
    moment = polynomial.moments(w[:, :d], -errors[:, :d, :d])
    powers = polynomial.powers
    with_outcome = np.array([problem.y * moment(a) for a in powers])
    if problem.measurement.of_outcome:
        shared = errors[:, d, :d] / polynomial.half
        for row, a in zip(with_outcome, powers):
            for j in np.flatnonzero(a):
                row -= a[j] * shared[:, j] * moment(lowered(a, int(j)))

    def by_loading(loadings: Array) -> Array:
        coefficients = polynomial.coefficients @ loadings.T
        out = with_outcome.copy()
        for row, a in zip(out, powers):
            for coefficient, b in zip(coefficients, powers):
                row -= coefficient * moment(tuple(np.add(a, b).tolist()))
        return np.asarray(out.T @ polynomial.coefficients)

    return by_loading


@dataclass(frozen=True)
class Deconvolution:
    """Grids and a rough density of X, on which ``a`` and ``b`` are worked out.

    They are fixed once, so that the equations are smooth in the error's size.
    """

    x: Array
    density: Array
    margin: int  # grid steps by which measurements may lie beyond the support

    @classmethod
    def lay_out(
        cls, problem: Problem, theta: Array, calibration: NormalCalibration
    ) -> "Deconvolution":
        """Take the density to be the average of the rows' normal posteriors."""
        lower, upper = problem.splines.support
        sd = problem.locate(theta)[1]
        profile = problem.measured.sd_profile(problem.layout, theta)
        factors = profile(problem.splines.subdivide(4)) if profile else np.ones(1)
        smallest = np.min(sd[sd > 0], initial=upper - lower) * factors.min()
        size = np.clip(_STEPS_PER_SD * (upper - lower) / smallest, *_GRID_SIZES)
        x, step = np.linspace(lower, upper, int(size), retstep=True)
        part = problem.take(subsample(problem.n, 2000))
        mean, covariance = calibration.posterior(part, theta)
        width = np.sqrt(covariance[:, 0] + 0.05 * calibration.covariance[0])
        density = (np.exp(-0.5 * ((x - mean) / width) ** 2) / width).sum(axis=0)
        density = density / density.sum() + 1e-4 / len(x)
        widest = min(sd.max() * factors.max(), upper - lower)
        return cls(x, density, int(_REACH * widest / step) + 1)

    def equations(self, problem: Problem, theta: Array) -> ByLoading:
        """Return ``y a(W) - b(W)``, with ``a = E*(gradient of the mean | W)``."""
        curves = problem.curves_at(theta)
        if isinstance(problem.mean, FactoredMean) and problem.link is IDENTITY:
            a, b = self._row_tables(problem, theta, curves)
            return lambda loadings: by_row(problem.y, a) - _apply(b, loadings)
        # Any other mean is a spline through its own values at a few nodes.
        nodes = problem.splines.subdivide(2)
        through = CubicSpline(nodes, np.eye(len(nodes)))
        a, b = self._row_tables(problem, theta, through)
        at_nodes = curves(nodes)

        def by_loading(loadings: Array) -> Array:
            eta = loadings @ at_nodes.T
            mean = problem.link.mean(eta)
            by_value = by_row(problem.y, a) - _apply(b, mean)
            return np.asarray((by_value * problem.link.slope(eta, mean)) @ at_nodes)

        return by_loading

    def _row_tables(
        self, problem: Problem, theta: Array, basis: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """Return each row's ``a`` (n, T), and its ``b`` (n, T, T) for each curve."""
        w, sd = problem.locate(theta)
        values = basis(self.x)
        size = values.shape[1]
        require_memory(2.0 * problem.n * size**2, "The moment equations")
        tables = np.zeros((problem.n, size, size + 1))
        step = self.x[1] - self.x[0]
        grid = self.x[0] + step * np.arange(-self.margin, len(self.x) + self.margin)
        profile = problem.measured.sd_profile(problem.layout, theta)
        for level, shares in _levels(sd):
            rows = np.flatnonzero(shares)
            widths = level * (profile(self.x) if profile else np.ones(len(self.x)))
            exact = widths.max() < step
            if not exact:
                spline = CubicSpline(grid, self._solve(problem, values, grid, widths))
            for part in slices(len(rows), 2000):
                own = rows[part]
                if exact:
                    found = _products(basis(np.clip(w[own], self.x[0], self.x[-1])))
                else:
                    found = spline(np.clip(w[own], grid[0], grid[-1]))
                tables[own] += by_row(shares[own], found)
        return tables[:, :, -1], tables[:, :, :-1]

    def _solve(self, problem: Problem, values: Array, grid: Array, sd: Array) -> Array:
        """Return ``b`` for each curve, then ``a``, along the grid of measurements.

        ``b = E*(g + c'B | W)`` for the target ``g``, and a ridge system gives the ``c``
        that removes its bias, as in the efficient score.
        """
        log = -0.5 * ((grid - self.x[:, None]) / sd[:, None]) ** 2
        forward = np.exp(np.maximum(log, -600))
        forward /= forward.sum(axis=1, keepdims=True)
        backward = forward.T * self.density
        backward /= backward.sum(axis=1, keepdims=True)
        a = backward @ values
        target = ((forward @ a)[:, :, None] * values[:, None]).reshape(len(values), -1)
        splines = problem.splines(self.x)
        weighted = by_row(self.density, splines).T
        smoothed = backward @ splines
        system = weighted @ forward @ smoothed + np.diag(_RIDGE * weighted.sum(axis=1))
        b = backward @ target
        b += smoothed @ np.linalg.solve(system, weighted @ (target - forward @ b))
        return np.dstack([b.reshape(*a.shape, -1), a])


def _apply(b: Array, values: Array) -> Array:
    return np.asarray(np.einsum("nts,ns->nt", b, values))


def _products(values: Array) -> Array:
    """Return the tables of rows that have no error."""
    return np.dstack([values[:, :, None] * values[:, None], values])


def _levels(sd: Array) -> list[tuple[float, Array]]:
    """Return error sds, each with the rows' weights on it, linear in the variance."""
    levels = np.unique(sd)
    if len(levels) > _MOST_LEVELS:
        least = max(levels[0], np.median(sd) / 4, 1e-3 * levels[-1])
        count = int(np.log(levels[-1] / least) / np.log(_LEVEL_RATIO)) + 2
        levels = np.unique([levels[0], *np.geomspace(least, levels[-1], count)])
    units = np.eye(len(levels))
    return [(s, np.interp(sd**2, levels**2, unit)) for s, unit in zip(levels, units)]
