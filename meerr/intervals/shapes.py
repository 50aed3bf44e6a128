"""The shapes that a prediction region can take."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from meerr._arrays import Array
from meerr.intervals.regions import Band, Interval, LevelSet, Quantiles, Region, Side
from meerr.quadrature.predictive import Densities, Distribution

_MOST_ROUNDS = 8  # between a threshold and the shape that depends on it


@dataclass(frozen=True)
class Means:
    """A prediction that knows only the outcome's mean."""

    mean: Array


Prediction = Means | Distribution


class Invertible(Distribution):
    """A distribution that gives its own quantiles, with no table of its density."""

    @abstractmethod
    def deviate(self, y: Array) -> Array:
        """Return the standard normal deviates at the outcomes' probabilities."""

    @abstractmethod
    def outcome(self, deviate: float) -> Array:
        """Return each row's quantile at the probability of a normal deviate."""


@dataclass(frozen=True)
class _OwnQuantiles(Interval):
    of: Invertible
    side: Side

    def deviation(self, y: Array) -> Array:
        return self.of.deviate(y)

    def outcome(self, deviation: float) -> Array:
        return self.of.outcome(deviation)


def distribution(prediction: Prediction) -> Distribution:
    """Return a prediction that is known to be a whole distribution."""
    assert isinstance(prediction, Distribution)
    return prediction


@dataclass(frozen=True)
class Shape(ABC):
    """Turns predictions into regions. The flags say what the shape needs."""

    side: Side = "both"
    name: ClassVar[str]
    needs_distribution: ClassVar[bool] = True
    needs_continuous: ClassVar[bool] = False
    from_moments: ClassVar[bool] = True  # whole densities take more memory
    takes_side: ClassVar[bool] = True
    picks_working_model: ClassVar[bool] = False

    @abstractmethod
    def region(self, prediction: Prediction) -> Region:
        """Return the regions of the predicted rows."""

    def settled(self, solve: Callable[["Shape"], float]) -> "Shape":
        """Return the shape that agrees with its own threshold."""
        return self


class Constant(Shape):
    """The mean, plus or minus ``zeta``."""

    name = "constant"
    needs_distribution = False

    def region(self, prediction: Prediction) -> Region:
        return Band(prediction.mean, side=self.side)


class Adaptive(Shape):
    """The mean, plus or minus ``zeta`` predictive sds."""

    name = "adaptive"

    def region(self, prediction: Prediction) -> Region:
        whole = distribution(prediction)
        return Band(whole.mean, whole.sd, self.side, whole.limits)


class EqualTails(Shape):
    """The same predictive probability beyond each limit."""

    name = "quantile"
    from_moments = False

    def region(self, prediction: Prediction) -> Region:
        if isinstance(prediction, Invertible):
            return _OwnQuantiles(prediction, self.side)
        return Quantiles(list(distribution(prediction).densities()), self.side)


@dataclass(frozen=True)
class Shortest(Shape):
    """Plus or minus ``zeta`` about the likeliest window of ``half_width``."""

    half_width: float | None = None
    name = "shortest"
    needs_continuous = True
    from_moments = False
    takes_side = False
    picks_working_model = True

    def region(self, prediction: Prediction) -> Region:
        if self.half_width is None:
            return Band(prediction.mean)
        center = np.empty(len(prediction.mean))
        for part in distribution(prediction).densities():
            center[part.index] = _best_window(part, self.half_width)
        return Band(center, within=distribution(prediction).limits)

    def settled(self, solve: Callable[[Shape], float]) -> Shape:
        shape = self
        for _ in range(_MOST_ROUNDS):
            zeta = solve(shape)
            if shape.half_width and abs(zeta / shape.half_width - 1) < 0.005:
                break
            shape = replace(shape, half_width=zeta)
        return shape


class HighestDensity(Shape):
    """All outcomes whose predictive density is above a level common to all rows."""

    name = "set"
    from_moments = False
    takes_side = False

    def region(self, prediction: Prediction) -> Region:
        return LevelSet(list(distribution(prediction).densities()))


def _best_window(part: Densities, half_width: float) -> Array:
    """Return the centre of the window that holds the most probability."""
    y = part.y
    index = np.arange(len(y))
    scale = part.scale if np.ptp(part.scale) else part.scale[:1]
    half = half_width / scale[:, None]
    cells = (part.values[:, 1:] + part.values[:, :-1]) * np.diff(y) * scale[:, None] / 2
    cdf = np.hstack([np.zeros((len(cells), 1)), np.cumsum(cells, axis=1)])

    def cdf_at(points: Array) -> Array:
        at = np.interp(points, y, index)
        cell = np.minimum(at.astype(int), len(y) - 2)
        rise = np.take_along_axis(cells, cell, 1)
        return np.asarray(np.take_along_axis(cdf, cell, 1) + (at - cell) * rise)

    mean = cells @ (y[1:] + y[:-1]) / (2 * cdf[:, -1])
    # Where many windows hold nearly everything, prefer the one about the mean.
    gain = cdf_at(y + half) - cdf_at(y - half)
    gain -= 1e-3 * ((y - mean[:, None]) / half) ** 2
    best = np.clip(gain.argmax(axis=1), 1, len(y) - 2)
    left, middle, right = (gain[np.arange(len(gain)), best + k] for k in (-1, 0, 1))
    vertex = (left - right) / (2 * np.minimum(left + right - 2 * middle, -1e-300))
    center = np.interp(best + np.clip(vertex, -1, 1), index, y)
    return np.asarray(part.shift + part.scale * center)


SHAPES: dict[str, Shape] = {
    shape.name: shape
    for shape in (Constant(), Shortest(), Adaptive(), EqualTails(), HighestDensity())
}
