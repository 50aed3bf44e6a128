"""The numerical Jacobian."""

from collections.abc import Callable

import numpy as np

from meerr._arrays import Array


def jacobian(
    function: Callable[[Array], Array],
    x: Array,
    steps: Array | float,
    base: Array | None = None,
) -> Array:
    """Return a function's forward differences, with a row for each entry of ``x``.

    An entry whose step is 0 gets a row of zeros. ``base`` is the value at ``x``.
    """
    base = function(x) if base is None else base
    sizes = np.broadcast_to(steps, x.shape)
    slopes = np.zeros((len(x), *np.shape(base)))
    for k in np.flatnonzero(sizes):
        moved = x.astype(float)
        moved[k] += sizes[k]
        slopes[k] = (function(moved) - base) / sizes[k]
    return slopes
