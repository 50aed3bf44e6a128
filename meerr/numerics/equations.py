"""Estimating equations that are differentiated numerically."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from meerr._arrays import Array, solve_scaled
from meerr.numerics.jacobian import jacobian
from meerr.numerics.newton import OfLikelihood

_STEP = 1e-6


class Differenced(OfLikelihood):
    """The rows' terms at one point, for `newton`. Parameters are of order ``unit``."""

    def __init__(
        self,
        terms: Callable[[Array], Array],
        x: Array,
        loss: float | None = None,
        unit: float = 1.0,
    ) -> None:
        self._terms = terms
        self._x = x
        self.step = _STEP * unit
        self.loss = loss
        self.rows = terms(x)
        self.score: Array = self.rows.sum(axis=0)

    @cached_property
    def information(self) -> Array:
        """Minus the Jacobian of the total."""

        def total(x: Array) -> Array:
            return np.asarray(self._terms(x).sum(axis=0))

        return -jacobian(total, self._x, self.step, self.score).T

    @cached_property
    def inverse(self) -> Array:
        """Turns a row's terms into its influence."""
        return solve_scaled(self.information, len(self.rows) * np.eye(len(self._x))).T
