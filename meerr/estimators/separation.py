"""Detection of separation, under which a discrete outcome's fit has no finite root."""

import numpy as np
from scipy.optimize import linprog

from meerr._arrays import Array
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.encoding.design import Design
from meerr.errors import FitError, listing

_NEAR_END = 1e-6  # a fitted mean this close to the support's end raises suspicion


def refuse_separation(design: Design) -> None:
    """Refuse a discrete outcome that some terms predict perfectly."""
    direction = _separating_direction(design.problem)
    if direction is not None:
        raise FitError(
            f"Separation: {_culprits(design, direction)} predicts "
            f"{design.outcome.label} perfectly in some or all rows, so the "
            "coefficients have no finite estimate. Remove or merge such terms, or add "
            "rows."
        )


def refuse_endless_hazard(design: Design) -> None:
    """Name the terms along which a partial likelihood rises for ever, if it does."""
    problem = design.problem
    if not problem.outcome.times:
        return
    fit = problem.regress(problem.at_face_value())
    if not fit.converged:
        direction = np.linalg.eigh(fit.information)[1][:, 0]
        raise FitError(
            f"The hazard ratio of {_culprits(design, direction)} has no finite "
            "estimate, as when a group has no events. Remove or merge such terms, or "
            "add rows."
        )


def _culprits(design: Design, direction: Array) -> str:
    unwhiten = design.coordinates.unwhiten
    weight = np.abs(unwhiten @ direction) / np.linalg.norm(unwhiten, axis=1)
    names = np.array(design.predictor.names)[weight > 0.2 * weight.max()]
    return listing([name for name in names if name != "Intercept"] or names)


def _separating_direction(problem: Problem) -> Array | None:
    """Return coefficients along which the fit improves for ever, if there are any.

    Such a direction lowers the predictor only where the outcome is at its least,
    raises it only where it is at its most, and leaves it alone elsewhere.
    """
    family, y = problem.family, problem.y
    linear = problem.mean.start is None and problem.link.forward is not None
    if (
        not family.discrete
        or not linear
        or Offer.DISTRIBUTION not in problem.outcome.offers
    ):
        return None
    mean = problem.at_face_value()
    fit = problem.regress(mean)
    lower, upper = family.support
    if np.minimum(fit.mean - lower, upper - fit.mean).min() > _NEAR_END:
        return None
    design = mean.gradient(fit.beta)
    sign = (y == upper) * 1.0 - (y == lower)
    signed = (design * sign[:, None])[sign != 0]
    inner = design[sign == 0]
    result = linprog(
        -signed.sum(axis=0),
        A_ub=-signed,
        b_ub=np.zeros(len(signed)),
        A_eq=inner if len(inner) else None,
        b_eq=np.zeros(len(inner)) if len(inner) else None,
        bounds=(-1, 1),
    )
    return result.x if result.success and -result.fun > 1e-4 else None
