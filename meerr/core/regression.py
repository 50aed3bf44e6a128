"""The ordinary fit, with the latent variables set to given values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from meerr._arrays import Array, by_row, solve_scaled
from meerr.core.means import BoundMean


@dataclass(frozen=True)
class Regression:
    """A least-squares, quasi-likelihood or partial-likelihood fit."""

    beta: Array
    mean: Array
    gradient: Array  # (n, p), of the mean in beta
    weights: Array  # (n,), sampling weights over variances, up to a constant
    scores: Array  # (n, p)
    information: Array  # the expectation of minus the scores' total Jacobian
    loss: float
    converged: bool
    curvature: Callable[[], Array]  # that Jacobian itself
    # The estimate and the rows' influence for sigma, a shape or the cuts, by block.
    nuisance: dict[str, tuple[Any, Array]] = field(default_factory=dict)

    @cached_property
    def inverse(self) -> Array:
        """The inverse of the curvature."""
        return solve_scaled(self.curvature(), np.eye(len(self.beta)))

    @property
    def pull(self) -> Array:
        """The change in ``beta`` for a unit rise in each outcome, (n, p)."""
        return np.asarray(by_row(self.weights, self.gradient) @ self.inverse)

    @property
    def influence(self) -> Array:
        """Rows whose mean is about the error of ``beta``."""
        return np.asarray(self.scores @ (len(self.scores) * self.inverse))


class Regressor(Protocol):
    """Fits one outcome on any values of the latent variables."""

    def fit(self, mean: BoundMean, beta: Array | None = None) -> Regression:
        """Solve the estimating equations."""

    def score(self, mean: BoundMean, beta: Array) -> Array:
        """Return the equations' total."""

    def scores(self, mean: BoundMean, beta: Array) -> Array:
        """Return each row's weighted term of the equations, (n, p)."""
