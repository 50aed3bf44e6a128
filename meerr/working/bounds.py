"""Newton steps that respect the parameters' bounds."""

from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, solve_scaled
from meerr.core.parameters import Layout

_LARGEST_FACTOR = 4.0  # by which a positive parameter changes in one step
_CONTACT = 1e-9  # the relative distance at which a bound counts as touched


@dataclass(frozen=True)
class Bounds:
    """Where each parameter may lie, and how far it may move at once."""

    lower: Array
    upper: Array
    positive: Array
    stride: Array

    @classmethod
    def of(cls, layout: Layout) -> "Bounds":
        """Return the bounds that the blocks declare."""
        return cls(*map(layout.each, ("lower", "upper", "positive", "stride")))

    def limited(
        self, layout: Layout, block: str, lower: float, upper: float
    ) -> "Bounds":
        """Return the bounds with those of one block replaced."""
        own = replace(self, lower=layout.put(self.lower, block, lower))
        return replace(own, upper=layout.put(self.upper, block, upper))

    def range(self, layout: Layout, block: str) -> tuple[float, float]:
        """Return the bounds of a block of one parameter."""
        return layout.value(self.lower, block), layout.value(self.upper, block)

    def take(self, mask: Array, extra: int = 0) -> "Bounds":
        """Select parameters, and append ``extra`` unbounded ones."""
        free = np.full(extra, np.inf)
        return Bounds(
            lower=np.append(self.lower[mask], -free),
            upper=np.append(self.upper[mask], free),
            positive=np.append(self.positive[mask], np.zeros(extra, bool)),
            stride=np.append(self.stride[mask], free),
        )

    def touching(self, x: Array) -> Array:
        """Mark the parameters that sit on a bound."""
        slack = _CONTACT * np.abs(x)
        return np.asarray((x - slack <= self.lower) | (x + slack >= self.upper))

    def step(self, information: Array, score: Array, x: Array) -> tuple[Array, Array]:
        """Solve ``information @ step = score``, holding what would go too far.

        Returns the step, and a mask of the parameters that were held.
        """
        low = np.where(self.positive, x / _LARGEST_FACTOR, x - self.stride)
        high = np.where(self.positive, x * _LARGEST_FACTOR, x + self.stride)
        least = np.maximum(self.lower, low) - x
        most = np.minimum(self.upper, high) - x
        step, held = solve_scaled(information, score), np.zeros(len(x), bool)
        while (outside := ~held & ((step < least) | (step > most))).any():
            step, held = np.clip(step, least, most), held | outside
            free = ~held
            rest = score[free] - information[np.ix_(free, held)] @ step[held]
            step[free] = solve_scaled(information[np.ix_(free, free)], rest)
        return step, held
