"""Terms that are placed by breaks or quantiles: ``cut``, ``qcut`` and ``rcs``."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, weighted_quantiles
from meerr.terms.splines import whole

Quantiles = Callable[[Array], Array]
# The outer knots' share by their number, from Harrell's *Regression Modeling
# Strategies*.
_OUTER = {3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05, 7: 0.025}


def _binned(x: Array, inner: Array, labels: Any, right: bool) -> pd.Categorical:
    if len(labels) != len(inner) + 1 or (np.diff(inner) <= 0).any():
        raise ValueError(
            "the breaks must be distinct and rising, with a label for each bin"
        )
    codes = np.searchsorted(inner, x, "left" if right else "right")
    return pd.Categorical.from_codes(np.where(np.isnan(x), -1, codes), list(labels))


def cut(x: Any, breaks: Any, labels: Any = None, right: bool = True) -> pd.Categorical:
    """Return bins between breaks. The first and the last bin have no outer end."""
    edges = np.asarray(breaks, float)
    if edges.ndim != 1 or len(edges) < 3:
        raise ValueError(
            "give the breaks with both ends, as in [0, 25, 30, 100], or use qcut"
        )
    if (np.diff(edges) <= 0).any():
        raise ValueError("the breaks must rise")
    if labels is None:
        form = "({:g}, {:g}]" if right else "[{:g}, {:g})"
        ends = [-np.inf, *edges[1:-1], np.inf]
        labels = [form.format(*pair) for pair in zip(ends, ends[1:])]
    return _binned(np.asarray(x, float), edges[1:-1], labels, right)


def qcut(
    x: Any,
    q: float = 4,
    *,
    _state: dict[str, Any],
    _quantiles: Quantiles | None = None,
    _weights: Callable[[], Array | None] = lambda: None,
) -> pd.Categorical:
    """Return bins of equal weighted shares, labelled from Q1."""
    x = np.asarray(x, float)
    if not _state:
        levels = np.linspace(0, 1, whole("q", q, 2, 10) + 1)[1:-1]
        weights = _weights()
        if _quantiles:
            _state["inner"] = _quantiles(levels)
        elif weights is None or len(weights) != len(x):
            _state["inner"] = np.quantile(x, levels)
        else:
            _state["inner"] = weighted_quantiles(x, levels, weights)
    labels = [f"Q{k + 1}" for k in range(len(_state["inner"]) + 1)]
    return _binned(x, _state["inner"], labels, True)


def rcs(
    x: Any,
    knots: Any = 5,
    *,
    _state: dict[str, Any],
    _quantiles: Quantiles | None = None,
) -> dict[int, Array]:
    """Return Harrell's restricted cubic spline, for knots or a number of them."""
    x = np.asarray(x, float)
    if not _state:
        if not np.ndim(knots):
            outer = _OUTER[whole("knots", knots, 3, 7)]
            levels = np.linspace(outer, 1 - outer, int(knots))
            knots = _quantiles(levels) if _quantiles else np.quantile(x, levels)
        if len(knots) < 3 or (np.diff(knots) <= 0).any():
            raise ValueError("it needs three or more distinct knots, in rising order")
        _state["knots"] = np.asarray(knots, float)
    knots = _state["knots"]
    *cubes, next_to_last, last = np.maximum(x - knots[:, None], 0) ** 3
    columns = [x]
    for knot, cube in zip(knots, cubes):
        share = (knots[-1] - knot) / (knots[-1] - knots[-2])
        bend = cube - share * next_to_last + (share - 1) * last
        columns.append(bend / (knots[-1] - knots[0]) ** 2)
    return dict(enumerate(columns, 1))
