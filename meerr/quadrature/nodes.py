"""Quadrature nodes for the latent variable, spaced by how fast the integrand moves."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from meerr._arrays import Array, undefined_rows
from meerr._subsample import subsample
from meerr.core.integrable import Integrable
from meerr.core.joint import Joint, Rows, State
from meerr.distributions.error import ErrorDistribution
from meerr.errors import FitError

# Node spacing in local sds. The trapezoid rule's error for a normal is then 3e-8.
SPACING = 1.05
MOST_NODES = 400_000
SHARP = 5.0  # an outcome that spreads over so many of its sds sets the nodes
# For a density such as Student's the rule's error is larger, and ripples from node to
# node. If the outcome is sharp, the ripple's slope would swamp the sandwich's.
_AGAINST_RIPPLE = 1.7
_FINEST_PEAK = 0.01  # in the outcome's sds; a doubtful shape drifts to finer ones
_PROBES_PER_KNOT = 16
_PROBED_ROWS = 2000
_WIDEST_WINDOW = 200.0  # sds beyond the outcomes; only heavy tails reach so far
# Nodes still serve after the slopes change by this share, or a variance by this log.
_SLOPE_SLACK = 0.15
_VARIANCE_SLACK = 0.3


@dataclass(frozen=True)
class MeanSteepness:
    """How many outcome sds the mean moves per unit of X, for the fastest rows."""

    x: Array
    speed: Array
    window: tuple[float, float]  # stable outcomes that are worth resolving
    spread: float  # sd of the observed outcomes on the stable scale

    @classmethod
    def measure(cls, joint: Joint, rows: Rows, y: Array) -> "MeanSteepness":
        """Probe the mean on rows with extreme and typical loadings."""
        if joint.is_additive:
            y = y - rows.loadings[:, 0]
        stable = joint.family.stabilize(joint.family.clip(y), joint.sigma)
        reach = min(joint.family.reach(joint.sigma), _WIDEST_WINDOW)
        margin = max(0.5 * np.ptp(stable), reach)
        window = stable.min() - margin, stable.max() + margin

        loadings = rows.loadings[subsample(len(y), _PROBED_ROWS)]
        ranks = np.linspace(0, len(loadings) - 1, 7).astype(int)
        varied = np.argsort(-loadings.std(axis=0))[:4]
        probes = loadings[np.unique(np.argsort(loadings[:, varied], axis=0)[ranks])]
        if joint.is_additive:
            probes[:, 0] = 0
        x = joint.working.splines.subdivide(_PROBES_PER_KNOT)
        level = joint.stable(probes @ joint.curves(x).T)
        slope = np.gradient(level, x, axis=1)
        speed = np.sqrt(slope**2 + 3 * np.abs(np.gradient(slope, x, axis=1)))
        relevant = (level > window[0]) & (level < window[1]) & np.isfinite(speed)
        speed = np.where(relevant, speed, 0).max(axis=0)
        if rows.dispersion.shape[1]:
            speed = _with_dispersion(joint, rows.dispersion, x, speed)
        if joint.ripples and y.std() > SHARP * joint.sigma:
            speed = speed * _AGAINST_RIPPLE
        return cls(x, speed * _peak_sharpness(joint), window, stable.std())

    def for_moments(self) -> "MeanSteepness":
        """Slow the steepness to what means and variances need: the curve's shape."""
        factor = min(1.0, 2 / max(self.spread, 1e-12))
        return MeanSteepness(self.x, self.speed * factor, self.window, self.spread)


def _peak_sharpness(joint: Joint) -> float:
    """Return how much finer the nodes are for a peak in the outcome's density."""
    needed = joint.family._peak_sharpness() if joint.ripples else 1.0
    if needed == 1:
        return 1.0
    unit = joint.family.restore(np.ones(1), joint.sigma).item() / joint.sigma
    return float(max(min(needed, unit / _FINEST_PEAK), 1.0))


def has_spike(joint: Joint) -> bool:
    """Whether the outcome's density has a peak too fine for the nodes."""
    return joint.ripples and _peak_sharpness(joint) < joint.family._peak_sharpness()


def _with_dispersion(joint: Joint, loadings: Array, x: Array, speed: Array) -> Array:
    """Restate a speed in the sds of the most precise rows, whose sd moves as well."""
    extremes = np.unique([loadings.argmin(axis=0), loadings.argmax(axis=0)])
    sigma = joint.sigma_at(loadings[extremes], joint.dispersion_at(x))
    ratio = sigma / joint.sigma * np.ones(len(x))
    # At three sds, the log density changes about three times as fast as the log sd.
    widening = 3 * np.abs(np.gradient(np.log(ratio), x, axis=1))
    return np.asarray(np.hypot(speed / ratio, widening).max(axis=0))


