"""What the anchors miss once the parameters leave the state where they were chosen.

A row's weights on the anchors follow from its features. If two rows with the same
features then move apart, the weights cannot tell. The tilt of an index does so, since
it takes in the row's own reading as the slopes turn. Left out, that would put
standard errors wrong, by half for variables that correlate closely.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from meerr._arrays import Array, by_row
from meerr.core.joint import Rows
from meerr.core.parameters import STEP
from meerr.estimators.semiparametric.projection import System

_FOLLOWED = 1e-4  # the share of a feature's move that the anchors may miss


class Interpolation(Protocol):
    """Anchors, with the rows' weights on them."""

    def spread(self, coefficients: Array, basis: Array) -> Array:
        """Apply anchors' coefficients (M, K, Q) to the rows."""

    def scores_at(self, anchored: Rows) -> Array:
        """Return the projections of the score, were the anchors these rows."""


@dataclass(frozen=True)
class Feature:
    """One column of a field of `Rows`."""

    field: str
    column: int

    @classmethod
    def each(cls, rows: Rows, fields: tuple[str, ...]) -> Iterator["Feature"]:
        """Yield every column of some fields."""
        for field in fields:
            width = getattr(rows, field).size // len(rows.w)
            yield from (cls(field, column) for column in range(width))

    def of(self, rows: Rows) -> Array:
        """Return its value in each row."""
        values = getattr(rows, self.field).reshape(len(rows.w), -1)
        return np.asarray(values[:, self.column])

    def nudged(self, rows: Rows) -> tuple[Rows, float]:
        """Return the rows with a small step added to it, and that step."""
        step = STEP * (float(np.abs(self.of(rows)).max()) or 1.0)
        values = np.array(getattr(rows, self.field), order="C")
        values.reshape(len(rows.w), -1)[:, self.column] += step
        return replace(rows, **{self.field: values}), step


class Drift:
    """Corrects the projection, to first order, for each row's own move."""

    def __init__(self, fields: tuple[str, ...], rows: Rows, anchored: Rows) -> None:
        self._start = {each: each.of(rows) for each in Feature.each(rows, fields)}
        self._anchored = anchored
        self._base: Array | None = None
        self._slopes: dict[Feature, Array] = {}

    def missed(
        self, anchors: Interpolation, rows: Rows, systems: list[System], basis: Array
    ) -> Iterator[Array]:
        """Yield the parts (n, Q) that the interpolated projection lacks."""
        solved = [system.row for system in systems if system.row is not None]
        for feature, start in self._start.items():
            own = feature.of(rows) - start
            theirs = np.concatenate([feature.of(row) for row in solved])
            theirs = (theirs - feature.of(self._anchored))[:, None, None]
            followed = anchors.spread(theirs, np.ones((len(own), 1)))[:, 0]
            if np.abs(own - followed).max() > _FOLLOWED * np.abs(own).max():
                slopes = self._slopes_in(feature, anchors)
                wanted = by_row(own, anchors.spread(slopes, basis))
                yield wanted - anchors.spread(slopes * theirs, basis)

    def _slopes_in(self, feature: Feature, anchors: Interpolation) -> Array:
        if self._base is None:
            self._base = anchors.scores_at(self._anchored)
        if feature not in self._slopes:
            nudged, step = feature.nudged(self._anchored)
            rise = anchors.scores_at(nudged) - self._base
            self._slopes[feature] = rise / step
        return self._slopes[feature]
