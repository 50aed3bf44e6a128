"""Detection of separation, under which a discrete outcome's fit has no finite root."""

import numpy as np
from scipy.optimize import linprog

from meerr._arrays import Array
from meerr.design.problem import Problem
from meerr.engine.regression import Regression


def separating_direction(problem: Problem, x: Array, fit: Regression) -> Array | None:
    """Return coefficients along which the fit improves for ever, if there are any.

    Such a direction lowers the predictor only where the outcome is at its least,
    raises it only where it is at its most, and leaves it alone elsewhere.
    """
    family, y = problem.family, problem.y
    lower, upper = family.support
    margin = np.minimum(fit.mean - lower, upper - fit.mean).min()
    if not family.discrete or problem.mean.start is not None or margin > 1e-6:
        return None
    design = problem.mean.pull_back(fit.beta, problem.mean.curves(x))
    sign = (y == upper) * 1.0 - (y == lower)
    signed, inner = (design * sign[:, None])[sign != 0], design[sign == 0]
    result = linprog(
        -signed.sum(axis=0),
        A_ub=-signed,
        b_ub=np.zeros(len(signed)),
        A_eq=inner if len(inner) else None,
        b_eq=np.zeros(len(inner)) if len(inner) else None,
        bounds=(-1, 1),
    )
    return result.x if result.success and -result.fun > 1e-4 else None
