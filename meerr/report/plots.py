"""Drawing. Each function takes plain arrays and returns the figure."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from meerr._arrays import Array, ceil_div
from meerr._subsample import subsample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"
_GROUPS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_PALETTE = (BLUE, "#56B4E9", ORANGE, "#E69F00", "#009E73", "#F0E442", "#CC79A7")
_MOST_BARS = 300  # points, beyond which their bars would hide them


def panels(count: int, size: tuple[float, float] = (6.4, 4.2)) -> list[Axes]:
    """Return the axes of a new figure, two abreast."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install meerr's plot extra."
        ) from error
    figure = plt.figure(figsize=size, layout="constrained")
    shape = ceil_div(count, 2), min(count, 2)
    return [figure.add_subplot(*shape, k + 1) for k in range(count)]


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Return labelled axes, making new ones if none were given."""
    ax = panels(1)[0] if ax is None else ax
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finish(ax: Axes) -> Figure:
    """Add the legend and return the figure."""
    legend = ax.legend(fontsize="small", framealpha=0.85, edgecolor="none")
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax.figure


@dataclass(frozen=True)
class Scatter:
    """The rows of a plot. Each field is (2, n): along the axis, then up it."""

    values: Array  # the limit, where a value is censored
    sides: Array  # -1 for a value at or below its limit, 1 for one at or above, else 0
    sds: Array


def _draw_points(
    ax: Axes, points: Scatter, grid: Array, band: tuple[Array, Array], label: str
) -> None:
    """Draw the detected rows and the band, then any limits and error bars."""
    shown = subsample(points.values.shape[1], 4000)
    values, sides, sds = (each[:, shown] for each in vars(points).values())
    alpha = float(np.clip(12 / np.sqrt(len(shown)), 0.2, 0.7))
    ax.scatter(*values[:, ~sides.any(axis=0)], s=7, c=GREY, alpha=alpha, lw=0)
    ax.fill_between(grid, *band, color=BLUE, alpha=0.14, lw=0, label=label)
    for axis, side, marker in (0, -1, "<"), (0, 1, ">"), (1, -1, "v"), (1, 1, "^"):
        if (rows := sides[axis] == side).any():
            bound = "upper" if side < 0 else "lower"
            ax.scatter(
                *values[:, rows],
                s=20,
                marker=marker,
                facecolors="none",
                edgecolors="black",
                alpha=alpha,
                lw=0.6,
                label=f"{bound} limit of the {('reading', 'outcome')[axis]}",
            )
    if len(shown) <= _MOST_BARS and (bars := sds * (sides == 0)).any():
        across, up = (each if each.any() else None for each in bars)
        style = {"fmt": "none", "ecolor": GREY, "elinewidth": 0.6, "alpha": alpha / 2}
        ax.errorbar(values[0], values[1], up, across, label="± 1 error sd", **style)


def draw_fit(
    ax: Axes,
    points: Scatter,
    grid: Array,
    curves: Mapping[str, Array],
    band: tuple[Array, Array],
    band_label: str,
) -> Figure:
    """Draw the data, the fitted curves and the prediction band."""
    _draw_points(ax, points, grid, band, band_label)
    limits = ax.get_ylim()
    looks = zip((BLUE, ORANGE), ("-", "--"))
    for (label, values), (color, style) in zip(curves.items(), looks):
        ax.plot(grid, values, style, color=color, lw=2, label=label)
    ax.set_ylim(limits)
    return finish(ax)


def draw_coverage(
    ax: Axes, x: Array, nominal: Array, counts: float, observed: Mapping[str, Array]
) -> Figure:
    """Draw observed coverage over the nominal level and its binomial noise."""
    noise = 2 * np.sqrt(nominal * (1 - nominal) / counts)
    upper = np.minimum(nominal + noise, 1)
    label = "nominal, ± 2 binomial sds"
    lower = nominal - noise
    ax.fill_between(x, lower, upper, color=GREY, alpha=0.25, lw=0, label=label)
    ax.plot(x, nominal, color=GREY, lw=1)
    ax.margins(y=0.2 if np.ptp(nominal) == 0 else 0.05)
    for (label, values), color in zip(observed.items(), (BLUE, ORANGE)):
        ax.plot(x, values, "o-", color=color, ms=4, label=label)
    return finish(ax)


def draw_latent(
    ax: Axes, w: Array, grid: Array, density: Array, labels: tuple[str, str]
) -> Figure:
    """Draw the histogram of the measurement under the latent variable's density."""
    bins = int(np.clip(np.sqrt(len(w)), 10, 50))
    ax.hist(w, bins, density=True, color=GREY, alpha=0.35, label=labels[0])
    ax.plot(grid, density, color=BLUE, lw=2, label=labels[1])
    ax.margins(y=0.2)  # room for the legend
    return finish(ax)


