"""The functions of the true value and of the covariates, of which channels are made."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from meerr._arrays import Array, weighted_quantiles

_DAMPING = 0.0
_MANY_VALUES = 7  # from which a covariate gets a curve


def softened(standard: Array) -> Array:
    """Bend standardised values to level off, so that no far row is extrapolated to."""
    return np.asarray(2.5 * np.tanh(standard / 2.5))


@dataclass(frozen=True)
class Bends:
    """Natural splines without their lines, scaled so that a ridge penalises bending.

    With coefficients of sd 1, their sum has an sd of about 1 over the rows.
    """

    knots: Array  # (K,)
    values: Array  # (K, K - 2), at the knots

    @classmethod
    def of(cls, x: Array, weights: Array, count: int, evenness: float) -> "Bends":
        """Place knots between the quantiles and, by ``evenness``, even spacing."""
        knots = weighted_quantiles(x, np.linspace(0.005, 0.995, count), weights)
        if not np.ptp(knots):
            knots = np.linspace(x.min(), x.max() + 1e-9, count)
        knots += evenness * (np.linspace(knots[0], knots[-1], count) - knots)
        through = CubicSpline(knots, np.eye(count), bc_type="natural")
        # Where knots are close, the rows are many, and a curve may turn faster.
        bending = through(knots[1:-1], 2) * np.gradient(knots)[1:-1, None] ** 1.5
        values = np.linalg.pinv(bending)
        values -= np.vander(knots, 2) @ np.polyfit(x, cls(knots, values)(x), 1)
        rows = cls(knots, values)(x)
        _, sizes, turned = np.linalg.svd(rows / len(x) ** 0.5, full_matrices=False)
        damping = (sizes / (sizes[0] + 1e-300)) ** _DAMPING
        size = np.linalg.norm(sizes * damping) + 1e-12
        return cls(knots, values @ turned.T * damping / size)

    def __call__(self, x: Array) -> Array:
        """Evaluate them in a last axis. Beyond the knots they go on straight."""
        spline = CubicSpline(self.knots, self.values, bc_type="natural")
        inside = np.clip(x, self.knots[0], self.knots[-1])
        out, beyond = spline(inside), np.nonzero(x != inside)
        out[beyond] += (x - inside)[beyond][:, None] * spline(inside[beyond], 1)
        return np.asarray(out)


def takes_a_curve(column: Array) -> bool:
    """Whether a covariate has values enough for more than a line."""
    return len(np.unique(column)) >= _MANY_VALUES
