"""Quantiles of the true values, and contrasts between their quartiles.

python -m benchmarks.distribution
"""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import special, stats

import meerr
from benchmarks.output import publish
from benchmarks.replicate import Rng, Row, accuracy, estimates, repeat, true_values

ROWS = 2000
LEVELS = [0.05, 0.5, 0.95]
REAL = {
    "nhanes_bp": ["hba1c", "totchol", "sbp1", "bmi", "age"],
    "nhanes_diet": ["hdl", "kcal1", "fiber1"],
    "nhanes_weight": ["height", "waist"],
}
CURVES = {"a line": lambda x: x, "a bend": lambda x: x + 0.4 * x**2}


def _normal_after_boxcox(readings: np.ndarray) -> np.ndarray:
    """Return the quantiles of a normal random effect, on the readings' own scale."""
    shift = 1 - readings.min()
    values, power = stats.boxcox(readings.ravel() + shift)
    first, second = values.reshape(2, -1)
    between = np.cov(first, second)[0, 1]
    z = special.ndtri((np.arange(200) + 0.5) / 200)
    noise = z * np.sqrt(np.var(first - second) / 2)
    effects = values.mean() + np.sqrt(between) * special.ndtri(LEVELS)
    return (
        np.nanmean(special.inv_boxcox(effects[:, None] + noise, power), axis=1) - shift
    )


def _quantiles(population: np.ndarray, rng: Rng) -> Row:
    readings = rng.normal(rng.choice(population, ROWS), 1, (2, ROWS))
    data = pd.DataFrame(readings.T, columns=["w1", "w2"])
    found = meerr.deconvolve("w1 + w2 ~ X + N(0, s)", data).quantile(LEVELS)
    true = np.quantile(population, LEVELS)
    others = {
        "meerr": found["estimate"].to_numpy(),
        "mean of replicates": np.quantile(readings.mean(axis=0), LEVELS),
        "normal after Box-Cox": _normal_after_boxcox(readings),
    }
    row = {name: np.abs(own - true).mean() for name, own in others.items()}
    inside = (found["lower"] <= true) & (true <= found["upper"])
    return row | {f"{q:.0%} covered": own * 1.0 for q, own in inside.items()}


def _quartiles(curve: str, rng: Rng) -> Row:
    x = rng.normal(size=ROWS)
    data = pd.DataFrame({"y": rng.normal(CURVES[curve](x)), "W": rng.normal(x, 0.5)})
    return estimates(meerr.eiv("y ~ qcut(X, 4) | W ~ X + N(0, 0.5)", data).fit())


def main() -> None:
    """Publish the tables."""
    rng, rows = np.random.default_rng(0), []
    for k, (curve, mean) in enumerate(CURVES.items()):
        x = rng.normal(size=200_000)
        data = pd.DataFrame({"y": mean(x), "q": pd.qcut(x, 4)})
        runs = repeat(partial(_quartiles, curve), 60, stream=(k, 1))
        for q, true in enumerate(smf.ols("y ~ q", data).fit().params.iloc[1:], 2):
            own = accuracy(runs, f"qcut(X, 4)[T.Q{q}]", true)
            rows.append({"true curve": curve, "contrast": f"Q{q} - Q1"} | own)
    publish("quartiles", pd.DataFrame(rows))
    shapes = "normal", "skewed", "bimodal"
    populations = {f"{s}, simulated": true_values(s, 200_000, rng) for s in shapes}
    for table, names in REAL.items():
        populations |= {n: stats.zscore(meerr.datasets.load(table)[n]) for n in names}
    rows = []
    for k, (name, population) in enumerate(populations.items()):
        count = 100 if k < len(shapes) else 20
        runs = repeat(partial(_quantiles, np.asarray(population)), count, stream=(k, 0))
        rows.append(
            {"X": name, "data sets": count} | runs.mean(numeric_only=True).to_dict()
        )
    publish("distribution", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
