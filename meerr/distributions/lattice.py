"""Trapezoid rules on the real line."""

import numpy as np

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
