"""The mean's terms: a function of X, and the covariates beside it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.truth.kinds import (
    APPROXIMATE,
    CALIBRATION,
    CORRECTIONS,
    MOMENTS,
    SEMIPARAMETRIC,
    TWO_PHASE,
    Kind,
)
from benchmarks.truth.populations import Array, Latent
from benchmarks.truth.studies import Draft

Rows = pd.DataFrame


@dataclass(frozen=True, kw_only=True)
class Term(Kind):
    """Some terms of the formula. Unless tagged "inexact", they can match ``effect``.

    Attributes
    ----------
    written : str or callable
        Their text, or what writes it into a draft.
    effect : callable
        Their true share of some rows' linear predictor.
    basis : callable
        Their columns at some rows, given the rows of the ordinary fit.
    settings : dict
        For each variable but X, the values to compare, with the reference first.
    """

    written: str | Callable[[Draft], str]
    effect: Callable[[Rows, Latent], Array]
    basis: Callable[[Rows, Rows, Latent], list[Array]]
    settings: tuple[tuple[str, tuple[float, ...]], ...] = ()


def _quantiles(fitted: Rows, name: str, shares: list[float]) -> Array:
    values, weights = fitted[name].to_numpy(), fitted["weight"].to_numpy()
    if np.ptp(weights) == 0:
        return np.quantile(values, shares)
    order = np.argsort(values)
    below = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(below, shares)]


def _steps(values: Array, breaks: Array) -> list[Array]:
    return [(values > each) * 1.0 for each in breaks]


def _quartiles(name: str) -> Callable[[Rows, Rows, Latent], list[Array]]:
    return lambda rows, fitted, _: _steps(
        rows[name], _quantiles(fitted, name, [0.25, 0.5, 0.75])
    )


def _natural_spline(x: Array, knots: Array) -> list[Array]:
    """Return a basis of the cubic splines that are straight beyond three knots."""
    first, middle = (
        (np.maximum(x - knot, 0) ** 3 - np.maximum(x - knots[-1], 0) ** 3)
        / (knots[-1] - knot)
        for knot in knots[:-1]
    )
    return [x, first - middle]


def _columns(*names: str) -> Callable[[Rows, Rows, Latent], list[Array]]:
    return lambda rows, *_: [rows.eval(name) for name in names]


def _levels(name: str) -> Callable[[Rows, Rows, Latent], list[Array]]:
    return lambda rows, fitted, _: [
        (rows[name] == level) * 1.0 for level in np.unique(fitted[name])[1:]
    ]


def _line(rows: Rows, _: Latent) -> Array:
    return 0.5 * rows["X"]


def _parabola(rows: Rows, _: Latent) -> Array:
    return 0.5 * rows["X"] - 0.12 * rows["X"] ** 2


def _bend(rows: Rows, _: Latent) -> Array:
    return np.tanh(0.7 * rows["X"])


def _thirds(latent: Latent) -> Array:
    return latent.quantile(np.array([1, 2]) / 3)


def _cut(draft: Draft) -> str:
    breaks = draft.style.x(np.array([-99, *_thirds(draft.notation.latent), 999]))
    return f"cut(X, {breaks.tolist()})"


def _bent(draft: Draft) -> str:
    scale = draft.style.x
    return f"tanh(0.7 * (X - {scale.origin}) / {scale.unit})"


def _written_out(draft: Draft) -> str:
    draft.options["parameters"] = {"low": draft.style.y(0), "rise": draft.style.y.unit}
    return f"low + rise * {_bent(draft)}"


_V = (("v", (0.0, 1.0)),)
_Z = (("z", (-0.3, 1.15)),)
_STEPPED = MOMENTS | SEMIPARAMETRIC | TWO_PHASE | CALIBRATION

TERMS = {
    "a line": Term(
        written="X",
        effect=_line,
        basis=_columns("X"),
        tags="polynomial straight one_slope",
        needs="number",
        weight=3,
    ),
    "a square": Term(
        written="X + I(X^2)",
        effect=_parabola,
        basis=_columns("X", "X ** 2"),
        tags="polynomial square",
        needs="number",
        bars="wild",
    ),
    "poly": Term(
        written="poly(X, 2)",
        effect=_parabola,
        basis=_columns("X", "X ** 2"),
        tags="polynomial square",
        needs="number",
        bars="wild",
    ),
    "an interaction": Term(
        written="X * v",
        effect=lambda rows, _: rows.eval("0.3 * X + 0.2 * v + 0.3 * X * v"),
        basis=_columns("X", "v", "X * v"),
        settings=_V,
        tags="polynomial straight",
        needs="number",
    ),
    "a natural spline": Term(
        written="ns(X, 2)",
        effect=_line,
        basis=lambda rows, fitted, _: _natural_spline(
            rows["X"], np.quantile(fitted["X"], [0, 0.5, 1])
        ),
        tags="smooth",
        needs="number",
    ),
    "rcs": Term(
        written="rcs(X, 3)",
        effect=_line,
        basis=lambda rows, fitted, _: _natural_spline(
            rows["X"], _quantiles(fitted, "X", [0.1, 0.5, 0.9])
        ),
        tags="smooth quantiles",
        needs="number",
    ),
    "a transform": Term(
        written=_bent,
        effect=_bend,
        basis=lambda rows, _, latent: [_bend(rows, latent)],
        tags="smooth bounded",
        needs="number",
    ),
    "a written mean": Term(
        written=_written_out,
        effect=_bend,
        basis=lambda rows, _, latent: [_bend(rows, latent)],
        tags="smooth bounded written",
        needs="number alone plain_normal",
        weight=4,
    ),
    "true steps": Term(
        written=_cut,
        effect=lambda rows, latent: 0.6 * np.digitize(rows["X"], _thirds(latent)),
        basis=lambda rows, _, latent: _steps(rows["X"], _thirds(latent)),
        methods=_STEPPED,
        tags="steps bounded",
        needs="number",
    ),
    "quartiles of a smooth curve": Term(
        written="qcut(X, 4)",
        effect=_bend,
        basis=_quartiles("X"),
        methods=_STEPPED,
        misleads=SEMIPARAMETRIC,
        tags="steps bounded quantiles inexact",
        needs="number ordinary",
    ),
    "a line through a bend": Term(
        written="X",
        effect=_bend,
        basis=_columns("X"),
        misleads=SEMIPARAMETRIC,
        tags="polynomial straight inexact",
        needs="number ordinary",
        bars="wild",
    ),
    "classes": Term(
        written="C(X)",
        effect=lambda rows, _: np.array([0, 0.7, -0.4])[rows["X"].astype(int)],
        basis=_levels("X"),
        tags="bounded",
        needs="class",
        weight=8,
    ),
    "a class's interaction": Term(
        written="X * v",
        effect=lambda rows, _: rows.eval("0.5 * X + 0.2 * v + 0.4 * X * v"),
        basis=_columns("X", "v", "X * v"),
        settings=_V,
        tags="bounded",
        needs="binary",
        bars="rare",
        weight=4,
    ),
}


def _second_number(draft: Draft) -> str:
    draft.data["u"] = draft.style.z(draft.true("U") + draft.noise() / 2)
    draft.parts.append(f"u ~ U + N(0, {draft.error * draft.style.z.unit / 2})")
    return "U"


def _second_class(draft: Draft) -> str:
    read = draft.misread(draft.true("H"), draft.rates_of(2))
    draft.data["h"] = draft.style.labels(read, 2)
    draft.parts.append(f"h ~ misclassified(H, {draft.stated_rates()})")
    return "H"


def _fixed_effects(draft: Draft) -> str:
    draft.data["group"] = draft.rows["group"]
    draft.options["cluster"] = "group"
    return "C(group)"


def _matched_sets(draft: Draft) -> str:
    draft.data["group"] = draft.rows["group"]
    return "strata(group)"


def _of_group(rows: Rows, _: Latent) -> Array:
    return 0.5 * rows.get("group_effect", 0.0)


COVARIATES = {
    "no covariate": Term(
        written="", effect=lambda *_: 0.0, basis=lambda *_: [], tags="alone"
    ),
    "a number": Term(
        written="z",
        effect=lambda rows, _: 0.3 * rows["z"],
        basis=_columns("z"),
        settings=_Z,
        weight=3,
    ),
    "a factor and a number": Term(
        written="C(g) + z",
        effect=lambda rows, _: rows.eval("0.3 * (g == 1) - 0.3 * (g == 2) + 0.3 * z"),
        basis=lambda *given: [*_levels("g")(*given), given[0]["z"]],
        settings=(("g", (0.0, 1.0, 2.0)), *_Z),
        weight=2,
    ),
    "a rare level": Term(
        written="C(site)",
        effect=lambda rows, _: rows.eval("0.3 * (site == 1) - 1.5 * (site == 2)"),
        basis=_levels("site"),
        settings=(("site", (0.0, 1.0, 2.0)),),
        tags="rare_level",
        bars="validated",
    ),
    "a step in a whole number": Term(
        written="I(kids > 0)",
        effect=lambda rows, _: 0.4 * (rows["kids"] > 0),
        basis=lambda rows, *_: [(rows["kids"] > 0) * 1.0],
        settings=(("kids", (0.0, 1.0)),),
    ),
    "a covariate's quartiles": Term(
        written="qcut(z, 4)",
        effect=lambda rows, _: 0.3 * rows["z"],
        basis=_quartiles("z"),
        settings=_Z,
        misleads=SEMIPARAMETRIC,
        tags="inexact stepped_z",
        needs="ordinary",
        bars="few_validated",
    ),
    "a second noisy number": Term(
        written=_second_number,
        effect=lambda rows, _: 0.3 * rows["U"],
        basis=_columns("U"),
        settings=(("U", (-0.3, 1.15)),),
        methods=CORRECTIONS - TWO_PHASE,
        tags="several",
        needs="classical polynomial entire",
        weight=4,
    ),
    "a noisy class beside it": Term(
        written=_second_class,
        effect=lambda rows, _: 0.5 * rows["H"],
        basis=_columns("H"),
        settings=(("H", (0.0, 1.0)),),
        methods=MOMENTS,
        tags="several second_class",
        needs="classical glm",
        bars="steps",
        weight=2,
    ),
    "many small groups": Term(
        written=_fixed_effects,
        effect=_of_group,
        basis=_levels("group"),
        methods=MOMENTS | SEMIPARAMETRIC | APPROXIMATE,
        tags="grouped wide",
        needs="plain_normal independent classical polynomial",
        bars="validated inexact",
        weight=15,
    ),
    "matched sets": Term(
        written=_matched_sets,
        effect=_of_group,
        basis=lambda *_: [],
        tags="grouped",
        needs="cox independent straight",
        bars="validated inexact positive",
        weight=10,
    ),
}