def draw_boxes(ax: Axes, groups: Mapping[str, Mapping[str, Array]]) -> Figure:
    """Draw groups of boxes, each box in its method's colour."""
    names = list(dict.fromkeys(name for boxes in groups.values() for name in boxes))
    for k, name in enumerate(names):
        present = [j for j, boxes in enumerate(groups.values()) if name in boxes]
        drawn = ax.boxplot(
            [boxes[name] for boxes in groups.values() if name in boxes],
            positions=np.array(present) * (len(names) + 1) + k,
            widths=0.7,
            patch_artist=True,
            boxprops={"facecolor": _PALETTE[k % len(_PALETTE)], "lw": 0.6},
            medianprops={"color": "black"},
            flierprops={"markersize": 2},
        )
        drawn["boxes"][0].set_label(name)
    if len(groups) == 1:
        ax.set_xticks(range(len(names)), names, parse_math=False)
        return ax.figure
    middles = np.arange(len(groups)) * (len(names) + 1) + (len(names) - 1) / 2
    ax.set_xticks(middles, list(groups), parse_math=False)
    return finish(ax)


def draw_path(
    ax: Axes, x: Array, values: Array, failed: Array, impossible: Array
) -> Figure:
    """Draw an estimate along ``x``, with any limits, and mark where it failed."""
    ax.plot(x, values[0], "o-", color=BLUE, ms=4, label="estimate")
    if len(values) == 1:
        # From zero, so that a trifling change looks like one.
        ax.update_datalim([(x[0], 0)])
        ax.margins(y=0.15)
    else:
        label = "confidence limits"
        ax.fill_between(x, *values[1:], color=BLUE, alpha=0.14, lw=0, label=label)
    marks = {"fit failed": (failed, "x"), "ruled out by the data": (impossible, "^")}
    for label, (marked, style) in marks.items():
        if marked.any():
            foot = np.full(marked.sum(), 0.03)
            along = ax.get_xaxis_transform()
            ax.plot(x[marked], foot, style, color=ORANGE, transform=along, label=label)
    return finish(ax)


def _ratio_axis(ax: Axes, which: str) -> None:
    """Put an axis on the log scale, with plain numbers."""
    from matplotlib import ticker

    (ax.set_xscale if which == "x" else ax.set_yscale)("log")
    axis = ax.xaxis if which == "x" else ax.yaxis
    lower, upper = axis.get_view_interval()
    wide = upper / lower > 8
    locator = ticker.LogLocator(subs=(1, 2, 5)) if wide else ticker.AutoLocator()
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


@dataclass(frozen=True)
class Curve:
    """A curve with its band, and perhaps the naive one beside it."""

    label: str
    values: Array
    lower: Array
    upper: Array
    naive: Array | None = None


def draw_bands(
    ax: Axes,
    grid: Array,
    curves: Sequence[Curve],
    band: str,
    step: Literal["post"] | None = None,
) -> None:
    """Draw each curve over its band. Several are told apart by colour."""
    alone = len(curves) == 1
    style = "steps-post" if step else "default"
    for curve, color in zip(curves, itertools.cycle(_GROUPS)):
        label = band if alone else None
        ends = curve.lower, curve.upper
        ax.fill_between(
            grid, *ends, step=step, color=color, alpha=0.16, lw=0, label=label
        )
        ax.plot(grid, curve.values, color=color, lw=2, label=curve.label, ds=style)
        if curve.naive is not None:
            label, width = ("naive", 2) if alone else (None, 1)
            shade = ORANGE if alone else color
            ax.plot(grid, curve.naive, "--", color=shade, lw=width, label=label)
    if not alone:
        ax.fill_between([], [], [], color=GREY, alpha=0.25, lw=0, label=band)
        if curves[0].naive is not None:
            ax.plot([], [], "--", color=GREY, lw=1, label="naive")


