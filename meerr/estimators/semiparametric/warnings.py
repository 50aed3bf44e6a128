"""What a user should be told about a root of the efficient score."""

from collections.abc import Iterator

import numpy as np

from meerr.encoding.design import Design
from meerr.estimators.semiparametric.estimate import Estimate


def fit_warnings(design: Design, solved: Estimate) -> Iterator[str]:
    """Yield what puts the estimates in doubt."""
    problem, at_bound = solved.problem, solved.root.at_bound
    layout = problem.layout
    error = problem.measured.block("error")
    name = "".join(layout[error].labels) if layout.marks(error).any() else ""
    if layout.get(at_bound, error).any():
        yield (
            f"{name} is on a bound, so the data say little about it. It is "
            "treated as known there, which understates the standard errors. Give its "
            "value with known=."
        )
    miss = max(anchors.error for anchors in solved.discretization.anchors)
    if miss * np.sqrt(problem.n) > 1:
        yield (
            "The rows differ in too many ways for the correction to be computed to "
            "full accuracy, so coefficients may be biased by part of a standard "
            "error. Use fewer interactions with the latent variable."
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
            "scatter. It is treated as known there, which barely affects intervals."
        )
    if problem.measured.conditional:
        yield (
            f"Under {problem.measured.description} the efficient score is the "
            "likelihood's. Intervals use ranked residuals."
        )
