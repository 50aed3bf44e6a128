"""The shapes that a prediction region can take."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from meerr._arrays import Array
from meerr.engine.forecast import Densities
from meerr.intervals.regions import Band, LevelSet, Region


@dataclass(frozen=True)
class Shape(ABC):
    """Turns predictions into regions. The flags say what the shape needs."""

    name = ""
    needs_model = (
        True  # the outcome's law given W, which only the semiparametric fit has
    )
    needs_continuous = False
    from_moments = True  # rather than from whole densities, which take more memory
    picks_working_model = False

    @abstractmethod
    def region(self, forecast: Any) -> Region:
        """Return the regions of the forecast's rows."""

    def refined(self, zeta: float) -> "Shape | None":
        """Return a better shape for this threshold, if there is one."""
        return None

    def settled(self, solve: Callable[["Shape"], float]) -> "Shape":
        """Alternate between the threshold and the shape until they agree."""
        shape = self
        if type(self).refined is not Shape.refined:
            for _ in range(8):
                if (better := shape.refined(solve(shape))) is None:
                    break
                shape = better
        return shape


@dataclass(frozen=True)
class Constant(Shape):
    """The mean, plus or minus ``zeta``."""

    name = "constant"
    needs_model = False

    def region(self, forecast: Any) -> Region:
        return Band(forecast.mean)


@dataclass(frozen=True)
class Adaptive(Shape):
    """The mean, plus or minus ``zeta`` predictive sds."""

    name = "adaptive"

    def region(self, forecast: Any) -> Region:
        sd = forecast.sd
        return Band(forecast.mean, sd)


@dataclass(frozen=True)
class Shortest(Shape):
    """Plus or minus ``zeta`` about the likeliest window of ``half_width``."""

    half_width: float | None = None
    name = "shortest"
    needs_continuous = True
    from_moments = False
    picks_working_model = True

    def region(self, forecast: Any) -> Region:
        if self.half_width is None:
            return Band(forecast.mean)
        center = np.empty(len(forecast.rows.w))
        for part in forecast.densities():
            center[part.index] = part.shift + _best_window(part, self.half_width)
        return Band(center)

    def refined(self, zeta: float) -> Shape | None:
        if self.half_width and abs(zeta / self.half_width - 1) < 0.005:
            return None
        return Shortest(zeta)


@dataclass(frozen=True)
class HighestDensity(Shape):
    """All outcomes whose predictive density is above a level common to all rows."""

    name = "set"
    from_moments = False

    def region(self, forecast: Any) -> Region:
        return LevelSet(list(forecast.densities()))


def _best_window(part: Densities, half_width: float) -> Array:
    """Return the centre of the window that holds the most probability."""
    y, index = part.y, np.arange(len(part.y))
    cells = (part.values[:, 1:] + part.values[:, :-1]) * np.diff(y) / 2
    cdf = np.hstack([np.zeros((len(cells), 1)), np.cumsum(cells, axis=1)])

    def cdf_at(points: Array) -> Array:
        at = np.interp(points, y, index)
        cell = np.minimum(at.astype(int), len(y) - 2)
        return cdf[:, cell] + (at - cell) * cells[:, cell]

    mean = cells @ (y[1:] + y[:-1]) / (2 * cdf[:, -1])
    # Where many windows hold nearly everything, prefer the one about the mean.
    gain = cdf_at(y + half_width) - cdf_at(y - half_width)
    gain -= 1e-3 * ((y - mean[:, None]) / half_width) ** 2
    best, rows = np.clip(gain.argmax(axis=1), 1, len(y) - 2), np.arange(len(gain))
    left, middle, right = (gain[rows, best + k] for k in (-1, 0, 1))
    vertex = (left - right) / (2 * np.minimum(left + right - 2 * middle, -1e-300))
    return np.interp(best + np.clip(vertex, -1, 1), index, y)


SHAPES: dict[str, Shape] = {
    shape.name: shape
    for shape in (Constant(), Shortest(), Adaptive(), HighestDensity())
}