def needs_new_nodes(
    problem: Integrable, before: State, after: State, slack: float = 1, spare: float = 1
) -> bool:
    """Whether nodes chosen at one state no longer suit another.

    They still do if the outcome's sd has grown by up to the factor ``spare``.
    """
    if np.array_equal(before.theta, after.theta):
        return False
    part = problem.few
    old, new = part.rows(before), part.rows(after)
    joint = part.joint(before)
    # A mean that barely moves with X sets no steepness, however its slope changes.
    flat = joint.sigma**2 / 4 if joint.is_additive else 0
    size = np.sum(old.loadings[:, 1:] ** 2) + flat * part.n
    change = np.sum((new.loadings - old.loadings)[:, 1:] ** 2)
    wider = _width(part.joint(after)) / _width(joint)
    room = min(max(wider, 1), spare)
    ratios = [wider / room, (new.sd.max() + 1e-150) / (old.sd.max() + 1e-150)]
    shifts = np.append(np.log(ratios), new.dispersion - old.dispersion)
    steeper = change > (_SLOPE_SLACK * slack + (room - 1) / 2) ** 2 * size
    return bool(steeper or 2 * np.abs(shifts).max() > _VARIANCE_SLACK * slack)


def _width(joint: Joint) -> float:
    """Return the outcome's scale, with any effect of its shapes on it."""
    if not joint.family.estimated_shapes:
        return joint.sigma
    means = joint.family.clip(np.array([0.5, 5.0]))
    units = np.ptp(joint.family.stabilize(means, joint.sigma))
    return float(1 / (units * _peak_sharpness(joint)))


class NodeMap:
    """A smooth map from whole numbers to nodes, for errors of at least a given sd.

    The support is ``length`` steps long. Beyond it nodes go on evenly.
    """

    def __init__(
        self,
        joint: Joint,
        steepness: MeanSteepness,
        distribution: ErrorDistribution,
        sd: float,
    ) -> None:
        self.sd = sd
        x, working = steepness.x, joint.working
        bend = np.abs(working.splines(x, 2) @ working.coefficients)
        # The close knots of a large sample bend little, and need fewer nodes each.
        per_knot = 3 if working.splines.size <= 16 else 2
        knots = per_knot / (_PROBES_PER_KNOT * np.gradient(x))
        local_sd = sd if joint.sd_profile is None else sd * joint.sd_profile(x)
        kernels = (distribution.sharpness / local_sd) ** 2 + steepness.speed**2
        precision = kernels + bend + knots**2
        envelope = maximum_filter1d(np.log(precision) / 2, 7)
        smooth = gaussian_filter1d(envelope, 3, mode="nearest")
        density = np.exp(smooth) * joint.refine / SPACING
        steps = np.append(0, np.cumsum(np.diff(x) * (density[1:] + density[:-1]) / 2))
        if not steps[-1] < 1e12:
            raise FitError(_TOO_FINE)
        self.length = int(np.ceil(steps[-1]))
        self._x, self._steps = x, steps * self.length / steps[-1]
        edge_sd = np.max(local_sd)
        self._edge_step = SPACING * edge_sd / (distribution.sharpness * joint.refine)
        self._curve = make_interp_spline(self._steps, x, check_finite=False)

    def _position(self, x: Array) -> Array:
        inside = np.clip(x, self._x[0], self._x[-1])
        beyond = (x - inside) / self._edge_step
        return np.asarray(np.interp(inside, self._x, self._steps) + beyond)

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
    dispersion: Array  # (J, D)
    sd_profile: Array | None  # (J,)

    @classmethod
    def at(cls, joint: Joint, x: Array, log_weight: Array) -> "Grid":
        """Tabulate the model."""
        return cls(
            x=x,
            log_weight=log_weight,
            curves=joint.curves(x),
            basis=joint.working.splines(x),
            dispersion=joint.dispersion_at(x),
            sd_profile=joint.sd_profile(x) if joint.sd_profile else None,
        )

    def take(self, kept: Array) -> "Grid":
        """Select nodes."""
        return Grid(
            x=self.x[kept],
            log_weight=self.log_weight[kept],
            curves=self.curves[kept],
            basis=self.basis[kept],
            dispersion=self.dispersion[kept],
            sd_profile=None if self.sd_profile is None else self.sd_profile[kept],
        )

    def under(self, joint: Joint) -> "Grid":
        """Return the same nodes, with the tables that parameters can change redone."""
        return Grid.at(joint, self.x, self.log_weight) if joint.tables_move else self

    @classmethod
    def on(cls, joint: Joint, x: Array, weights: Array) -> "Grid":
        """Tabulate the model, leaving out nodes at which the mean is undefined."""
        grid = cls.at(joint, x, np.log(weights))
        keep = ~undefined_rows(grid.curves)
        if not keep.any():  # all beyond the mean's domain: use its nearest edge
            edge = np.clip(x[:1], *joint.working.splines.support)
            return cls.at(joint, edge, np.zeros(1))
        return grid if keep.all() else grid.take(keep)


def widest_error(joint: Joint) -> float:
    """Return the largest factor by which X multiplies the error's sd."""
    if joint.sd_profile is None:
        return 1.0
    return float(joint.sd_profile(joint.working.splines.subdivide(4)).max())
