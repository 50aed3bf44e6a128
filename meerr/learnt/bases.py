"""The functions of the true value and of the covariates, of which channels are made."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from meerr._arrays import Array, weighted_quantiles

_ALL = np.array([-np.inf, np.inf])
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
        rows = _straight_beyond(through, x) @ values
        line = np.polyfit(x, rows, 1)
        size = np.sqrt(np.sum((rows - np.vander(x, 2) @ line) ** 2) / len(x))
        return cls(knots, (values - np.vander(knots, 2) @ line) / (size + 1e-12))

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(self.knots, self.values, bc_type="natural")

    def __call__(self, x: Array, reach: float = 0.0, seen: Array = _ALL) -> Array:
        """Evaluate them in a last axis.

        Few rows lie past the knots, so there they level off, at ``reach``. Outside the
        range that was ``seen`` they go on along their last slope.
        """
        ends = self.knots[0] - reach, self.knots[-1] + reach
        outside = x - np.clip(x, min(seen[0], ends[0]), max(seen[1], ends[1]))
        return _straight_beyond(self._spline, np.clip(x, *ends) + outside)


def _straight_beyond(spline: CubicSpline, x: Array) -> Array:
    inside = np.clip(x, spline.x[0], spline.x[-1])
    out, beyond = spline(inside), np.nonzero(x != inside)
    out[beyond] += (x - inside)[beyond][:, None] * spline(inside[beyond], 1)
    return np.asarray(out)


def takes_a_curve(column: Array) -> bool:
    """Whether a covariate has values enough for more than a line."""
    return len(np.unique(column)) >= _MANY_VALUES
