"""The plots of a result: what goes into them. They become methods of `Results`."""

from dataclasses import replace
from typing import Any

import numpy as np

from meerr._arrays import Array, subsample
from meerr.design.newdata import open_batch, read_outcome
from meerr.design.problem import Problem
from meerr.errors import InputError, require_choice
from meerr.report import plots
from meerr.resources import computing

_LEVELS = np.array([0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


def _measurement_label(results: Any) -> str:
    gauge = results._design.gauge
    label = ", ".join(reading.label for reading in gauge.readings)
    label = f"mean of {label}" if len(gauge.readings) > 1 else label
    systematic = gauge.part.shifts or gauge.unknowns[-2] or gauge.slope_factor != 1
    return label + ", less its bias" * bool(systematic and results._fit.models_error)


def _typical_row(problem: Problem) -> int:
    """Return the row nearest the middle in its covariates and its precision."""
    readings = problem.readings
    columns = np.column_stack([problem.features, readings.relative_sd, readings.count])
    size = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), 1)
    return int(
        np.argmin((((columns - np.median(columns, axis=0)) / size) ** 2).sum(axis=1))
    )


def plot_fit(self: Any, alpha: float = 0.05, *, ax: Any = None, **options: Any) -> Any:
    """Plot the data with the corrected curve, the naive curve and the prediction band.

    Other covariates are held at those of a typical row. For a normal or t outcome the
    points are moved to those covariates too.

    Parameters
    ----------
    alpha : float
        One minus the level of the band.
    ax : matplotlib.axes.Axes, optional
    **options
        ``calibration``, ``shape`` and ``error_sd``, as for `calibrate`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if options.get("center") or options.get("shape") == "set":
        raise InputError(
            "plot_fit draws the model's own intervals: no center, no sets."
        )
    design, fit, rule = self._design, self._fit, self.calibrate(alpha, **options)
    problem, instrument = (
        design.problem.unvalidated(),
        fit.theta[design.problem.p + 1 :],
    )
    typical = _typical_row(problem)

    def typical_at(w: Array) -> Problem:
        rows = problem.take(np.full(len(w), typical))
        return replace(rows, readings=rows.readings.placed_at(w, instrument))

    w, y = problem.locate(fit.theta)[0], problem.y
    grid, label = np.linspace(w.min(), w.max(), 200), design.outcome.label
    line, latent = typical_at(grid), design.gauge.scale.label
    with computing("meerr: plotting"):
        if design.family.location and np.ptp(problem.features, axis=0).any():
            y = y - fit.fitted.mean + fit.forecast(typical_at(w)).mean
            label += ", at typical covariates"
        curves = {f"{fit.name} fit": fit.forecast(line).mean}
        if fit.models_error:
            truth = design.link.mean(line.mean.at(fit.theta[: problem.p], grid))
            naive = self._record.naive.forecast(line).mean
            curves = {f"corrected: mean at true {latent}": truth, "naive": naive}
    stated = replace(line.readings, stated_sd=options.get("error_sd"))
    band = rule._intervals(replace(line, readings=stated), None, False)[1:]
    ax = plots.axes(ax, _measurement_label(self), label)
    return plots.draw_fit(
        ax, (w, y), grid, curves, band, f"{100 * (1 - alpha):.6g}% prediction band"
    )


def plot_coverage(
    self: Any,
    data: Any = None,
    by: str = "level",
    alpha: float = 0.05,
    *,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Plot the share of outcomes that the intervals cover.

    Parameters
    ----------
    data : DataFrame, optional
        Rows with outcomes, best not those fitted. The default is the training rows.
    by : {"level", "measurement"}
        Coverage against the nominal level, or across the measurement's quantiles.
    alpha : float
        One minus the level, for ``by="measurement"``.
    ax : matplotlib.axes.Axes, optional
    **options
        As for `calibrate`. By level, the default calibration here is "efficient",
        which shows how well the model holds.

    Returns
    -------
    matplotlib.figure.Figure
    """
    require_choice("by", by, ["level", "measurement"])
    batch = open_batch(self._design, data, options.get("error_sd"))
    y = (
        batch.restore(batch.problem.y)
        if data is None
        else read_outcome(self._design, data)
    )
    w = batch.restore(batch.problem.locate(self._fit.theta)[0])
    usable = np.isfinite(y) & np.isfinite(w)
    if usable.sum() < 20:
        raise InputError(
            f"Coverage needs 20 complete rows with outcomes, not {usable.sum()}."
        )
    if by == "level":
        options = {"calibration": "efficient"} | options

    def covered(alpha: float) -> tuple[Array, str]:
        rule = self.calibrate(alpha, **options)
        _, lower, upper = rule.predict_interval(data).to_numpy().T
        return ((lower <= y) & (y <= upper))[
            usable
        ], f"{rule.shape}, {rule.calibration}"

    ylabel = f"share of {self._design.outcome.label} covered"
    if by == "level":
        levels = _LEVELS[(1 - _LEVELS) * self.nobs >= 2]
        hits, labels = zip(*(covered(round(1 - level, 2)) for level in levels))
        observed = {labels[0]: np.mean(hits, axis=1)}
        ax = plots.axes(ax, "nominal level", ylabel)
        return plots.draw_coverage(ax, levels, levels, usable.sum(), observed)
    hit, label = covered(alpha)
    groups = np.array_split(np.argsort(w[usable]), int(np.clip(len(hit) // 60, 2, 10)))
    middles = np.array([np.median(w[usable][group]) for group in groups])
    shares = {label: np.array([hit[group].mean() for group in groups])}
    ax = plots.axes(ax, _measurement_label(self), ylabel)
    nominal = np.full(len(groups), 1 - alpha)
    return plots.draw_coverage(ax, middles, nominal, np.array(len(groups[0])), shares)


def plot_latent(self: Any, *, ax: Any = None) -> Any:
    """Plot the working density of the latent variable over the measurement's histogram.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    self._require_model("plot_latent")
    problem, state = self._design.problem.unvalidated(), self._fit.estimate.state
    rows = problem.rows(state)
    lower, upper = problem.splines.support
    grid = np.linspace(max(lower, rows.w.min()), min(upper, rows.w.max()), 300)
    density = state.working.average_density(grid, rows.tilt[subsample(problem.n, 2000)])
    latent, measured = self._design.gauge.scale.label, _measurement_label(self)
    ax = plots.axes(ax, latent, "density")
    labels = f"measured: {measured}", f"fitted density of true {latent}"
    return plots.draw_latent(ax, rows.w, grid, density, labels)
