"""Trapezoid rules on the real line."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from meerr._arrays import Array

CORE = 6.5  # a normal density has 1e-10 of its mass further out, in sds


def line_rule(
    lower: float, upper: float, step: float, reach: float
) -> tuple[Array, Array]:
    """Return points and weights that cover ``[lower - reach, upper + reach]``.

    Points are ``step`` apart. Where ``reach`` is long, as for a heavy-tailed density,
    they spread out geometrically beyond the core. The spreading is a smooth change of
    variable, which keeps the trapezoid rule's fast convergence.
    """
    if reach <= 2 * CORE:
        first, last = np.floor((lower - reach) / step), np.ceil((upper + reach) / step)
        points = np.arange(first, last + 1) * step
        return points, np.full(len(points), step)
    step *= 0.75  # the spreading reaches into the core
    rate = 3 * step
    lower, upper = lower - CORE, upper + CORE
    t, weights = line_rule(lower, upper, step, 0.0)
    extra = step * np.arange(1, np.ceil(3 * np.log(reach / rate + 1)) + 1)
    t = np.concatenate([t[0] - extra[::-1], t, t[-1] + extra])
    right, left = np.exp((t - upper) / rate), np.exp((lower - t) / rate)
    return t + rate * (right - left), weights[0] * (1 + right + left)


# Away from a kernel's centre, the spacing that it needs grows at this rate.
_WIDENING = 0.12
_PROBES = np.sinh(np.linspace(-1, 1, 41) * 4) / np.sinh(4)


def uneven_rule(
    centers: Array, widths: Array, step: float, reach: float
) -> tuple[Array, Array]:
    """Return points and weights for kernels of different widths.

    Near each centre, points are at most ``step`` of its widths apart, and they extend
    ``reach`` widths from it. They are a smooth image of the whole numbers.
    """
    picks = np.unique(np.linspace(0, len(centers) - 1, 60).astype(int))
    centers, widths = centers[picks], widths[picks]
    gaps = np.abs(np.gradient(centers)) if len(picks) > 1 else np.zeros(1)
    t = np.unique(centers[:, None] + widths[:, None] * reach * _PROBES)
    # A kernel also stands for its neighbours, which were passed over.
    distance = np.maximum(np.abs(t[:, None] - centers) - gaps, 0)
    density = 1 / (step * np.hypot(widths, _WIDENING * distance).min(axis=1))
    counted = np.append(0, np.cumsum(np.diff(t) * (density[1:] + density[:-1]) / 2))
    fine = np.arange(0, counted[-1] + 0.25, 0.25)
    spacing = np.diff(np.interp(fine, counted, t))[:-1]
    smooth = gaussian_filter1d(spacing, 6, mode="nearest")
    curve = CubicSpline(fine[:-1], t[0] + np.append(0, np.cumsum(smooth)))
    whole = fine[:-1:4]
    return curve(whole), curve(whole, 1)
