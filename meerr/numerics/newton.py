"""Newton's method, with the damping of Levenberg and Marquardt."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from meerr._arrays import Array, solve_scaled

# Squared distances from the root, in standard errors: one that counts as converged,
# and one at which to stop.
CONVERGED = 1e-4
CLOSE = 1e-10
_LEAST_DAMPING = 1e-12
_MOST_DAMPING = 1e6


class Point(Protocol):
    """Estimating equations at one value of their parameters.

    Only points that the solver accepts are asked for their ``information``.
    """

    @property
    def loss(self) -> float | None:
        """What the root minimises, or None if only its slope is at hand."""

    @property
    def score(self) -> Array:
        """The equations' total."""

    @property
    def information(self) -> Array:
        """Minus the Jacobian of `score`."""

    def distance(self, step: Array) -> float:
        """Return a step's squared length, in standard errors."""


class OfLikelihood:
    """A `Point` whose information is the inverse of its estimates' covariance."""

    score: Array

    def distance(self, step: Array) -> float:
        """Return a step's squared length, in standard errors."""
        return float(abs(step @ self.score))


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Solution(Generic[P]):
    """Where the solver stopped."""

    x: Array
    point: P
    converged: bool


def newton(
    evaluate: Callable[[Array], P],
    x: Array,
    iterations: int,
    *,
    close: float = CLOSE,
    cautious: bool = False,
    whitened: bool = True,
) -> Solution[P]:
    """Climb to a root at which the information is positive.

    A ``cautious`` climb starts with short steps, for equations that have poles or other
    roots. ``whitened`` says that the parameters have like scales.
    """
    point = evaluate(x)
    damping, easing = (10.0, 2.0) if cautious else (_LEAST_DAMPING, 10.0)
    for left in range(iterations, -1, -1):
        score, information = point.score, point.information
        if not np.isfinite(information.sum() + score.sum()):
            return Solution(x, point, False)
        size = np.abs(np.diag(information)) + 1e-300
        size = np.full(len(x), size.mean()) if whitened else size
        ridge, root = np.diag(size), np.sqrt(size)
        symmetric = (information + information.T) / 2
        least = np.linalg.eigvalsh(symmetric / np.outer(root, root))[0]
        # Where the surface bends upward, Newton's own step would lead down.
        information = information + (1e-13 + 2 * max(-least, 0)) * ridge
        distance = point.distance(solve_scaled(information, score))
        if distance <= close or not left:
            break
        while damping < _MOST_DAMPING:
            step = solve_scaled(information + damping * ridge, score)
            trial = evaluate(x + step)
            if _improves(point, trial, step):
                x, point = x + step, trial
                damping = max(damping / easing, _LEAST_DAMPING)
                break
            damping = max(10 * damping, 1e-4)
        else:
            break
    return Solution(x, point, bool(distance <= CONVERGED and least > -1e-10))


def _improves(point: Point, trial: Point, step: Array) -> bool:
    if point.loss is not None and trial.loss is not None:
        return trial.loss <= point.loss + 1e-13 * abs(point.loss)
    # The slope along the step must shrink, or the step may have leapt a valley.
    return bool(abs(trial.score @ step) < point.score @ step)
