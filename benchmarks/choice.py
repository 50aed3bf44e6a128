"""What the default's choice costs under true models, and where it is weakest.

python -m benchmarks.choice
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import meerr
from benchmarks.output import publish
from benchmarks.replicate import Rng, Row, estimates, limits_cover, repeat, skewed
from meerr.studies import paper_scenario

FORMULA = "y ~ X + I(X^2) | W ~ X + N(0, 0.6)"
SQUARE = "I(X ** 2)"
ROWS = 800
PATHS = {
    "spread": (0.04, 0.08, 0.13, 0.2, 0.4),
    "skew": (0.15, 0.3, 0.8),
    "tails": (0.1, 0.2, 0.33),
    "the mean's form": (0.1, 0.2, 0.35, 0.6),
}


def _mean(x: np.ndarray, path: str, size: float) -> np.ndarray:
    return x - 0.2 * x**2 + size * np.sin(2 * x) * (path == "the mean's form")


def _draw(path: str, size: float, rng: Rng) -> pd.DataFrame:
    x, e = skewed(ROWS, rng), rng.standard_normal(ROWS)
    if path == "spread":
        e *= np.exp(size * np.minimum(x, 3))
    elif path == "skew":
        e = (np.exp(size * e - size**2 / 2) - 1) / np.sqrt(np.expm1(size**2))
    elif path == "tails":
        e = rng.standard_t(1 / size, ROWS) * np.sqrt(1 - 2 * size)
    return pd.DataFrame({"y": _mean(x, path, size) + 0.6 * e, "W": rng.normal(x, 0.6)})


def _ordinary(path: str, size: float) -> float:
    """Return the square's coefficient by least squares on the population."""
    x = (stats.gamma(2).ppf((np.arange(100_000) + 0.5) / 100_000) - 2) / np.sqrt(2)
    return float(np.polyfit(x, _mean(x, path, size), 2)[0])


def _default(model: meerr.MeasurementErrorModel) -> Row:
    results = model.fit()
    return estimates(results) | {"kept": results.method == "semiparametric"}


def _on_path(path: str, size: float, rng: Rng) -> Row:
    return _default(meerr.eiv(FORMULA, _draw(path, size, rng)))


def _true_model(name: str, rng: Rng) -> meerr.MeasurementErrorModel:
    if name.startswith("Simulation"):
        scenario = paper_scenario(int(name[11]), int(name[-1]))
        return scenario.model(scenario.generate(500, rng))
    data = _draw("", 0.0, rng)
    if name == "quadratic":
        return meerr.eiv(FORMULA, data)
    x = skewed(ROWS, rng)
    data["W"] = rng.normal(x, 0.6)
    data["y"] = {
        "gaussian": rng.normal(x, 0.6),
        "binomial": rng.binomial(1, 1 / (1 + np.exp(-x))),
        "poisson": rng.poisson(np.exp(1 + 0.4 * x)),
    }[name.split()[0]]
    return meerr.eiv("y ~ X | W ~ X + N(0, 0.6)", data, family=name.split()[0])


def _under_truth(name: str, rng: Rng) -> Row:
    model = _true_model(name, rng)
    row = _default(model)
    efficient = row if row["kept"] else estimates(model.fit("semiparametric"))
    return row | {f"efficient {term}": efficient.get(term) for term in ("X", SQUARE)}


TRUE_MODELS = {
    "gaussian line": ("X", 1.0, 200),
    "quadratic": (SQUARE, -0.2, 200),
    "binomial line": ("X", 1.0, 100),
    "poisson line": ("X", 0.4, 100),
    "Simulation 1, model 1": (SQUARE, 1.0, 100),
    "Simulation 2, model 1": (SQUARE, 1.0, 100),
    # These means have equivalent solutions, so only the choice is judged.
    **{f"Simulation {s}, model {m}": (SQUARE, np.nan, 20) for s in "12" for m in "23"},
}


def main() -> None:
    """Run the true models, and each point of each path."""
    rows = []
    for k, (name, (term, truth, count)) in enumerate(TRUE_MODELS.items()):
        runs = repeat(partial(_under_truth, name), count, stream=(k,))
        errors = ((runs[[term, f"efficient {term}"]] - truth) ** 2).mean() ** 0.5
        rows.append(
            {
                "true model": name,
                "data sets": count,
                "efficient score kept": runs["kept"].eq(True).mean(),
                "error / efficient score's": errors.iloc[0] / errors.iloc[1],
                "95% limits cover": limits_cover(runs, term, truth) or np.nan,
            }
        )
    publish("choice", pd.DataFrame(rows))
    rows = []
    for k, (path, size) in enumerate((p, s) for p in PATHS for s in PATHS[p]):
        runs = repeat(partial(_on_path, path, size), 100, stream=(k, 1))
        rows.append(
            {
                "departure": path,
                "size": size,
                "efficient score kept": runs["kept"].eq(True).mean(),
                "95% limits cover": limits_cover(runs, SQUARE, _ordinary(path, size)),
            }
        )
    publish("paths", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
