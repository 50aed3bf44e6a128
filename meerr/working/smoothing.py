"""The weight of the working density's roughness penalty.

It follows Wood and Fasiolo, *A generalized Fellner-Schall method for smoothing
parameter optimization*.
"""

import numpy as np

from meerr._arrays import Array, solve_scaled
from meerr.core.problem import Problem

_WEIGHTS = 0.02, 1e4  # the least and the greatest
_FACTORS = 0.2, 20.0  # of one change, beyond which the likelihood is not a quadratic
_SETTLED = 0.25  # a change in the degrees of freedom
# The update creeps. From so many rows on, its rounds cost far less than passes.
_ROUNDS, _MANY_ROWS = 8, 5000


def rounds_for(problem: Problem) -> int:
    """Return how often the weight is updated between passes over the rows."""
    return _ROUNDS if problem.n >= _MANY_ROWS and not problem.older else 1


def next_weight(
    information: Array, rough: Array, weight: float, x: Array, rounds: int
) -> tuple[float, bool]:
    """Update the weight, and say whether it has stopped mattering.

    ``x`` maximises the likelihood's quadratic under the penalty ``weight * rough``.
    """
    root = np.diag(np.sqrt(rough))[:, rough > 0]
    spread = root.T @ solve_scaled(information + np.diag(weight * rough), root)
    variances, axes = np.linalg.eigh(spread)
    squares = (x @ root @ axes) ** 2
    least, most = np.clip(np.multiply(_FACTORS, weight), *_WEIGHTS)

    def shrinkage(other: float) -> Array:
        return np.asarray(1 / (1 + (other - weight) * variances))

    def freedom(other: float) -> float:
        return float(len(variances) - other * variances @ shrinkage(other))

    update = weight
    for _ in range(rounds):
        roughness = squares @ shrinkage(update) ** 2 + 1e-300
        update = float(min(max(freedom(update) / roughness, least), most))
    return update, abs(freedom(update) - freedom(weight)) < _SETTLED