def draw_curve(
    ax: Axes,
    grid: Array,
    curves: Sequence[Curve],
    band: str,
    rug: Array,
    null: float | None,
) -> Figure:
    """Draw curves over their bands, with a rug. A ``null`` of 1 gives a log scale."""
    draw_bands(ax, grid, curves, band)
    if null is not None:
        ax.axhline(null, color=GREY, lw=0.8)
    rug = rug[(rug >= grid.min()) & (rug <= grid.max())]
    rug = rug[subsample(len(rug), 600)]
    foot = np.full(len(rug), 0.015)
    ax.plot(rug, foot, "|", color=GREY, alpha=0.3, transform=ax.get_xaxis_transform())
    ax.margins(y=0.1)
    if null == 1:
        _ratio_axis(ax, "y")
    return finish(ax)


def draw_coefficients(
    ax: Axes, names: Sequence[str], tables: Mapping[str, Array], null: float
) -> Figure:
    """Draw estimates and their limits, (3, names) for each fit."""
    looks = zip((BLUE, ORANGE), "os")
    for k, ((label, values), (color, marker)) in enumerate(zip(tables.items(), looks)):
        height = np.arange(len(names)) + 0.22 * (k - (len(tables) - 1) / 2)
        ax.hlines(height, values[1], values[2], color=color, lw=1.6)
        ax.plot(values[0], height, marker, color=color, ms=5, label=label)
    ax.axvline(null, color=GREY, lw=0.8)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
    if null == 1:
        _ratio_axis(ax, "x")
    return finish(ax)


def draw_trend(ax: Axes, x: Array, values: Array, level: float) -> Figure:
    """Draw the means of some values in bins of ``x``, against the level expected."""
    bins = np.array_split(np.argsort(x), int(np.clip(len(x) // 50, 2, 12)))
    errors = [2 * values[each].std() / np.sqrt(len(each)) for each in bins]
    middles = [np.median(x[each]) for each in bins]
    means = [values[each].mean() for each in bins]
    label = "bin mean ± 2 se"
    ax.errorbar(middles, means, errors, fmt="o", color=BLUE, ms=4, label=label)
    ax.axhline(level, color=ORANGE, ls="--", label="model")
    ax.margins(y=0.25)
    return finish(ax)


def draw_quantiles(ax: Axes, expected: Array, observed: Array) -> Figure:
    """Draw a quantile-quantile plot."""
    many = len(expected) > 2000
    ax.plot(expected, observed, ".", color=BLUE, ms=3, label="data", rasterized=many)
    ax.plot(expected[[0, -1]], expected[[0, -1]], "--", color=ORANGE, label="model")
    return finish(ax)


def draw_extrapolation(
    ax: Axes, points: tuple[Array, Array], curve: tuple[Array, Array]
) -> Figure:
    """Draw SIMEX's estimates, and their extrapolation back to no error."""
    ax.plot(*curve, "--", color=GREY, label="extrapolant")
    ax.plot(*points, "o", color=ORANGE, label="fits with added error")
    ax.plot(curve[0][:1], curve[1][:1], "D", color=BLUE, label="SIMEX estimate")
    return finish(ax)


def draw_densities(
    ax: Axes, readings: Array, weights: Array, grid: Array, curves: Mapping[str, Array]
) -> Figure:
    """Draw some densities over the histogram of the readings."""
    edges = np.linspace(grid[0], grid[-1], 41)
    heights = np.histogram(readings, edges, weights=weights)[0] / weights.sum()
    label = "mean reading, all rows" if len(curves) > 1 else "mean reading"
    heights = heights / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color=GREY, alpha=0.3, label=label)
    for (label, values), color in zip(curves.items(), itertools.cycle(_GROUPS)):
        ax.plot(grid, values, color=color, lw=2, label=label)
    return finish(ax)
