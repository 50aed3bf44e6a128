"""Whether an outcome's shape can be seen through the measurement error.

Where it cannot, the likelihood drifts to spikes. Those need countless nodes, and make
the coefficients seem far more precise than they are. So the shape is held.
"""

import numpy as np

from meerr._arrays import Array, average
from meerr.core.integrable import Integrable
from meerr.core.joint import State
from meerr.core.outcome import shape_block
from meerr.working.bounds import Bounds

_MOST_DOUBT = 0.3  # a standard error of the skewness
_MOST_SCATTER_DOUBT = 0.5  # and of the log of sigma
_MUCH = 0.5  # a share of the information on the skewness
_SHOWN = 13.8  # Jarque and Bera's statistic, for p = 0.001


def blur_of(problem: Integrable, state: State, x: Array, sd: Array) -> Array:
    """Return the variance that doubt in X adds to each outcome, over its own."""
    joint = problem.joint(state)
    sides = [np.clip(x + k * sd, *problem.splines.support) for k in (-1, 1)]
    low, high = (joint.stable(problem.predictor_at(state, side)) for side in sides)
    return np.asarray((high - low) ** 2 / 4)


def hides_the_scatter(problem: Integrable, state: State) -> bool:
    """Whether the error leaves even the outcome's sd all but unknown."""
    blur = blur_of(problem, state, *problem.locate(state.theta))
    information = 2 * problem.weights @ (1 + blur) ** -2  # on the log of that sd
    return bool(information < _MOST_SCATTER_DOUBT**-2)


def with_shapes_held(problem: Integrable, state: State, bounds: Bounds) -> Bounds:
    """Return bounds that keep the shapes where they are."""
    for block in map(shape_block, problem.family.estimated_shapes):
        value = problem.layout.value(state.theta, block)
        bounds = bounds.limited(problem.layout, block, value, value)
    return bounds


def is_hidden(residuals: Array, blur: Array, weights: Array) -> bool:
    """Whether the error leaves little of the shape, and the residuals show none.

    ``blur`` is the variance that doubt in X adds to each outcome, over its own.
    """
    n = len(blur)
    kept = average((1 + blur) ** -3, weights)  # of the information on a skew
    if kept > _MUCH or 6 / (kept * n) < _MOST_DOUBT**2:
        return False
    z = residuals / np.sqrt(1 + blur)
    z -= average(z, weights)
    z /= np.sqrt(average(z**2, weights))
    skew, excess = average(z**3, weights), average(z**4, weights) - 3
    # The less that is kept, the likelier that a shape is that of X.
    return bool(n * (skew**2 / 6 + excess**2 / 24) * kept / _MUCH < _SHOWN)
