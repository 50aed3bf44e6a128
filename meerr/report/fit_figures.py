"""What goes into the plots of a fit's data, intervals and latent variable."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from meerr._arrays import Array
from meerr._subsample import subsample
from meerr.core.integrable import integrable
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.encoding.design import Design
from meerr.encoding.newdata import open_batch, read_outcome
from meerr.errors import InputError
from meerr.measurement.limits import ABOVE, BELOW, Limited
from meerr.outcomes.censored import Tobit
from meerr.prediction.analysis import Analysis
from meerr.prediction.intervals import IntervalOptions
from meerr.prediction.means import require_correction
from meerr.report import plots
from meerr.resources import computing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVELS = np.array([0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
_LEAST_ROWS = 20


def measurement_label(design: Design, k: int, corrects: bool) -> str:
    """Name a variable's measurement, as it is plotted."""
    label = design.measurements.readers[k].mean_label
    return label if corrects else label.removesuffix(", less its bias")


def _typical_row(problem: Problem) -> int:
    """Return the row nearest the middle in its covariates and its precision."""
    readings = problem.measured.readings
    features = problem.observations.features
    columns = np.column_stack([features, readings.relative_sd, readings.count])
    size = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), 1)
    gaps = (columns - np.median(columns, axis=0)) / size
    return int(np.argmin((gaps**2).sum(axis=1)))


def _points(problem: Problem, theta: Array, y: Array) -> plots.Scatter:
    """Return the rows as they were read, with a censored value at its limit."""
    measured, outcome = problem.measured, problem.outcome
    sides, sds = np.zeros((2, 2, problem.n))
    w, sds[0] = problem.locate(theta)
    sds[1] = np.sqrt(problem.measurement.outcome_noise(problem.layout, theta))
    if isinstance(measured, Limited):
        w, detail = measured.face_value(problem.layout), measured.readings.detail
        sides[0] = np.sign(detail[:, ABOVE] - detail[:, BELOW])
    if isinstance(outcome, Tobit):
        sides[1] = outcome.side
    return plots.Scatter(np.array([w, y]), sides, np.nan_to_num(sds))


def fit_figure(analysis: Analysis, options: IntervalOptions, ax: Axes | None) -> Figure:
    """Return `meerr.Results.plot_fit`."""
    design, fit = analysis.design, analysis.fit
    if options.center or options.shape == "set" or options.side != "both":
        raise InputError(
            "plot_fit draws the model's own intervals: no center, no sets, no side."
        )
    if design.problem.several or not design.problem.measurement.is_calibrated:
        raise InputError(
            "plot_fit draws one latent variable with an additive error. Use "
            "plot_coefficients, or for a latent number plot_curve."
        )
    rule = analysis.rule(options).announced()
    problem = design.problem.unvalidated()
    typical = _typical_row(problem)

    def typical_at(w: Array) -> Problem:
        return problem.take(np.full(len(w), typical)).placed_at(w, fit.theta)

    w = problem.locate(fit.theta)[0]
    y = problem.y
    grid = np.linspace(w.min(), w.max(), 200)
    label = design.outcome.label
    line = typical_at(grid)
    with computing("meerr: plotting"):
        varied = np.ptp(problem.observations.features, axis=0).any()
        varied |= not problem.outcome.has_level
        if problem.family.location and varied:
            residual = y - fit.predictor.fitted.mean
            y = residual + fit.predictor.predictive(typical_at(w)).mean
            label += ", at typical covariates"
        curves = {f"{fit.name} fit": fit.predictor.predictive(line).mean}
        if fit.corrects:
            truth = problem.link.mean(line.mean.at(problem.beta(fit.theta), grid))
            truth = truth + fit.predictor.effects_of(line)
            curves = {
                f"corrected: mean at true {design.latents[0].label}": truth,
                "naive": analysis.record.naive.predictor.predictive(line).mean,
            }
    _, lower, upper = rule.ends(line.restated(options.error_sd))
    ax = plots.axes(ax, measurement_label(design, 0, fit.corrects), label)
    band = f"{100 * (1 - options.alpha):.6g}% prediction band"
    points = _points(problem, fit.theta, y)
    if not fit.corrects:  # it may have no estimate of the error's size
        points = replace(points, sds=0 * points.sds)
    return plots.draw_fit(ax, points, grid, curves, (lower, upper), band)


