"""The columns and curves that the channels are made of, and the priors on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from meerr._arrays import Array, average, with_constant
from meerr.learnt.bases import Bends, softened, takes_a_curve
from meerr.learnt.likelihood import Terms

_X_KNOTS = 10
_Z_KNOTS = 6
_X_REACH = 0.3  # in sds, by which true values may lie beyond the knots
_MOST_COVARIATES = 16  # that get more than a line in the location
_FOREMOST = 4  # that get still more
# The curves of X, before its bends.
_ONE, _LINE, _SQUARE, _SOFT = [0], [1], [2], [3]


@dataclass(frozen=True)
class Features:
    """Standardises X and the covariates, and gives them curves.

    The *index* is the covariates' part of a straight-line prediction. An outcome's
    spread often follows it, as when effects multiply.
    """

    center: Array  # (1 + q,), of X and then the covariates
    unit: Array  # infinite for a covariate that does not vary
    index: Array  # (q,), weights on the standardised covariates
    leading: Array  # the positions of those that predict best
    curved: Array  # of those that get a curve, where q stands for the index
    x_knots: Array
    x_values: Array
    x_range: Array
    z_knots: Array  # (curved, K)
    z_values: Array

    @classmethod
    def learn(cls, x: Array, z: Array, y: Array, weights: Array) -> "Features":
        """Take rows with a plausible X each, and outcomes in the location's units."""
        both = np.column_stack([x, z])
        center = average(both, weights)
        unit = np.sqrt(average((both - center) ** 2, weights))
        unit = np.where(unit > 1e-10 * np.abs(center), unit, np.inf)
        standard = (both - center) / unit
        weighted = standard.T * weights
        gram = weighted @ standard + np.eye(len(unit))
        slopes = np.linalg.solve(gram, weighted @ (y - average(y, weights)))[1:]
        x, z = standard[:, 0], standard[:, 1:]
        varied = np.flatnonzero(np.isfinite(unit[1:]))
        leading = varied[np.argsort(-np.abs(slopes[varied]))[:_MOST_COVARIATES]]
        size = np.sqrt(average((z @ slopes) ** 2, weights))
        index = slopes / size if len(varied) > 1 and size else 0 * slopes
        z = np.column_stack([z, z @ index])
        curved = [k for k in (len(slopes), *leading) if takes_a_curve(z[:, k])]
        of_x = Bends.of(x, weights, _X_KNOTS, 0.5)
        of_z = [Bends.of(z[:, k], weights, _Z_KNOTS, 0.2) for k in curved]
        return cls(
            *(center, unit, index, leading, np.array(curved, int)),
            *(of_x.knots, of_x.values, np.array([x.min(), x.max()])),
            *(np.array([b.knots for b in of_z]), np.array([b.values for b in of_z])),
        )

    @cached_property
    def _bends(self) -> list[Bends]:
        """Those of X, and then of each curved covariate."""
        of_z = map(Bends, self.z_knots, self.z_values)
        return [Bends(self.x_knots, self.x_values), *of_z]

    def curves(self, x: Array) -> Array:
        """Return the functions of X, in a last axis."""
        x = (x - self.center[0]) / self.unit[0]
        plain = np.stack([np.ones(x.shape), x, x * x / 2, softened(x)], axis=-1)
        bends = self._bends[0](x, _X_REACH, self.x_range)
        return np.concatenate([plain, bends], axis=-1)

    def columns(self, z: Array) -> Array:
        """Return a constant, the lines, the softened lines and index, and the bends."""
        z = (z - self.center[1:]) / self.unit[1:]
        both = np.column_stack([z, z @ self.index])
        bends = [own(both[:, k]) for own, k in zip(self._bends[1:], self.curved)]
        soft = softened(both[:, [*self.leading, -1]])
        return with_constant(np.hstack([z, soft, *bends]))

    def terms(self, channels: tuple[str, ...], learns_density: bool) -> Terms:
        """Return the parameters, in groups, each with the usual sd of its prior."""
        q, count = len(self.index), len(self.leading)
        one, lines = [0], 1 + np.flatnonzero(np.isfinite(self.unit[1:]))
        soft = 1 + q + np.arange(count)
        index = [1 + q + count] * bool(self.index.any())
        each = np.arange(len(self.curved) * (_Z_KNOTS - 2)) + 2 + q + count
        bends = each.reshape(-1, _Z_KNOTS - 2)
        foremost = each[: _FOREMOST * (_Z_KNOTS - 2)]
        of_x = 4 + np.arange(_X_KNOTS - 2)
        groups: dict[str, list[tuple[Any, Any, float]]] = {
            "location": [
                (one, _ONE + _LINE, -10),
                (one, of_x, -0.4),
                # A fitted predictor in the place of X has already drawn on the lines.
                (lines, _ONE, 0.4 if learns_density else -3),
                *((own, _ONE, 0.1) for own in bends),
                (soft, _SOFT, 0.05),
                (index, _SOFT, 0.15),
                (foremost, _SOFT, 0.03),
            ],
            "scale": [
                (one, _ONE, -1),
                (one, _SOFT, 0.25),
                (one, of_x, -0.17),
                (soft, _ONE, 0.07),
                (index, _ONE, 0.15),
                (soft[:_FOREMOST], _SOFT, 0.05),
                (foremost, _ONE, 0.03),
            ],
            "skew": [
                (one, _ONE, -0.4),
                (one, _SOFT, 0.1),
                (index, _ONE, 0.1),
                (one, of_x, -0.15),
                (soft[:_FOREMOST], _ONE, 0.05),
            ],
            "tail": [(one, _ONE, -0.25)],
            "density": [
                (one, _LINE + _SQUARE, -2),
                (one, of_x, -0.5),
                (lines, _LINE, 0.3),
            ]
            * learns_density,
        }
        found: list[tuple[int, ...]] = []
        sds: list[float] = []
        for channel, name in enumerate([*channels, "density"]):
            for columns, curves, sd in groups[name]:
                pairs = [(channel, c, k, len(sds)) for c in columns for k in curves]
                found += pairs
                sds += [sd] * bool(pairs)
        where = np.transpose(found)
        return Terms(where[0], where[1], where[2], where[3], np.array(sds, float))
