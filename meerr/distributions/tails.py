"""A normal distribution, of which some values are known only to lie in a tail."""

import numpy as np
from scipy import special

from meerr._arrays import Array

_ROUNDS = 200
_CLOSE = 1e-6  # in sds


def tail_mean(z: Array) -> Array:
    """Return the mean of a standard normal above ``z``."""
    return np.asarray(np.sqrt(2 / np.pi) / special.erfcx(np.clip(z, -25, 1e6) / 2**0.5))


def censored_normal(values: Array, side: Array) -> tuple[float, float]:
    """Return the mean and sd by EM. ``side`` is -1 or 1 where a value is a limit."""
    seen = values[side == 0]
    (limits, sides), counts = np.unique(
        np.array([values, side])[:, side != 0], axis=1, return_counts=True
    )
    mean, sd = float(values.mean()), float(values.std())
    for _ in range(_ROUNDS):
        z = sides * (limits - mean) / sd
        beyond = tail_mean(z)
        step = (np.sum(seen - mean) / sd + counts @ (sides * beyond)) / len(values)
        total = np.sum((seen - mean) ** 2) / sd**2 + counts @ (1 + z * beyond)
        square = total / len(values)
        mean, sd = mean + sd * step, sd * float(np.sqrt(square - step**2))
        if abs(step) + abs(square - 1) < _CLOSE:
            break
    return float(mean), sd
