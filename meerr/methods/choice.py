"""Fitting by name, and the choice among working models."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meerr._arrays import Array
from meerr.design.build import Design
from meerr.engine.estimate import WorkingModel
from meerr.engine.regression import regress
from meerr.engine.separation import separating_direction
from meerr.errors import FitError, InputError, listing
from meerr.intervals.shapes import Constant
from meerr.methods.base import Fit, Request, face_value
from meerr.methods.plain import Direct, Naive
from meerr.methods.semiparametric import Semiparametric
from meerr.resources import require_memory


def working_models(design: Design) -> list[WorkingModel]:
    """Return the working models, with any density put on the measured scale."""
    to_latent = design.gauge.scale.to_latent
    step = 1e-6 * np.ptp(design.problem.splines.support)

    def density(law: Any) -> Callable[[Array], Array]:
        def at(t: Array) -> Array:
            return law.pdf(to_latent(t)) * (to_latent(t + step) - to_latent(t)) / step

        return at

    return [
        m if isinstance(m, str) else density(m) for m in design.options.working_model
    ]


def _semiparametric(design: Design, start: Array | None) -> list[Fit]:
    problem, models = design.problem, working_models(design)
    if design.instruments and any(model not in ("auto", "normal") for model in models):
        raise InputError(
            f"The instrument {listing(design.instruments)} acts through the working "
            "model's mean, which a fixed working model lacks. Use working_model='auto' "
            "or 'normal'."
        )
    _refuse_separation(design)
    curves = problem.mean.curves(np.array(problem.splines.support)).shape[1]
    width = 6 * curves + 6 * problem.p + 2 * problem.splines.size + 30
    require_memory(problem.n * width * len(models), "This fit")
    fits = Semiparametric.fit_each(problem, models, start)
    if len(fits) > 1:
        request = Request(0.05, Constant())
        fits.sort(
            key=lambda f: f.efficient(request).threshold.zeta if f.converged else np.inf
        )
    return list(fits)


def _naive(design: Design, start: Array | None) -> list[Fit]:
    _refuse_separation(design)
    return [Naive(design.problem, start)]


def _direct(design: Design, start: Array | None) -> list[Fit]:
    problem = design.problem
    if start is not None:
        raise InputError("method='direct' has no coefficients. Leave out start_params.")
    width = problem.features.shape[1] + 3
    require_memory(6 * problem.n * width + 1500 * width**2, "This fit")
    return [Direct(problem)]


METHODS: dict[str, Callable[[Design, Array | None], list[Fit]]] = {
    "semiparametric": _semiparametric,
    "naive": _naive,
    "direct": _direct,
}


def restore(
    design: Design, method: str, saved: list[dict[str, Array]], start: Array | None
) -> list[Fit]:
    """Rebuild fits from their arrays. Each says which working model it had."""
    problem = design.problem
    if method == "naive":
        return [Naive(problem, start, beta=saved[0]["beta"])]
    if method == "direct":
        return [Direct(problem, bandwidth=saved[0]["bandwidth"])]
    models = working_models(design)
    return [Semiparametric.restore(problem, arrays, models, start) for arrays in saved]


def _refuse_separation(design: Design) -> None:
    problem = design.problem
    if not problem.family.discrete or problem.link.forward is None:
        return
    w = face_value(problem)
    fit = regress(problem, w)
    direction = separating_direction(problem, w, fit)
    if direction is not None:
        unwhiten = design.coordinates.unwhiten
        weight = np.abs(unwhiten @ direction) / np.linalg.norm(unwhiten, axis=1)
        names = np.array(design.predictor.names)[weight > 0.2 * weight.max()]
        names = [name for name in names if name != "Intercept"] or list(names)
        raise FitError(
            f"Separation: {listing(names)} predicts {design.outcome.label} perfectly "
            "in some or all rows, so the coefficients have no finite estimate. Remove "
            "or merge such terms, or add rows."
        )
