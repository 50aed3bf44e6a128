"""Warnings that the method does not suit all of the model."""

from collections.abc import Iterator

import numpy as np

from meerr.checks.finding import HARMFUL
from meerr.core.crowding import error_free
from meerr.corrected.corrections import is_least_squares
from meerr.encoding.design import Design
from meerr.estimators.base import Trust
from meerr.estimators.default import LARGE_SHARE, stated
from meerr.estimators.record import Record

_FEW_FAILED = 0.05  # of the bootstrap's resamples


def census_warnings(design: Design) -> Iterator[str]:
    """Warn if fpc= takes away the variance that the error causes."""
    share = np.max(design.problem.sampling.sampled)
    readers = [reader for reader, _ in design.additive.values()]
    others = len(design.measurements.readers) > len(readers)
    if share > LARGE_SHARE and (others or any(each.variance for each in readers)):
        yield (
            f"fpc= removes up to {share:.0%} of the variance, but measurement error "
            "would remain even in a census, so the standard errors are too small. "
            "Leave it out for limits that are safe."
        )


def method_warnings(record: Record) -> Iterator[str]:
    """Yield what the default could not use, and the bias of many coefficients."""
    fit = record.fit
    dropped = [name for name in stated(record.design) if name not in fit.uses]
    if record.choice and dropped:
        yield (
            f'The default took method="{fit.name}", which makes no use of '
            f"{' or of '.join(dropped)}. The summary's notes say why. To insist, use "
            'method="semiparametric".'
        )
    if (failed := record.failed_resamples) > _FEW_FAILED * record.settings.draws:
        yield (
            f"The fit failed in {failed:,} of {record.settings.draws:,} resamples. The "
            "bootstrap leaves those out, so its standard errors may be too small. "
            "Merge rare levels, or use fewer terms."
        )
    if Trust.ERROR in fit.trusts:
        yield from census_warnings(record.design)
    if fit.problem.crowded and fit.converged:
        yield from _many_coefficients(record)
    if fit.trusts & (Trust.OUTCOME | Trust.APPROXIMATION):
        yield from _quantiles_as_steps(record)


def _quantiles_as_steps(record: Record) -> Iterator[str]:
    """Warn of a fit that takes the true mean to step at a variable's quantiles."""
    design, problem = record.design, record.design.problem
    terms = design.specification.mean_expressions
    latents = set(design.latents.names)
    if not any("qcut" in e.functions and latents & set(e.variables) for e in terms):
        return
    correction = problem.beta(record.fit.theta - record.naive.theta)
    if np.abs(record.in_standard_errors(correction)).max() > HARMFUL:
        yield (
            f'method="{record.fit.name}" takes the true mean to be level within each '
            "bin of qcut. If it is a smooth curve, the contrasts are biased, often by "
            "more than with no correction. Use a line or a spline, and compare values "
            "with predict_curve."
        )


def _many_coefficients(record: Record) -> Iterator[str]:
    """Warn if the correction is too large, since the covariates absorb some error."""
    fit, problem = record.fit, record.design.problem
    linear = is_least_squares(problem)
    efficient = Trust.OUTCOME in fit.trusts
    if not efficient and (linear or not fit.trusts.is_exact):
        return
    plain = error_free(problem)
    count = int(plain.sum())
    correction = record.in_standard_errors(problem.beta(fit.theta - record.naive.theta))
    # The factor is one over the reliability, which is taken to be a half.
    bias = 2 * count / (problem.n - count) * np.abs(correction[~plain]).max(initial=0)
    if efficient and problem.layout.has_role("sigma", "in_score"):
        bias = max(bias, count / np.sqrt(2 * problem.n))
    if bias > HARMFUL:
        method = "moments" if linear else "regression_calibration"
        yield (
            f"The {count} error-free coefficients absorb part of the scatter in "
            f"{problem.n:,} rows, which this fit does not allow for. That may bias it "
            f'by about {bias:.1f} standard errors. Use method="{method}", or fewer '
            "levels."
        )
