"""Quadrature nodes for the latent variable, spaced by how fast the integrand moves."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from meerr._arrays import Array, subsample, undefined_rows
from meerr.design.problem import Joint, Problem, Rows, State
from meerr.distributions.laws import ErrorLaw
from meerr.errors import FitError

# Node spacing in local sds. The trapezoid rule's error for a normal is then 3e-8.
SPACING = 1.05
MOST_NODES = 400_000
_PROBES_PER_KNOT = 16


@dataclass(frozen=True)
class Pace:
    """How many outcome sds the mean moves per unit of X, for the fastest rows."""

    x: Array
    speed: Array
    window: tuple[float, float]  # stable outcomes that are worth resolving
    spread: float  # sd of the observed outcomes on the stable scale

    @classmethod
    def measure(cls, joint: Joint, rows: Rows, y: Array) -> "Pace":
        """Probe the mean on rows with extreme and typical loadings."""
        if joint.shifts:
            y = y - rows.loadings[:, 0]
        stable = joint.family.stabilize(joint.family.clip(y), joint.sigma)
        margin = max(0.5 * np.ptp(stable), min(joint.family.reach(joint.sigma), 200))
        window = stable.min() - margin, stable.max() + margin

        loadings = rows.loadings[subsample(len(y), 2000)]
        ranks = np.linspace(0, len(loadings) - 1, 7).astype(int)
        varied = np.argsort(-loadings.std(axis=0))[:4]
        probes = loadings[np.unique(np.argsort(loadings[:, varied], axis=0)[ranks])]
        if joint.shifts:
            probes[:, 0] = 0
        x = joint.working.splines.subdivide(_PROBES_PER_KNOT)
        level = joint.stable(probes @ joint.curves(x).T)
        slope = np.gradient(level, x, axis=1)
        speed = np.sqrt(slope**2 + 3 * np.abs(np.gradient(slope, x, axis=1)))
        relevant = (level > window[0]) & (level < window[1]) & np.isfinite(speed)
        return cls(x, np.where(relevant, speed, 0).max(axis=0), window, stable.std())

    def for_moments(self) -> "Pace":
        """Slow the pace to what means and variances need: the curve's own shape."""
        factor = min(1.0, 2 / max(self.spread, 1e-12))
        return Pace(self.x, self.speed * factor, self.window, self.spread)


def outgrown(problem: Problem, before: State, after: State, slack: float = 1) -> bool:
    """Whether nodes chosen at one state no longer suit another."""
    ratios = (after.theta[[problem.p, -1]] + 1e-300) / (
        before.theta[[problem.p, -1]] + 1e-300
    )
    part = problem.mean.take(subsample(problem.n, 300))
    old, new = (part.loadings(s.theta[: problem.p])[:, 1:] for s in (before, after))
    # A mean that barely moves with X sets no pace, however its slope changes.
    flat = before.theta[problem.p] / 4 if problem.joint(before).shifts else 0
    size = np.sum(old**2) + flat * len(old)
    steeper = np.sum((new - old) ** 2) > (0.15 * slack) ** 2 * size
    return bool(steeper or np.abs(np.log(ratios)).max() > 0.3 * slack)


class Ruler:
    """A smooth map from whole numbers to nodes, for errors of at least a given sd.

    The support is ``length`` steps long. Beyond it nodes go on evenly.
    """

    def __init__(self, joint: Joint, pace: Pace, law: ErrorLaw, sd: float) -> None:
        x, working = pace.x, joint.working
        bend = np.abs(working.splines(x, 2) @ working.coefficients)
        # The close knots of a large sample bend little, and need fewer nodes each.
        per_knot = 3 if working.splines.size <= 16 else 2
        knots = per_knot / (_PROBES_PER_KNOT * np.gradient(x))
        precision = (law.sharpness / sd) ** 2 + pace.speed**2 + bend + knots**2
        smooth = gaussian_filter1d(
            maximum_filter1d(np.log(precision) / 2, 7), 3, mode="nearest"
        )
        density = np.exp(smooth) * joint.refine / SPACING
        steps = np.append(0, np.cumsum(np.diff(x) * (density[1:] + density[:-1]) / 2))
        if not steps[-1] < 1e12:
            raise FitError(_TOO_FINE)
        self.length = int(np.ceil(steps[-1]))
        self._x, self._steps = x, steps * self.length / steps[-1]
        self._edge_step = SPACING * sd / (law.sharpness * joint.refine)
        self._curve = CubicSpline(self._steps, x)

    def _position(self, x: Array) -> Array:
        inside = np.clip(x, self._x[0], self._x[-1])
        return np.interp(inside, self._x, self._steps) + (x - inside) / self._edge_step

    def near(self, w: Array, reach: float, bounded: bool) -> tuple[Array, Array]:
        """Return the nodes within ``reach`` of sorted values, and their weights."""
        gaps = np.flatnonzero(np.diff(w) > 2 * reach)
        first = np.floor(self._position(w[np.append(0, gaps + 1)] - reach))
        last = np.ceil(self._position(w[np.append(gaps, -1)] + reach))
        if bounded:
            first = np.clip(first, 0, self.length - 1)
            last = np.clip(last, first + 1, self.length)
        counts = (last - first).astype(int)
        if counts.sum() > (MOST_NODES if bounded else 100 * MOST_NODES):
            raise FitError(_TOO_FINE)
        starts = np.repeat(first - np.cumsum(counts) + counts, counts)
        steps = np.unique(starts + np.arange(counts.sum())) + 0.5
        inside = np.clip(steps, 0, self.length)
        x = self._curve(inside) + (steps - inside) * self._edge_step
        return x, np.where(steps == inside, self._curve(inside, 1), self._edge_step)


_TOO_FINE = (
    "The outcome's scatter about the mean is too small, beside the range of the mean, "
    "to integrate over the latent variable. Check for gross outliers in the "
    "measurement, and that a known sigma is an sd in the outcome's units."
)


@dataclass(frozen=True)
class Grid:
    """Nodes with everything that depends on X alone tabulated on them."""

    x: Array  # (J,)
    log_weight: Array  # (J,)
    curves: Array  # (J, T)
    basis: Array  # (J, K)

    @classmethod
    def on(cls, joint: Joint, x: Array, weights: Array) -> "Grid":
        """Tabulate the model, leaving out nodes at which the mean is undefined."""
        curves = joint.curves(x)
        keep = ~undefined_rows(curves)
        if not keep.any():  # all beyond the mean's domain: use its nearest edge
            edge = np.clip(x[:1], *joint.working.splines.support)
            x, weights, curves = edge, np.ones(1), joint.curves(edge)
            keep = np.ones(1, bool)
        x = x[keep]
        return cls(x, np.log(weights[keep]), curves[keep], joint.working.splines(x))
