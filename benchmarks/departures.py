"""False curvature when the outcome or the error is not normal, and its remedies.

python -m benchmarks.departures
"""

import re
from functools import partial

import numpy as np
import pandas as pd

import meerr
from benchmarks.output import publish
from benchmarks.replicate import (
    Rng,
    Row,
    estimates,
    fit_noting,
    limits_cover,
    repeat,
    skewed,
    warned,
)
from meerr.model import design_of
from meerr.studies import paper_scenario

SQUARE = "I(X ** 2)"
DEPARTURES = {
    "A": "none",
    "B": "skewed outcome",
    "C": "outcome's sd grows with X",
    "D": "as C, skewed X",
    "E": "t(4) error",
    "F": "error's sd falls with X",
}


def draw(
    design: str,
    rng: Rng,
    square: float = 0.0,
    error_sd: float = 0.6,
    n: int | None = None,
) -> tuple[pd.DataFrame, str]:
    """Return rows with the letters' departures, and the default formula."""
    replicated = design in "EF"
    n = n or (3000 if replicated else 2000)
    z = rng.standard_normal(n) * (not replicated)
    x = skewed(n, rng) if "D" in design else rng.standard_normal(n)
    x = x if replicated else 0.9 * x + 0.43 * z
    e = skewed(n, rng) if "B" in design else rng.standard_normal(n)
    if "C" in design or "D" in design:
        e *= np.exp(0.35 * x - 0.12)
    data = pd.DataFrame({"y": 1 + 0.7 * x + square * x**2 + 0.3 * z + 0.7 * e, "z": z})
    if not replicated:
        data["W"] = rng.normal(x, error_sd)
        return data, f"y ~ X + I(X^2) + z | W ~ X + N(0, {error_sd})"
    u = rng.standard_t(4, (2, n)) / np.sqrt(2)
    if design == "F":
        u = rng.standard_normal((2, n)) * np.exp(-0.3 * x - 0.09)
    data[["w1", "w2"]] = (x + u).T
    return data, "y ~ X + I(X^2) | w1 + w2 ~ X + N(0, s)"


def follow(warning: str, formula: str, data: pd.DataFrame) -> meerr.Results:
    """Type the remedy that a warning names first."""
    remedy = re.search(r'Use (method="(\w+)"|[Nt]\(.*?\)(?=[,.] |\.$))', warning)
    if remedy is None:
        return meerr.eiv(formula, data).fit("semiparametric")
    if remedy[2]:
        return meerr.eiv(formula, data).fit(remedy[2])
    return meerr.eiv(formula[: formula.rindex("N(")] + remedy[1], data).fit(
        "semiparametric"
    )


def _one(design: str, rng: Rng) -> Row:
    data, formula = draw(design, rng)
    results, warning = fit_noting(meerr.eiv(formula, data))
    remedied = follow(warning, formula, data) if warning else results
    return estimates(results) | estimates(remedied, "remedy ") | {"warning": warning}


def _spline(rng: Rng) -> Row:
    data, formula = draw("BC", rng)
    results = meerr.eiv(formula.replace("X + I(X^2)", "ns(X, 3)"), data).fit("moments")
    x = np.array([-1.0, 0.0, 0.5, 1.0])
    # The true line is one of the splines, so its coefficients can be solved for.
    slope = results.predict_curve({"X": [1.0]}, reference={"X": -1.0}).iloc[0]
    names = [name for name in results.params.index if name.startswith("ns(")]
    basis = _basis(results, names, x)
    truth = np.linalg.solve(basis[1:] - basis[0], 0.7 * (x[1:] - x[0]))
    test = results.wald_test(dict(zip(names, truth)))
    return {
        "rejected": test.pvalue < 0.05,
        "covered": slope["lower"] < 1.4 < slope["upper"],
        "converged": results.converged,
    }


def _basis(results: meerr.Results, names: list[str], x: np.ndarray) -> np.ndarray:
    """Return the fitted spline's columns at some values."""
    design = design_of(results.model)
    table = design.table.take(np.zeros(len(x), int))
    columns = design.predictor.gradient(table, x, np.zeros(design.problem.p))
    return columns[:, [design.predictor.names.index(name) for name in names]]


def _harmless(rng: Rng) -> Row:
    data, formula = draw("B", rng, error_sd=0.1425)
    return {"warning": fit_noting(meerr.eiv(formula, data))[1]}


def _paper(simulation: int, mean_model: int, rng: Rng) -> Row:
    scenario = paper_scenario(simulation, mean_model)
    return {"warning": fit_noting(scenario.model(scenario.generate(500, rng)))[1]}


def departure_row(design: str, count: int = 200) -> Row:
    """Judge the default fit, and the fit that its warning leads to."""
    runs = repeat(partial(_one, design), count)
    significant = runs[f"p {SQUARE}"] < 0.05
    return {
        "design": f"{design}: {DEPARTURES[design]}",
        "X² significant": significant.mean(),
        "warned": warned(runs).mean(),
        "significant, no warning": (significant & ~warned(runs)).mean(),
        "remedy: X² significant": (runs[f"remedy p {SQUARE}"] < 0.05).mean(),
        "remedy: limits cover the slope": limits_cover(runs, "X", 0.7, "remedy "),
        "converged": (runs["converged"] & runs["remedy converged"].eq(True)).mean(),
    }


def main() -> None:
    """Run each cell on 200 data sets."""
    rows = [departure_row(design) for design in DEPARTURES]
    runs = repeat(_spline)
    rows.append(
        {
            "design": "B and C, moments with ns(X, 3)",
            "remedy: X² significant": runs["rejected"].mean(),
            "remedy: limits cover the slope": runs["covered"].mean(),
            "converged": runs["converged"].mean(),
        }
    )
    rows.append(
        {"design": "B, reliability 0.98", "warned": warned(repeat(_harmless)).mean()}
    )
    for simulation in (1, 2):
        for model in (1, 2, 3):
            share = warned(repeat(partial(_paper, simulation, model))).mean()
            rows.append(
                {"design": f"Simulation {simulation}, model {model}", "warned": share}
            )
    publish("departures", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