def coverage_figure(
    analysis: Analysis, data: Any, by: str, options: IntervalOptions, ax: Axes | None
) -> Figure:
    """Return `meerr.Results.plot_coverage`."""
    design, fit = analysis.design, analysis.fit
    if Offer.VALUE not in design.problem.outcome.offers:
        raise InputError(
            f"Coverage needs {Offer.VALUE.value}, and this is "
            f"{design.problem.outcome.description}. Use plot_curve() to see the fit."
        )
    batch = open_batch(design, data, options.error_sd)
    training = data is None
    if training:
        y = batch.in_user_order(fit.predictor.outcomes_as_new)
    else:
        y = read_outcome(design, data)
    w = batch.in_user_order(batch.problem.locate(fit.theta)[0])
    usable = np.isfinite(y) & np.isfinite(w)
    weights = batch.in_user_order(batch.problem.weights)[usable]
    if usable.sum() < _LEAST_ROWS:
        raise InputError(
            f"Coverage needs {_LEAST_ROWS} complete rows with outcomes, not "
            f"{usable.sum()}."
        )

    def covered(alpha: float) -> tuple[Array, str]:
        rule = analysis.rule(replace(options, alpha=alpha)).announced()
        _, lower, upper = rule.intervals(data).to_numpy().T
        inside = (lower <= y) & (y <= upper)
        return inside[usable], f"{options.shape}, {rule.calibration.used}"

    ylabel = f"share of {design.outcome.label} covered"
    effective = weights.sum() ** 2 / (weights @ weights)
    if by == "level":
        levels = _LEVELS[(1 - _LEVELS) * design.problem.n >= 2]
        hits, labels = zip(*(covered(round(1 - level, 2)) for level in levels))
        observed = {labels[0]: np.average(hits, axis=1, weights=weights)}
        ax = plots.axes(ax, "nominal level", ylabel)
        return plots.draw_coverage(ax, levels, levels, effective, observed)
    hit, label = covered(options.alpha)
    groups = np.array_split(np.argsort(w[usable]), int(np.clip(len(hit) // 60, 2, 10)))
    middles = np.array([np.median(w[usable][group]) for group in groups])
    shares = {label: np.array([np.average(hit[g], weights=weights[g]) for g in groups])}
    ax = plots.axes(ax, measurement_label(design, 0, fit.corrects), ylabel)
    nominal = np.full(len(groups), 1 - options.alpha)
    return plots.draw_coverage(ax, middles, nominal, effective / len(groups), shares)


def latent_figure(analysis: Analysis, ax: Axes | None) -> Figure:
    """Return `meerr.Results.plot_latent`."""
    design = analysis.design
    require_correction(analysis.fit, "plot_latent")
    with computing("meerr: plotting"):
        state = analysis.fit.predictor.density()
    if state is None:
        other = "predict_latent" if design.latents.names else "plot_diagnostics"
        raise InputError(
            "plot_latent needs the semiparametric or the moments fit of one latent "
            "variable with classical error, and no fixed effects or strata. "
            f"Use {other}."
        )
    problem = integrable(analysis.fit.problem).unvalidated()
    rows = problem.rows(state)
    lower, upper = problem.splines.support
    grid = np.linspace(max(lower, rows.w.min()), min(upper, rows.w.max()), 300)
    density = state.working.average_density(grid, rows.tilt[subsample(problem.n, 2000)])
    latent = design.latents[0].label
    labels = (
        f"measured: {measurement_label(design, 0, True)}",
        f"fitted density of true {latent}",
    )
    ax = plots.axes(ax, latent, "density")
    return plots.draw_latent(ax, rows.w, grid, density, labels)
