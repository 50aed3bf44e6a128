"""What a user should be told about a fit before trusting it."""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import subsample
from meerr.design.build import Design
from meerr.engine.instrumental import instrumental_variance
from meerr.methods.base import Fit
from meerr.methods.semiparametric import Semiparametric
from meerr.report.facts import reliability


def troubles(design: Design, fit: Fit) -> Iterator[str]:
    """Yield what puts the results in doubt. Each is also given as a warning."""
    if not fit.converged:
        yield (
            "The fit did not converge, so its estimates and standard errors cannot be "
            "trusted. Try start_params, a simpler mean, or known values for sigma or "
            "the error sd."
        )
    if fit.reported.any() and not design.interpolation_error(fit.theta) < 0.05:
        yield (
            "At these estimates the mean has a jump, a pole or a wiggle too sharp to "
            "be interpolated in the latent variable, so the fit cannot be trusted. Try "
            "other start values, or write the mean as terms with mean_function."
        )
    if isinstance(fit, Semiparametric):
        yield from design.cautions
        yield from _of_correction(design, fit)


def _of_correction(design: Design, fit: Semiparametric) -> Iterator[str]:
    n, share = design.problem.n, reliability(design, fit.theta)
    # The relative standard error of the latent variable's variance is above a fifth.
    vague = np.sqrt(2 / n) * (1 - share) > 0.2 * share
    if vague and not (design.instruments or design.gauge.validation):
        yield (
            f"With a reliability of {share:.2f} and {n:,} rows, the data barely "
            "show how the latent variable varies, and the standard errors may be too "
            "small. Add rows, replicates or validated values."
        )
    if fit.problem.instrumented and instrumental_variance(fit.problem)[2]:
        yield (
            f"The instruments put {design.gauge.unknowns[-1]} at the edge of what is "
            "possible, and it was moved just inside. Check that they bear on the "
            "outcome only through the latent variable."
        )
    if fit.held[-1]:
        yield (
            f"{design.gauge.unknowns[-1]} is on a bound, so the data say little about "
            "it. It is treated as known there, which understates the standard errors. "
            "Give its value with known=."
        )
    if max(anchors.error for anchors in fit.estimate.plan.anchors) * np.sqrt(n) > 1:
        yield (
            "The rows differ in too many ways for the correction to be computed to "
            "full accuracy, so coefficients may be biased by part of a standard "
            "error. Use fewer interactions with the latent variable."
        )
    if _leaves_support(fit):
        yield (
            f"The {design.link.name} link gives an impossible mean at values of the "
            "latent variable that some rows may have, so predictions near them are "
            f"unreliable. The {design.family.link} link avoids that."
        )


def _leaves_support(fit: Semiparametric) -> bool:
    """Whether the mean is impossible within two error sds of some measurement."""
    part = fit.problem.take(subsample(fit.problem.n, 2000))
    (w, sd), (lower, upper) = part.locate(fit.theta), part.family.support
    sides = (np.clip(w + k * sd, *part.splines.support) for k in (-2, 2))
    with np.errstate(all="ignore"):
        mean = part.link.mean(
            np.array([part.mean.at(fit.theta[: part.p], x) for x in sides])
        )
    return bool(((mean < lower) | (mean > upper)).any())


def remarks(design: Design, fit: Fit) -> Iterator[str]:
    """Yield what the summary mentions without a warning."""
    if fit.held[design.problem.p]:
        yield (
            "sigma is on its lower bound: measurement error explains nearly all the "
            "scatter. It is treated as known there, which barely affects intervals."
        )
    if not fit.models_error:
        yield "This method does not correct for measurement error."
