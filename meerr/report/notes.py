"""What a summary mentions below its tables, apart from warnings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from meerr.checks.signal import reliability
from meerr.core.outcome import shape_block
from meerr.encoding.design import Design
from meerr.encoding.labels import parameter_ranges
from meerr.estimators.base import Settings, Trust
from meerr.estimators.default import stated
from meerr.estimators.record import BOOTSTRAP, Record
from meerr.inference.matched import first_of_set
from meerr.prediction.intervals import IntervalRule

_WIDE_LIMITS = 3.5  # standard errors, where 95% limits usually lie at 2


def fit_notes(record: Record, tidy: pd.DataFrame) -> Iterator[str]:
    """Yield what a reader of the table of estimates should know."""
    design = record.design
    yield from record.fit.notes(design)
    layout = design.problem.layout
    for name in design.problem.family.estimated_shapes:
        if layout.value(record.fit.at_bound, shape_block(name)):
            yield f"{name} is on a bound, and is treated as known there."
    yield from _unused_arguments(record)
    yield from _borrowed_variables(design)
    for name in design.options.chosen_repeats:
        yield (
            f"The outcome predicts how many readings of {name} a row has, so "
            f'repeats="calibration" was taken: the first measures {name}, and the '
            'others only inform its error. repeats="all" forbids that.'
        )
    yield from _per_sd(record)
    yield from _of_covariance(record)
    expressions = design.specification.mean_expressions
    binned = any("qcut" in each.functions for each in expressions)
    if binned and design.scope.weights is not None:
        yield "qcut makes bins that hold equal shares of the weights."
    count = len(design.additive)
    if len(design.measurements.correlations) < count * (count - 1) // 2:
        yield (
            "Error correlations that are not shown are taken to be 0. error_corr= "
            "states them."
        )
    ranges = parameter_ranges(design).reindex(tidy.index)
    cut = (tidy["conf_low"] <= ranges["lower"]) | (tidy["conf_high"] >= ranges["upper"])
    if cut.any():
        yield (
            f"The limits of {', '.join(tidy.index[cut])} are cut to the values that "
            "are possible. The data say little about it, so its limits are rough."
        )
    if record.choice:
        yield record.choice.reason


def _of_covariance(record: Record) -> Iterator[str]:
    """Say where the standard errors are more than the sandwich of the rows."""
    problem = record.design.problem
    if first_of_set(problem.outcome.times, problem.sampling) is not None:
        yield "Small strata are the sampling units of the standard errors."
    resampled = record.estimates.cov_type == BOOTSTRAP
    if resampled and record.fit.intercept_limits(0.05) is not None:
        yield "The bootstrap gives the standard error and p, not the share's limits."
    if len(record.allowance) and Trust.SMOOTHNESS in record.fit.trusts:
        yield (
            "The correction of a step is right if the true curve is smooth. The "
            "standard errors allow for its bias if the curve truly steps there."
        )


def _unused_arguments(record: Record) -> Iterator[str]:
    design, settings, usual = record.design, record.settings, Settings()
    fit = record.fit
    normal = all(
        v.distribution.closed_under_averaging
        for v in design.problem.measurement.variables
    )
    given = {
        "draws=": settings.draws != usual.draws and settings.cov_type != BOOTSTRAP,
        "extrapolant=": settings.extrapolant != usual.extrapolant,
        **dict.fromkeys(stated(design), not record.choice),  # the default warns
        "the error's distribution, beyond its variance": fit.corrects and not normal,
        "the choice of validated rows": not fit.corrects
        and design.problem.sampling.states_validation,
    }
    if unused := [name for name in given if given[name] and name not in fit.uses]:
        yield f'method="{fit.name}" makes no use of {" or of ".join(unused)}.'


def _borrowed_variables(design: Design) -> Iterator[str]:
    """Say where a name got its value, if the data could have estimated it."""
    for reader, variable in design.additive.values():
        name, shown = reader.size.label, variable.with_every_reading().readings.repeats
        if reader.origins.get(name) == "your variable" and shown:
            yield (
                f"The error's size is your variable {name} = "
                f"{float(design.scope.captured[name]):.4g}. To estimate it instead, "
                f"write N(0, {reader.name}_error_sd)."
            )


def _per_sd(record: Record) -> Iterator[str]:
    """Say that a scaled latent variable counts in the sds of its readings."""
    design = record.design
    for k, name in enumerate(design.latents.names if record.fit.corrects else []):
        for variable in design.predictor.variables:
            expression = variable.expression
            scales = {"scale", "standardize", "sd"} & set(expression.functions)
            if scales and expression.variables == (name,):
                share = reliability(design.problem, record.fit.theta, k)
                w = design.problem.measure(record.fit.theta)[0][:, k]
                sd = np.sqrt(share) * w.std(ddof=1)
                label = design.latents[k].label
                yield (
                    f"{variable.label} counts in sds of the readings. The sd of the "
                    f"true {label} is about {sd:.4g}: for a coefficient in those, "
                    f"write I(center({label}) / {sd:.4g})."
                )
                return


def _unevenness(rule: IntervalRule) -> Iterator[str]:
    worst = rule.worst_fifth
    if worst is None or not worst.is_low or rule.options.shape != "constant":
        return
    shape = "adaptive" if rule.counts_trials else "quantile"
    remedy = f'use shape="{shape}"'
    if not rule.calibration.main.predictor.has_distribution:
        remedy += ', with method="moments" if it serves the model'
    elif rule.options.center:
        remedy += " in place of center="
    yield (
        f"One width for {100 * (1 - rule.options.alpha):g}% covers only "
        f"{worst.coverage:.0%} of the training rows in {worst.place}. For intervals "
        f"that follow the outcome's spread, {remedy}."
    )


def rule_notes(rule: IntervalRule) -> Iterator[str]:
    """Yield the calibration's notes, and say if widths or their limits are unusual."""
    yield from rule.calibration.notes
    yield from _unevenness(rule)
    threshold = rule.calibration.main.threshold
    error = np.sqrt(threshold.variance / rule.design.problem.n)
    if np.ptp(rule.zeta_limits(0.05)) / 2 > _WIDE_LIMITS * error:
        yield (
            "The limits of ζ are much wider than its standard error suggests. They "
            "allow for the few rows that decide it, and the standard error does not."
        )
