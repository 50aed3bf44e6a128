"""Estimating equations that are differentiated numerically."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from meerr._arrays import Array, solve_scaled

_STEP = 1e-6


class Terms:
    """The rows' terms at one point, for `newton`. Parameters must be of order 1."""

    def __init__(
        self, terms: Callable[[Array], Array], x: Array, loss: float | None = None
    ) -> None:
        self._terms = terms
        self._x = x
        self.loss = loss
        self.rows = terms(x)
        self.score: Array = self.rows.sum(axis=0)

    @cached_property
    def information(self) -> Array:
        """Minus the Jacobian of the total."""
        others = self._x + _STEP * np.eye(len(self._x))
        falls = [self.score - self._terms(x).sum(axis=0) for x in others]
        return np.asarray(np.transpose(falls) / _STEP)

    def distance(self, step: Array) -> float:
        """Return a step's squared length, in standard errors."""
        return float(abs(step @ self.score))

    @cached_property
    def inverse(self) -> Array:
        """Turns a row's terms into its influence."""
        return solve_scaled(self.information, len(self.rows) * np.eye(len(self._x))).T
