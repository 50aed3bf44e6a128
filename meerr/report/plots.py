"""Drawing. Each function takes plain arrays and returns the figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from meerr._arrays import Array, subsample

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"
_PALETTE = (BLUE, "#56B4E9", ORANGE, "#E69F00", "#009E73", "#F0E442", "#CC79A7")


def axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    """Return labelled axes, making new ones if none were given."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError(
                "Plots need matplotlib: install meerr's plot extra."
            ) from error
        ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finish(ax: Any) -> Any:
    """Add the legend and return the figure."""
    for text in ax.legend(
        fontsize="small", framealpha=0.85, edgecolor="none"
    ).get_texts():
        text.set_parse_math(False)
    return ax.figure


def draw_fit(
    ax: Any,
    points: tuple[Array, Array],
    grid: Array,
    curves: Mapping[str, Array],
    band: tuple[Array, Array],
    band_label: str,
) -> Any:
    """Draw the data, the fitted curves and the prediction band."""
    shown = subsample(len(points[0]), 4000)
    alpha = float(np.clip(12 / np.sqrt(len(shown)), 0.2, 0.7))
    ax.scatter(points[0][shown], points[1][shown], s=7, c=GREY, alpha=alpha, lw=0)
    ax.fill_between(grid, *band, color=BLUE, alpha=0.14, lw=0, label=band_label)
    limits = ax.get_ylim()
    for (label, values), color, style in zip(
        curves.items(), (BLUE, ORANGE), ("-", "--")
    ):
        ax.plot(grid, values, style, color=color, lw=2, label=label)
    ax.set_ylim(limits)
    return finish(ax)


def draw_coverage(
    ax: Any, x: Array, nominal: Array, counts: Array, observed: Mapping[str, Array]
) -> Any:
    """Draw observed coverage over the nominal level and its binomial noise."""
    noise = 2 * np.sqrt(nominal * (1 - nominal) / counts)
    upper = np.minimum(nominal + noise, 1)
    label = "nominal, ± 2 binomial sds"
    ax.fill_between(
        x, nominal - noise, upper, color=GREY, alpha=0.25, lw=0, label=label
    )
    ax.plot(x, nominal, color=GREY, lw=1)
    ax.margins(y=0.2 if np.ptp(nominal) == 0 else 0.05)
    for (label, values), color in zip(observed.items(), (BLUE, ORANGE)):
        ax.plot(x, values, "o-", color=color, ms=4, label=label)
    return finish(ax)


def draw_latent(
    ax: Any, w: Array, grid: Array, density: Array, labels: tuple[str, str]
) -> Any:
    """Draw the histogram of the measurement under the latent variable's density."""
    bins = int(np.clip(np.sqrt(len(w)), 10, 50))
    ax.hist(w, bins, density=True, color=GREY, alpha=0.35, label=labels[0])
    ax.plot(grid, density, color=BLUE, lw=2, label=labels[1])
    ax.margins(y=0.2)  # room for the legend
    return finish(ax)


def draw_boxes(ax: Any, groups: Mapping[str, Mapping[str, Array]]) -> Any:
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


def draw_path(ax: Any, x: Array, values: Array, failed: Array) -> Any:
    """Draw an estimate along ``x``, with any limits, and mark where it failed."""
    ax.plot(x, values[0], "o-", color=BLUE, ms=4, label="estimate")
    if len(values) == 1:
        # From zero, so that a trifling change looks like one.
        ax.update_datalim([(x[0], 0)])
        ax.margins(y=0.15)
    else:
        ax.fill_between(
            x, *values[1:], color=BLUE, alpha=0.14, lw=0, label="confidence limits"
        )
    if failed.any():
        foot, place = np.full(failed.sum(), 0.03), ax.get_xaxis_transform()
        ax.plot(x[failed], foot, "x", color=ORANGE, transform=place, label="fit failed")
    return finish(ax)
