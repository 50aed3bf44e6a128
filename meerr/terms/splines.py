"""``bs`` and ``ns`` with R's arguments and R's knots, on formulaic's bases."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy import linalg
from scipy.interpolate import BSpline

from meerr._arrays import Array
from meerr.formula.terms import MOST_COLUMNS

MOST_DEGREE = 30
State = dict[str, Any]


def whole(name: str, value: float, least: int, most: int = MOST_COLUMNS) -> int:
    """Return a size as an integer, refusing one outside its limits."""
    number = not np.ndim(value) and not isinstance(value, bool)
    if not number or value != int(value) or value < least:
        raise ValueError(f"{name} must be one whole number, from {least} up")
    if value > most:
        unit = " design columns" if most == MOST_COLUMNS else ""
        raise ValueError(f"{name} is over its limit of {most}{unit}")
    return int(value)


def _ends(x: Array, both: Sequence[float] | None, options: dict[str, Any]) -> Array:
    """Take the boundary knots out of the options, under either library's names."""
    lower, upper = (np.nanmin(x), np.nanmax(x)) if both is None else sorted(both)
    given = options.pop("lower_bound", None), options.pop("upper_bound", None)
    ends = [own if g is None else g for own, g in zip((lower, upper), given)]
    return np.array(ends, float)


def _inner_knots(x: Array, count: int, knots: Any, ends: Array) -> Array:
    """Return the given knots sorted, or quantiles of the values within the ends."""
    if knots is not None:
        knots = np.sort(np.atleast_1d(np.asarray(knots, float)))
        whole("the number of knots", len(knots), 0)
        if not ((knots >= ends[0]) & (knots <= ends[1])).all():
            raise ValueError(
                f"its knots must lie between {ends[0]:.6g} and {ends[1]:.6g}"
            )
        return np.asarray(knots)
    inside = x[(x >= ends[0]) & (x <= ends[1])]
    knots = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
    # As in R, a quantile that ties with an end moves an eighth of the way inward.
    for end, other in (ends, ends[::-1]):
        rest = np.append(knots[knots != end], other)
        nearest = rest[np.argmin(np.abs(rest - end))]
        knots = np.where(knots == end, end + (nearest - end) / 8, knots)
    return np.asarray(knots)


def _require_one(df: float | None, knots: Any) -> None:
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both")


def bs(
    x: Any,
    df: float | None = None,
    knots: Any = None,
    degree: float = 3,
    intercept: bool = False,
    *,
    Boundary_knots: Sequence[float] | None = None,
    _state: State,
    **options: Any,
) -> Any:
    """Return B-splines, which go on as polynomials beyond their ends."""
    x = np.asarray(x, float)
    if not _state:
        _require_one(df, knots)
        degree = whole("degree", degree, 0, MOST_DEGREE)
        intercept = bool(options.pop("include_intercept", intercept))
        fixed = degree + intercept
        count = 0 if df is None else whole("df", df, fixed) - fixed
        ends = _ends(x, Boundary_knots, options)
        _state["arguments"] = {
            "knots": _inner_knots(x, count, knots, ends).tolist(),
            "degree": degree,
            "include_intercept": intercept,
            "lower_bound": ends[0],
            "upper_bound": ends[1],
            "extrapolation": "extend",
            **options,
        }
    return TRANSFORMS["bs"](x, **_state["arguments"], _state=_state)


def ns(
    x: Any,
    df: float | None = None,
    knots: Any = None,
    *,
    Boundary_knots: Sequence[float] | None = None,
    intercept: bool = False,
    centered: bool = True,
    _state: State,
    **options: Any,
) -> Any:
    """Return natural cubic splines: centred on the training rows, or else R's own."""
    x = np.asarray(x, float)
    if not _state:
        _require_one(df, knots)
        count = 0 if df is None else whole("df", df, 1 + intercept) - 1 - intercept
        options.setdefault("constraints", None if intercept else "center")
        if df is not None and options["constraints"] is None and not intercept:
            count -= 1
        ends = _ends(x, Boundary_knots, options)
        inner = _inner_knots(x, count, knots, ends)
        bounds = {"lower_bound": ends[0], "upper_bound": ends[1]}
        _state["arguments"] = {"knots": inner.tolist(), **bounds, **options}
        # formulaic's basis needs inner knots, all of them distinct.
        if not centered and not intercept:
            _state["own"] = _NaturalBasis.of_r(inner, ends)
        elif not len(inner) or not np.diff(inner).all():
            _state["own"] = _NaturalBasis.of(inner, ends, None if intercept else x)
    if "own" in _state:
        return dict(enumerate(_state["own"](x).T, 1))
    return TRANSFORMS["cr"](x, **_state["arguments"], _state=_state)


def _b_splines(inner: Array, ends: Array) -> BSpline:
    knots = np.pad([ends[0], *inner, ends[1]], 3, mode="edge")
    return BSpline(knots, np.eye(len(knots) - 4), 3)


class _NaturalBasis:
    """Combinations of B-splines that are straight at the ends, and go on so."""

    def __init__(self, every: BSpline, combinations: Array, ends: Array) -> None:
        self._ends = ends
        self._spline = BSpline(every.t, combinations, 3)

    @classmethod
    def of(cls, inner: Array, ends: Array, x: Array | None) -> "_NaturalBasis":
        """Return all such curves, or those that average 0 on ``x``."""
        every = _b_splines(inner, ends)
        straight = linalg.null_space(every(ends, 2))
        whole = cls(every, straight, ends)
        if x is None:
            return whole
        centered = linalg.null_space(whole(x).mean(axis=0)[None])
        # Each column rises from the first knot to the last.
        centered *= np.where(np.diff(whole(ends) @ centered, axis=0) < 0, -1, 1)
        return cls(every, straight @ centered, ends)

    @classmethod
    def of_r(cls, inner: Array, ends: Array) -> "_NaturalBasis":
        """Return those that are 0 at the first knot, as R's ``ns`` does."""
        every = _b_splines(inner, ends)
        straight = np.linalg.qr(every(ends, 2)[:, 1:].T, "complete")[0][:, 2:]
        return cls(every, np.pad(straight, ((1, 0), (0, 0))), ends)

    def __call__(self, x: Array) -> Array:
        inside = np.clip(x, *self._ends)
        slope = self._spline(inside, 1)
        return np.asarray(self._spline(inside) + (x - inside)[:, None] * slope)
