"""What goes into the plots of curves, coefficients, checks and SIMEX."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from meerr._arrays import Array
from meerr._subsample import subsample
from meerr.arguments import critical_value
from meerr.checks.repeats import Repeats
from meerr.core.offers import Offer
from meerr.data.frames import Columns
from meerr.errors import InputError, collecting_warnings, require_choice
from meerr.estimators.record import Record
from meerr.estimators.simex import MULTIPLES, Simex, extrapolate
from meerr.intervals.shapes import EqualTails
from meerr.prediction.analysis import Analysis
from meerr.prediction.curve import curve
from meerr.prediction.means import require_correction
from meerr.prediction.response import Coefficients
from meerr.prediction.survival import survival
from meerr.quadrature.predictive import Distribution
from meerr.report import plots
from meerr.report.fit_figures import measurement_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DIAGNOSED_ROWS = 4000
_MOST_CURVES = 7


def groups(at: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, object]]]:
    """Yield a label and the settings for each combination of the listed values."""
    listed = [name for name in at if np.ndim(at[name])]
    combinations = list(itertools.product(*(at[name] for name in listed)))
    if len(combinations) > _MOST_CURVES:
        raise InputError(
            f"at= asks for {len(combinations)} curves, and a plot has room for "
            f"{_MOST_CURVES}. List fewer values."
        )
    for values in combinations:
        own = dict(zip(listed, values))
        shown = (
            f"{n} = {v:.4g}" if isinstance(v, float) else f"{n} = {v}"
            for n, v in own.items()
        )
        yield ", ".join(shown), {**at, **own}


def curve_figure(
    record: Record,
    latent: str | None,
    at: Mapping[str, Any],
    alpha: float,
    reference: Mapping[str, object] | None,
    exponentiate: bool,
    simultaneous: bool,
    ax: Axes | None,
) -> Figure:
    """Return `meerr.Results.plot_curve`."""
    design, fit = record.design, record.fit
    names = [scale.name for scale in design.latents.scales if not scale.levels]
    if not names:
        raise InputError("plot_curve needs a latent number. Use plot_coefficients.")
    if latent is None:
        # A list too long for a curve each can only be a grid.
        grids = (n for n in names if np.size(at.get(n, 0)) > _MOST_CURVES)
        latent = next(grids, names[0])
    require_choice("latent", latent, names)
    k = design.latents.names.index(latent)
    problem, scale = design.problem, design.latents[k]
    w = problem.inside(problem.measure(fit.theta)[0])[:, k]
    # The true values reach less far than their measurements.
    lower, upper = np.quantile(w, [0.025, 0.975])
    grid = scale.to_latent(np.linspace(lower, upper, 60))
    grid = np.sort(np.asarray(at.get(latent, grid), float).ravel())
    is_ratio = Offer.MEAN not in problem.outcome.offers
    if reference is None and (is_ratio or not problem.outcome.has_level):
        reference = {latent: float(scale.to_latent(np.median(w, keepdims=True))[0])}
        exponentiate |= is_ratio
    curves = []
    for label, held in groups({name: at[name] for name in at if name != latent}):
        arguments = {**held, latent: grid}, alpha, reference, exponentiate
        own = curve(record, *arguments, simultaneous)[["estimate", "lower", "upper"]]
        naive = None
        if fit.corrects:
            with collecting_warnings([]):
                naive = curve(record.as_naive, *arguments, False)["estimate"].to_numpy()
        label = label or ("corrected" if fit.corrects else fit.name)
        values, below, above = own.to_numpy().T
        curves.append(plots.Curve(label, values, below, above, naive))
    ylabel = f"mean of {design.outcome.label}"
    null = None
    if reference is not None:
        against = ", ".join(
            f"{n} = {v:.4g}" if isinstance(v, float) else f"{n} = {v}"
            for n, v in reference.items()
        )
        linked = problem.link.name != "identity"
        difference = (
            f"log {record.design.problem.outcome.ratio_name}"
            if linked
            else f"difference in {design.outcome.label}"
        )
        unit = design.problem.outcome.ratio_name if exponentiate else difference
        ylabel = f"{unit}, against {against}"
        null = float(exponentiate)
    kind = "simultaneous" if simultaneous else "confidence"
    band = f"{100 * (1 - alpha):.6g}% {kind} band"
    ax = plots.axes(ax, f"true {latent}" if fit.corrects else latent, ylabel)
    return plots.draw_curve(ax, grid, curves, band, scale.to_latent(w), null)


def coefficient_figure(
    record: Record,
    names: Sequence[str] | None,
    alpha: float,
    exponentiate: bool,
    ax: Axes | None,
) -> Figure:
    """Return `meerr.Results.plot_coefficients`."""
    every = record.design.predictor.names
    if names is None:
        names = [name for name in every if name != "Intercept"] or every
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        require_choice("names", name, every)
    shown = [every.index(name) for name in names]

    def limits(each: Record) -> Array:
        fitted = Coefficients.of(each)
        half = critical_value(alpha, fitted.df) * np.sqrt(np.diag(fitted.covariance))
        values = np.array([fitted.values + k * half for k in (0, -1, 1)])[:, shown]
        return np.exp(values) if exponentiate else values

    tables = {"corrected" if record.fit.corrects else record.fit.name: limits(record)}
    if record.fit.corrects:
        tables["naive"] = limits(record.as_naive)
    outcome = record.design.problem.outcome
    quantity = outcome.ratio_name if exponentiate else "coefficient"
    if ax is None:
        ax = plots.panels(1, (6.4, 1.6 + 0.4 * len(names)))[0]
    ax = plots.axes(ax, f"{quantity}, with {100 * (1 - alpha):.6g}% limits", "")
    return plots.draw_coefficients(ax, names, tables, float(exponentiate))


def simex_figure(record: Record, name: str | None, ax: Axes | None) -> Figure:
    """Return `meerr.Results.plot_simex`."""
    fit, design = record.fit, record.design
    if not isinstance(fit, Simex):
        raise InputError("plot_simex needs a fit by method='simex'.")
    names = design.predictor.names
    if name is None:
        moves = record.in_standard_errors(
            np.linalg.solve(design.coordinates.unwhiten, fit.path[-1] - fit.path[0])
        )
        name = names[int(np.argmax(np.abs(moves) * (np.array(names) != "Intercept")))]
    require_choice("name", name, names)
    path = fit.path[:, names.index(name)]
    grid = np.linspace(-1, MULTIPLES[-1], 61)
    fitted = extrapolate(path, fit.settings.extrapolant, grid)[0]
    ax = plots.axes(
        ax,
        "added error variance, in multiples of the error's",
        f"coefficient of {name}",
    )
    return plots.draw_extrapolation(ax, (MULTIPLES, path), (grid, fitted))


# The check that it belongs to, the axes' labels, and what draws it.
_Panel = tuple[str, str, str, Callable[["Axes"], "Figure"]]


def _levels(n: int) -> Array:
    return (np.arange(n) + 0.5) / n


def _outcome_panels(analysis: Analysis) -> Iterator[_Panel]:
    design, fit = analysis.design, analysis.fit
    if Offer.VALUE not in design.problem.outcome.offers:
        return
    probed = subsample(design.problem.n, _DIAGNOSED_ROWS)
    part = design.problem.take(probed).unvalidated()
    predicted = fit.predictor.predictive(part)
    y = fit.predictor.outcomes_as_new[probed]
    residual = y - predicted.mean
    xlabel = f"predicted {design.outcome.label}"
    if not isinstance(predicted, Distribution) or part.family.name == "binomial":
        yield (
            "outcome mean",
            xlabel,
            "residual",
            lambda ax: plots.draw_trend(ax, predicted.mean, residual, 0),
        )
        return
    squares = (residual / predicted.sd) ** 2
    ylabel = "squared residual / model's variance"
    yield (
        "outcome variance",
        xlabel,
        ylabel,
        lambda ax: plots.draw_trend(ax, predicted.mean, squares, 1),
    )
    if not part.family.discrete:
        scores = np.sort(EqualTails(side="upper").region(predicted).score(y))
        expected = special.ndtri(_levels(part.n))
        ylabel = f"quantile residual of {design.outcome.label}"
        yield (
            "outcome shape",
            "normal quantile",
            ylabel,
            lambda ax: plots.draw_quantiles(ax, expected, np.clip(scores, -7, 7)),
        )


def _error_panels(record: Record, k: int) -> Iterator[_Panel]:
    repeats = Repeats.of(record, k)
    if repeats is None:
        return
    problem, theta = record.design.problem, record.fit.theta
    variable = problem.measurement.variables[k]
    rows = subsample(len(repeats.df), _DIAGNOSED_ROWS)
    level = repeats.level[rows]
    sd = np.sqrt(variable.variance(problem.layout, theta)) * np.ones(len(rows))
    if profile := variable.sd_profile(problem.layout, theta):
        sd *= profile(level)
    squares = (repeats.squares / repeats.df)[rows] / sd**2
    xlabel = measurement_label(record.design, k, True)
    ylabel = "squared error / model's variance"
    yield (
        "error variance",
        xlabel,
        ylabel,
        lambda ax: plots.draw_trend(ax, level, squares, 1),
    )
    z = np.linspace(-40, 40, 16001)
    count = 1 if repeats.validated.mean() > 0.5 else 2
    mass = np.exp(variable.distribution.of_mean(count).logpdf(z))
    below = (np.cumsum(mass) - mass / 2) / mass.sum()
    expected = np.interp(_levels(len(rows)), below, z)
    errors = np.sort(repeats.error[rows] / sd)
    xlabel = f"{variable.distribution.name} quantile"
    ylabel = (
        f"{'error' if count == 1 else 'difference of readings'} of {variable.name}, "
        "in sds"
    )
    yield (
        "error shape",
        xlabel,
        ylabel,
        lambda ax: plots.draw_quantiles(ax, expected, errors),
    )


def diagnostics_figure(analysis: Analysis, ax: Sequence[Axes] | None) -> Figure:
    """Return `meerr.Results.plot_diagnostics`."""
    require_correction(analysis.fit, "plot_diagnostics")
    panels = list(_outcome_panels(analysis))
    for k in range(len(analysis.design.latents)):
        panels += _error_panels(analysis.record, k)
    if not panels:
        raise InputError(
            "There is nothing to plot: this model is checked through replicates or "
            "validated rows."
        )
    size = 4.3 * min(len(panels), 2), 3.2 * ((len(panels) + 1) // 2)
    axes = plots.panels(len(panels), size) if ax is None else np.array(ax, object)
    given = list(np.ravel(np.array(axes, object)))
    if len(given) < len(panels):
        raise InputError(
            f"This plot has {len(panels)} panels. Give so many axes, or leave ax out."
        )
    pvalues = {finding.name: finding.pvalue for finding in analysis.findings}
    for (name, xlabel, ylabel, draw), own in zip(panels, given):
        tested = name in pvalues and not (
            name.startswith("error") and analysis.design.problem.several
        )
        title = f"{name}, p = {pvalues[name]:.2g}" if tested else name
        own.set_title(title, fontsize="medium", loc="left")
        figure = draw(plots.axes(own, xlabel, ylabel))
    return figure


def survival_figure(record: Record, at: Any, alpha: float, ax: Axes | None) -> Figure:
    """Draw `meerr.Results.plot_survival`."""
    design, problem = record.design, record.design.problem
    followed = problem.outcome.times
    times = np.zeros(1)
    if followed is not None:
        end = pd.Series(followed.time).groupby(followed.baseline).max().min()
        start = min(followed.time.min(), 0)
        times = np.linspace(start, min(end, followed.time[problem.y > 0].max()), 120)
    table = survival(record, at, times, alpha)
    settings = Columns.of(at, "at", design.latents.names).to_frame()
    bands = table[["estimate", "lower", "upper"]].to_numpy()
    bands = bands.reshape(len(settings), -1, 3)
    curves = [
        plots.Curve(
            label=", ".join(f"{name} = {_shown(value)}" for name, value in row.items()),
            values=band[:, 0],
            lower=band[:, 1],
            upper=band[:, 2],
            naive=None,
        )
        for row, band in zip(settings.to_dict("records"), bands)
    ]
    ax = plots.axes(ax, design.outcome.variables[-2].label, "share surviving")
    step = Offer.RISK_SETS in problem.outcome.offers
    level = f"{100 * (1 - alpha):g}% limits"
    plots.draw_bands(ax, times, curves, level, "post" if step else None)
    return plots.finish(ax)


def _shown(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
