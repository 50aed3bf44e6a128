"""How far each row pulls a regression, and its residual had it been left out."""

import numpy as np

from meerr._arrays import Array, by_row, row_dot, slices, solve_scaled
from meerr.core.observations import Sampling
from meerr.groups.sums import Groups

MOST_LEVERAGE = 0.9  # a row with a level to itself has 1, and no residual to inflate
_ROWS_AT_ONCE = 8192
_RIDGE = 1e-12  # just above rounding, as a share of the diagonal


def leverage(gradient: Array, weights: Array, group: Array | None = None) -> Array:
    """Return the diagonal of a weighted regression's hat matrix.

    With codes of groups, return each row's total over the rows of its group.
    """
    pulling = by_row(weights, gradient)
    information = gradient.T @ pulling
    # A fit that leaves a coefficient undetermined still has a hat matrix.
    information += np.diag(_RIDGE * np.diag(information) + 1e-300)
    inverse = solve_scaled(information, np.eye(len(information)))
    if group is not None:
        pulling = Groups.of(group).own_totals(pulling)
    out = np.empty(len(gradient))
    for rows in slices(len(out), _ROWS_AT_ONCE):
        out[rows] = row_dot((inverse @ gradient[rows].T).T, pulling[rows])
    return out


def left_out(
    residual: Array, gradient: Array, pull: Array, sampling: Sampling
) -> Array:
    """Return residuals from the fits without each row's unit.

    ``pull`` is the change in the coefficients for a unit rise in each outcome.
    """
    if sampling.cluster is None:
        kept = 1 - np.minimum(row_dot(pull, gradient), MOST_LEVERAGE)
        return np.asarray(residual / kept)
    moved = sampling.own_totals(by_row(residual, pull))
    return np.asarray(residual + row_dot(moved, gradient))
