"""The power transform of Box and Cox, *An analysis of transformations*."""

import numpy as np
from scipy import special

from meerr._arrays import Array

_POWER_STEP = 1e-5


def boxcox(x: Array, power: float = 1.0) -> Array:
    """Return ``(x**power - 1) / power``, which is undefined at 0 and below."""
    x = np.asarray(x, float)
    return np.asarray(special.boxcox(np.where(x > 0, x, np.nan), power))


def inverse_boxcox(t: Array, power: float) -> Array:
    """Invert `boxcox`. For a positive power it goes on, oddly, through 0."""
    if power < 0.01:
        return np.asarray(special.inv_boxcox(t, power))
    base = 1 + power * t
    return np.asarray(np.sign(base) * np.abs(base) ** (1 / power))


def boxcox_by_power(t: Array, power: float, pivot: float) -> Array:
    """Return the derivative of `boxcox` in the power, where its value is ``t``.

    Its value and slope at ``pivot`` are held. Far from 1, a change of power would
    otherwise be mostly one of origin and unit.
    """
    x = np.clip(inverse_boxcox(t, power), 1e-100, None) / pivot
    rise = boxcox(x, power + _POWER_STEP) - boxcox(x, power - _POWER_STEP)
    return np.asarray(pivot**power * rise / (2 * _POWER_STEP))
