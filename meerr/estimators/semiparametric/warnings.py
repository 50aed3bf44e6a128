"""What a user should be told about a root of the efficient score."""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import Array
from meerr.core.integrable import Integrable
from meerr.core.joint import State
from meerr.core.outcome import shape_block
from meerr.encoding.design import Design
from meerr.estimators.semiparametric.estimate import Estimate
from meerr.estimators.semiparametric.shapes import hides_the_scatter
from meerr.quadrature.nodes import has_spike


def bound_warnings(problem: Integrable, state: State, at_bound: Array) -> Iterator[str]:
    """Yield what is in doubt because a parameter is on a bound, or near one."""
    layout, error = problem.layout, problem.measured.block("error")
    if layout.get(at_bound, error).any():
        yield (
            f"{layout[error].labels[0]} is on a bound, so the data say little about "
            "it. It is treated as known there, which understates the standard errors. "
            "Give its value with known=."
        )
    shapes = list(problem.family.estimated_shapes) if problem.family.location else []
    bound = [name for name in shapes if layout.value(at_bound, shape_block(name))]
    of_bound = layout.marks(*map(shape_block, bound))
    if bound and (state.theta == layout.start)[of_bound].all():
        yield (
            "Measurement error hides the shape of the outcome's scatter, so "
            f"{' and '.join(bound)} could not be estimated. Give known= if you know "
            "the shape. If not, the gaussian family serves as well."
        )
    elif bound:
        yield (
            f"{bound[0]} is on a bound, where the scatter has a sharp edge or peak. "
            "The standard errors lean on that, and may be far too small. Compare "
            'method="moments".'
        )
    elif shapes and has_spike(problem.joint(state)):
        yield (
            "The fitted scatter has a spike, too fine to be integrated. The standard "
            'errors may be far too small. Use family="t" or method="moments".'
        )
    if problem.outcome.dispersion is not None and (
        layout.value(at_bound, "sigma") or hides_the_scatter(problem, state)
    ):
        yield (
            "Measurement error explains nearly all the scatter, so the coefficients of "
            "sigma_formula= and their standard errors mean nothing. Leave it out."
        )


def fit_warnings(design: Design, solved: Estimate) -> Iterator[str]:
    """Yield what puts the estimates in doubt."""
    problem, at_bound = solved.problem, solved.root.at_bound
    layout = problem.layout
    yield from bound_warnings(problem, solved.state, at_bound)
    miss = max(anchors.error for anchors in solved.discretization.anchors)
    if miss * np.sqrt(problem.n) > 1:
        yield (
            "The rows differ in too many ways for the correction to be computed to "
            "full accuracy, so coefficients may be biased by part of a standard "
            "error. That happens with many interactions with the latent variable, or "
            "with covariates that all but determine it. Compare another method."
        )
    if problem.measured.tied and layout.value(at_bound, "sigma"):
        yield (
            "sigma is on a bound: the errors are too small beside the range of the "
            "readings to be resolved, or too large to leave the true values any. sigma "
            "and the intervals are not to be trusted."
        )


def fit_notes(solved: Estimate) -> Iterator[str]:
    """Yield what the summary mentions without a warning."""
    problem, at_bound = solved.problem, solved.root.at_bound
    layout = problem.layout
    if layout.value(at_bound, "sigma"):
        yield (
            "sigma is on its lower bound: measurement error explains nearly all the "
            "scatter. It is treated as known there."
        )
    measured = problem.measured
    if measured.conditional:
        yield (
            f"Under {measured.description} the efficient score is the "
            "likelihood's. Intervals use ranked residuals."
        )
