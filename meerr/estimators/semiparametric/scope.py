"""Which designs the efficient score serves, and in what form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meerr._arrays import Array, sds_of
from meerr._subsample import subsample
from meerr.core.first_stage import first_stage
from meerr.core.integrable import Integrable, integrable
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.reduction import CurveProblem, IndexProblem
from meerr.core.structure import straight_variables
from meerr.core.whitening import least_squares
from meerr.encoding.design import Design
from meerr.errors import InputError, listing
from meerr.estimators.base import Settings
from meerr.estimators.regression_calibration import RegressionCalibration
from meerr.estimators.semiparametric.estimate import WorkingModel

_FEW_COUNTS = 300
_PROBED_ROWS = 2000
_SHARPEST = 150.0
_WIDEST_RANGE = 20_000  # of the outcome, in known sigmas


def _unresolved_sigma(problem: Problem) -> str | None:
    """Say so if a known sigma would need so many nodes that the fit took minutes."""
    layout, family = problem.layout, problem.family
    estimated = layout.has_role("sigma", "in_score")
    if estimated or not family.has_scale or problem.measurement.of_outcome:
        return None
    sigma = float(np.sqrt(layout.value(layout.start, "sigma")))
    stable = family.stabilize(family.clip(problem.y), sigma)
    if np.ptp(stable) > _WIDEST_RANGE and problem.outcome.is_additive:
        features = problem.observations.features
        stable = stable - least_squares(features, stable, problem.weights)
    if np.ptp(stable) <= _WIDEST_RANGE or not problem.locate(layout.start)[1].any():
        return None
    least = 1.1 * sigma * np.ptp(stable) / _WIDEST_RANGE
    return (
        f"cannot resolve a sigma of {sigma:g} beside the outcome's range. Leave sigma "
        f"out of known=, or state at least {least:.2g}, which is still next to none"
    )


def sharpness(problem: Problem) -> float:
    """Return how many of a count's sds its mean moves for one sd of the error.

    The integrals need nodes in proportion, and outcomes too.
    """
    largest = max(problem.y.max(), np.max(problem.outcome.precision))
    has_mean = Offer.MEAN in problem.outcome.offers
    if not problem.measurement.is_calibrated or not has_mean:
        return 0.0
    if not problem.family.discrete or largest < _FEW_COUNTS or problem.searched:
        return 0.0
    part = problem.take(subsample(problem.n, _PROBED_ROWS))
    theta = first_stage(problem).theta
    beta = problem.regress(problem.at_face_value()).beta
    w, errors = part.measure(theta)
    sd = sds_of(errors)
    places = w, *(w + sd * unit for unit in np.eye(w.shape[1]))
    etas = (part.mean.at(beta, part.defined_argument(x, theta)) for x in places)
    here, *others = map(part.outcome.response, etas)
    family = part.outcome.family_at(part.layout, theta)
    variance = family.variance(here, part.outcome_sd(theta)[:, 0])
    return float(np.sqrt(np.mean(np.sum((others - here) ** 2, axis=0) / variance)))


def refusal(design: Design) -> str | None:
    """Say why the efficient score cannot fit a design, if it cannot."""
    problem = design.problem
    if reason := _unresolved_sigma(problem):
        return reason
    if sharpness(problem) > _SHARPEST:
        return "cannot resolve counts that are so precise beside the error"
    if not problem.several and not problem.measurement.outcome_error_correlates:
        return None
    straight = straight_variables(problem)
    if straight.all() and not problem.measurement.outcome_error_correlates:
        dispersion = problem.outcome.dispersion
        if dispersion is not None and dispersion.mixing.shape[1] > 1:
            return "takes no latent variable in sigma_formula when there are several"
        return None
    normal = problem.family.name == "gaussian" and problem.outcome.is_additive
    if np.count_nonzero(~straight) > 1 or not normal:
        return (
            "takes several latent variables only through one linear index or, for a "
            "normal outcome, as one curve beside lines"
        )
    if problem.outcome.dispersion is not None:
        return "takes no sigma_formula with a curve beside lines"
    return None


def reduced(problem: Problem, start: Array | None) -> Integrable:
    """Return the problem in one latent variable, set up near a rough estimate."""
    if not problem.several and not problem.measurement.outcome_error_correlates:
        return integrable(problem)
    rough = RegressionCalibration(problem, Settings(start)).regression
    layout = problem.layout
    theta = first_stage(problem).theta
    theta = layout.put(theta, "mean", rough.beta if start is None else start)
    if "sigma" in rough.nuisance and layout.has_role("sigma", "in_score"):
        theta = layout.put(theta, "sigma", rough.nuisance["sigma"][0] / 2)
    return reduced_at(problem, theta)


def reduced_at(problem: Problem, theta: Array) -> Integrable:
    """Return the problem in one latent variable, set up at ``theta``."""
    straight = straight_variables(problem)
    if straight.all() and not problem.measurement.outcome_error_correlates:
        return IndexProblem.of(problem, theta)
    if not straight.all():
        return CurveProblem.of(problem, theta, int(np.argmin(straight)))
    # Any line could be the curve. Taking the noisiest makes their order immaterial.
    w, errors = problem.measure(theta)
    noise = np.einsum("njj->j", errors) / w.var(axis=0)
    return CurveProblem.of(problem, theta, int(np.argmax(noise)))


def working_models(design: Design) -> list[WorkingModel]:
    """Return the working models, with any density put on the measured scale."""
    given = design.options.working_model
    fixed = [model for model in given if model not in ("auto", "normal")]
    if design.instruments and fixed:
        raise InputError(
            f"The instrument {listing(design.instruments)} acts through the working "
            "model's mean, which a fixed working model lacks. Use working_model='auto' "
            "or 'normal'."
        )
    if design.problem.several and not all(isinstance(model, str) for model in given):
        raise InputError(
            "A scipy working_model describes one latent variable. With several, use "
            "'auto', 'normal' or 'uniform'."
        )
    if design.problem.measured.conditional:
        return ["uniform"]
    older = design.scope.dialect.version < 4
    tied = design.problem.measured.tied
    if tied and (older or straight_variables(design.problem).all()):
        # For a line, the efficient score under a normal is Deming's own estimator.
        given = ["normal" if model == "auto" else model for model in given]
    to_latent = design.latents[0].to_latent
    step = 1e-6 * np.ptp(design.problem.splines.support)

    def density(frozen: Any) -> Callable[[Array], Array]:
        def at(t: Array) -> Array:
            x = to_latent(t)
            return np.asarray(frozen.pdf(x) * (to_latent(t + step) - x) / step)

        return at

    return [model if isinstance(model, str) else density(model) for model in given]


def numbers_held(problem: Problem) -> float:
    """Return about how many numbers a fit holds at once."""
    middle = np.array([np.mean(v.support) for v in problem.measurement.latents])
    x = problem.argument(middle[None], problem.layout.start)
    curves = problem.curve_mean.curves(x).shape[1]
    each = 6 * curves + 6 * problem.p + 2 * problem.splines.size + 30
    return float(problem.n * each)
