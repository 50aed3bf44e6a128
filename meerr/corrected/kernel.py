"""Signed weights on values of X, whose averages undo a normal error.

For any smooth ``g``, the weights ``K`` make ``sum_j K(W, x_j) g(x_j)`` nearly unbiased
for ``g(X)``. No weights can do that for every ``g``, so a ridge gives up what only
wild weights could reach.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from meerr._arrays import Array, by_row, slices
from meerr._subsample import subsample
from meerr.core.calibration import NormalCalibration
from meerr.core.problem import Problem
from meerr.distributions.working import Splines, spline_count

RIDGE = 1e-3  # relative to each spline's mass
_FREE_DEGREE = 3  # of the polynomials that the ridge leaves alone
_GRID_SIZES = 120, 900  # the fewest and the most values of X
_STEPS_PER_SD = 1.5
_READINGS_PER_SD = 8  # at least, where fewer than the values of X will do
_REACH = 6  # in error sds
_MOST_LEVELS = 8  # distinct sds that each get their own table
_LEVEL_RATIO = 1.15  # between the sds of the tables that serve an sd column
_ROWS_AT_ONCE = 2000


@dataclass(frozen=True)
class Smearing:
    """How the error moves between the grid of X and a grid of measurements."""

    forward: Array  # (X, W), probabilities of the measurement given X
    backward: Array  # (W, X), probabilities of X given the measurement
    splines: Array  # (X, K)
    density: Array  # (X,)

    def undo(self, target: Array, ridge: Array) -> Array:
        """Return ``E(g + c'B | W)``, with the ``c`` that removes its bias for ``g``."""
        weighted = by_row(self.density, self.splines).T
        smoothed = self.backward @ self.splines
        system = weighted @ self.forward @ smoothed + ridge
        first = self.backward @ target
        bias = weighted @ (target - self.forward @ first)
        return np.asarray(first + smoothed @ np.linalg.solve(system, bias))


@dataclass(frozen=True)
class Kernel:
    """A grid and a rough density of X.

    They are fixed once, so that the equations are smooth in the error's size.
    """

    x: Array
    density: Array
    widths: tuple[float, float]  # the noisiest row's least and greatest sd, along X
    k: int  # the latent variable's position
    splines: Splines

    @classmethod
    def lay_out(
        cls, problem: Problem, theta: Array, calibration: NormalCalibration, k: int = 0
    ) -> "Kernel":
        """Take the density to be the average of the rows' normal posteriors."""
        variable, splines = problem.measurement.latents[k], problem.splines
        w, sd = variable.locate(problem.layout, theta)
        lower, upper = variable.support
        if k:
            splines = Splines.covering(w, lower, upper, spline_count(problem.n))
        profile = variable.sd_profile(problem.layout, theta)
        factors = profile(splines.subdivide(4)) if profile else np.ones(1)
        smallest = np.min(sd[sd > 0], initial=upper - lower) * factors.min()
        size = np.clip(_STEPS_PER_SD * (upper - lower) / smallest, *_GRID_SIZES)
        x = np.linspace(lower, upper, int(size))
        part = problem.take(subsample(problem.n, 2000))
        mean, covariance = calibration.posterior(part, theta)
        width = np.sqrt(covariance[:, k, [k]] + 0.05 * calibration.covariance[k, k])
        density = (np.exp(-0.5 * ((x - mean[:, [k]]) / width) ** 2) / width).sum(axis=0)
        density = density / density.sum() + 1e-4 / len(x)
        widths = sd.max() * factors.min(), sd.max() * factors.max()
        return cls(x, density, widths, k, splines)

    def unbiased(
        self, problem: Problem, theta: Array, functions: Callable[[Array], Array]
    ) -> Array:
        """Return each row's nearly unbiased estimates of some functions of X."""
        values = functions(self.x)

        def along_grid(smearing: Smearing) -> Array:
            return smearing.undo(values, self._ridge)

        return self.by_row(problem, theta, along_grid, functions)

    def expected(self, problem: Problem, theta: Array, values: Array) -> Array:
        """Return the mean of `unbiased` at each X of the grid, for a usual row."""
        variable = problem.measurement.latents[self.k]
        sd = variable.locate(problem.layout, theta)[1]
        profile = variable.sd_profile(problem.layout, theta)
        usual = np.sqrt(np.sum(sd**2) / max(np.count_nonzero(sd), 1))
        widths = usual * (profile(self.x) if profile else np.ones(len(self.x)))
        if widths.max() < self.x[1] - self.x[0]:
            return values
        smearing = self._smearing(self._readings(usual / sd.max()), widths)
        undone = smearing.undo(values, self._ridge)
        return np.asarray(smearing.forward @ undone)

    def _readings(self, share: float) -> Array:
        """Return a grid of measurements, for a share of the noisiest row's sd."""
        step = self.x[1] - self.x[0]
        narrowest, widest = np.divide(self.widths, step)
        margin = int(_REACH * min(widest, 2 * share * widest + 1, len(self.x) - 1)) + 1
        stride = max(int(share * narrowest / _READINGS_PER_SD), 1)
        steps = np.arange(-margin, len(self.x) + margin + stride - 1, stride)
        return np.asarray(self.x[0] + step * steps)

    @cached_property
    def _ridge(self) -> Array:
        """A penalty on a spline's distance from the nearest low polynomial."""
        splines = self._basis
        mass = np.diag(self.density @ splines)
        t = np.linspace(-1, 1, len(self.x))
        powers = np.vander(t, _FREE_DEGREE + 1)
        free = np.linalg.lstsq(splines, powers, rcond=None)[0]
        shared = mass @ free
        spared = shared @ np.linalg.solve(free.T @ shared, shared.T)
        return np.asarray(RIDGE * (mass - spared))

    def by_row(
        self,
        problem: Problem,
        theta: Array,
        along_grid: Callable[[Smearing], Array],
        exactly: Callable[[Array], Array],
    ) -> Array:
        """Tabulate functions of the measurement, and read them at each row's.

        ``exactly`` gives them for rows that have next to no error.
        """
        variable = problem.measurement.latents[self.k]
        w, sd = variable.locate(problem.layout, theta)
        out = np.zeros((problem.n, *exactly(self.x[:1]).shape[1:]))
        step = self.x[1] - self.x[0]
        profile = variable.sd_profile(problem.layout, theta)
        for level, shares in _levels(sd):
            widths = level * (profile(self.x) if profile else np.ones(len(self.x)))
            read, ends = exactly, self.x[[0, -1]]
            if widths.max() >= step:
                grid = self._readings(level / sd.max())
                table = along_grid(self._smearing(grid, widths))
                read, ends = CubicSpline(grid, table), grid[[0, -1]]
            rows = np.flatnonzero(shares)
            for part in slices(len(rows), _ROWS_AT_ONCE):
                own = rows[part]
                out[own] += by_row(shares[own], read(np.clip(w[own], *ends)))
        return out

    def _smearing(self, grid: Array, sd: Array) -> Smearing:
        log = grid - self.x[:, None]
        log *= log
        log *= -0.5 / sd[:, None] ** 2
        forward = np.exp(np.maximum(log, -600, out=log), out=log)
        forward *= 1 / forward.sum(axis=1, keepdims=True)
        backward = forward.T * self.density
        backward *= 1 / backward.sum(axis=1, keepdims=True)
        return Smearing(forward, backward, self._basis, self.density)

    @cached_property
    def _basis(self) -> Array:
        return self.splines(self.x)


def _levels(sd: Array) -> Iterator[tuple[float, Array]]:
    """Yield error sds, each with the rows' weights on it, linear in the variance."""
    levels = np.unique(sd)
    if len(levels) > _MOST_LEVELS:
        least = max(levels[0], np.median(sd) / 4, 1e-3 * levels[-1])
        count = int(np.log(levels[-1] / least) / np.log(_LEVEL_RATIO)) + 2
        levels = np.unique([levels[0], *np.geomspace(least, levels[-1], count)])
    for level, unit in zip(levels, np.eye(len(levels))):
        yield level, np.interp(sd**2, levels**2, unit)
