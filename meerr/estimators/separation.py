"""Detection of separation, under which a fit has no finite root."""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog

from meerr._arrays import Array
from meerr._subsample import is_large, subsample
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.regression import Regression
from meerr.encoding.design import Design
from meerr.errors import FitError, listing
from meerr.outcomes.weibull import Weibull

_LEAST_SHAPE = 1e-3
_FEW_ROWS = 5000
_NEAR_END = 1e-6  # a fitted mean this close to the support's end raises suspicion


def refuse_separation(design: Design) -> None:
    """Refuse an outcome that some terms predict perfectly."""
    refuse_endless(design)
    direction = _separating_direction(design.problem)
    if direction is not None:
        raise FitError(
            f"Separation: {_culprits(design, direction)} predicts "
            f"{design.outcome.label} perfectly in some or all rows, so the "
            "coefficients have no finite estimate. Remove or merge such terms, or add "
            "rows."
        )


def refuse_endless(design: Design, problem: Problem | None = None) -> None:
    """Refuse terms that only censored rows bear on, and all in one direction.

    The scores die away along such terms, so a solver would seem to converge.
    ``problem`` holds the rows that are fitted, if those are not all.
    """
    problem = problem or design.problem
    outcome = problem.outcome
    if (side := outcome.open_sides(problem.y)) is None:
        return
    columns = problem.at_face_value().gradient(np.zeros(problem.p))
    if Offer.RISK_SETS in outcome.offers:  # the baseline hazard is an intercept
        columns = np.column_stack([columns - columns.mean(axis=0), np.ones(problem.n)])
    free = null_space(np.linalg.qr(columns[side == 0], mode="r"), rcond=1e-9)
    if not free.shape[1]:
        _refuse_endless_shape(problem)
        return
    signed = (columns @ free * side[:, None])[side != 0]
    signed = np.unique(signed.round(9), axis=0)
    if not len(signed):
        return
    result = linprog(-signed.sum(0), -signed, np.zeros(len(signed)), bounds=(-1, 1))
    if not result.success or -result.fun < 1e-4:
        return
    direction = (free @ result.x)[: problem.p]
    if Offer.MEAN not in outcome.offers:
        raise _endless_hazard(design, direction)
    raise FitError(
        f"The coefficient of {_culprits(design, direction)} has no finite estimate, "
        f"as when a group has no detected value of {design.outcome.label}. Remove or "
        "merge such terms, or add rows."
    )


def refuse_endless_hazard(design: Design) -> None:
    """Name the terms along which a hazard's likelihood rises for ever, if it does."""
    problem = design.problem
    if Offer.MEAN in problem.outcome.offers:
        return
    fit = problem.regress(problem.at_face_value())
    if not fit.converged:
        raise _endless_hazard(design, np.linalg.eigh(fit.information)[1][:, 0])


def _refuse_endless_shape(problem: Problem) -> None:
    """Refuse a hazard that falls faster than any Weibull's, as late entry allows."""
    outcome = problem.outcome
    if not isinstance(outcome, Weibull) or (outcome.survival.entry <= 0).any():
        return
    fit = problem.regress(problem.at_face_value())
    if fit.nuisance and fit.nuisance[outcome.block][0] < _LEAST_SHAPE:
        raise FitError(
            "Weibull's shape has no estimate above 0: the hazard falls faster than it "
            "allows so long after a time of 0. Count time from a later origin, or use "
            "family='cox'."
        )


def _endless_hazard(design: Design, direction: Array) -> FitError:
    outcome = design.problem.outcome
    return FitError(
        f"The {outcome.ratio_name} of {_culprits(design, direction)} has no finite "
        f"estimate, as when {outcome.endless_when}. Remove or merge such terms, or add "
        "rows."
    )


def _culprits(design: Design, direction: Array) -> str:
    unwhiten = design.coordinates.unwhiten
    weight = np.abs(unwhiten @ direction) / np.linalg.norm(unwhiten, axis=1)
    names = np.array(design.predictor.names)[weight > 0.2 * weight.max()]
    return listing([name for name in names if name != "Intercept"] or names)


def _stays_inside(problem: Problem, fit: Regression) -> bool:
    lower, upper = problem.family.support
    return bool(np.minimum(fit.mean - lower, upper - fit.mean).min() > _NEAR_END)


def _few_rule_it_out(problem: Problem) -> bool:
    """Whether some rows determine every coefficient, and are not separated."""
    part = problem.take(subsample(problem.n, _FEW_ROWS))
    mean = part.at_face_value()
    spreads = np.linalg.svd(mean.gradient(np.zeros(part.p)), compute_uv=False)
    # The columns of all the rows are orthonormal.
    return spreads[-1] > spreads[0] / 2 and _stays_inside(part, part.regress(mean))


def _separating_direction(problem: Problem) -> Array | None:
    """Return coefficients along which the fit improves for ever, if there are any.

    Such a direction lowers the predictor only where the outcome is at its least,
    raises it only where it is at its most, and leaves it alone elsewhere.
    """
    family, y = problem.family, problem.y
    linear = problem.mean.start is None and problem.link.forward is not None
    modelled = Offer.DISTRIBUTION in problem.outcome.offers
    if not (family.discrete and linear and modelled):
        return None
    if is_large(problem.n) and _few_rule_it_out(problem):
        return None
    mean = problem.at_face_value()
    fit = problem.regress(mean)
    lower, upper = family.support
    if _stays_inside(problem, fit):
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
