"""Newton steps that respect the bounds on the two variances."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, solve_scaled


@dataclass(frozen=True)
class Bounds:
    """Bounds on a parameter vector; a positive lower bound marks a variance."""

    lower: Array
    upper: Array

    def take(self, mask: Array, extra: int = 0) -> "Bounds":
        """Select parameters, and append ``extra`` unbounded ones."""
        free = np.full(extra, np.inf)
        return Bounds(
            np.append(self.lower[mask], -free), np.append(self.upper[mask], free)
        )

    def touching(self, x: Array) -> Array:
        """Mark the parameters that sit on a bound."""
        return (x <= self.lower * (1 + 1e-9)) | (x >= self.upper * (1 - 1e-9))

    def step(self, information: Array, score: Array, x: Array) -> tuple[Array, Array]:
        """Solve ``information @ step = score``, holding what would leave its bounds.

        A variance changes at most fourfold. Returns the step, and a mask of the
        parameters that were held.
        """
        variance = self.lower > 0
        least = np.where(variance, np.maximum(self.lower, x / 4), self.lower) - x
        most = np.where(variance, np.minimum(self.upper, x * 4), self.upper) - x
        step, held = np.zeros(len(x)), np.zeros(len(x), bool)
        while True:
            free = ~held
            rest = score[free] - information[np.ix_(free, held)] @ step[held]
            step[free] = solve_scaled(information[np.ix_(free, free)], rest)
            outside = free & ((step < least) | (step > most))
            if not outside.any():
                return step, held
            step, held = np.clip(step, least, most), held | outside
