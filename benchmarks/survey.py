"""A stratified cluster sample with informative weights.

python -m benchmarks.survey
"""

import numpy as np
import pandas as pd
from scipy import special

import meerr
from benchmarks.output import publish
from benchmarks.replicate import (
    Rng,
    Row,
    covered,
    estimates,
    limits_cover,
    repeat,
    skewed,
)

FORMULA = "y ~ X + z | W ~ X + N(0, 0.5)"
DESIGN = {"weights": "weight", "cluster": "psu", "strata": "stratum"}
METHODS = ("semiparametric", "moments", "regression_calibration")


def population(clusters: int, size: int, rng: Rng) -> pd.DataFrame:
    """Draw clusters that share part of X and of the outcome's noise."""
    psu = np.repeat(np.arange(clusters), size)
    n = len(psu)
    x = 0.3 * rng.standard_normal(clusters)[psu] + 0.95 * skewed(n, rng, 4)
    e = 0.3 * rng.standard_normal(clusters)[psu] + 0.95 * rng.standard_normal(n)
    z = rng.standard_normal(n)
    # Rows far from the line, on the side that steepens it, are sampled more often.
    chance = 0.15 + 0.7 * special.expit(1.5 * e * np.sign(x))
    columns = {"y": 1 + x + 0.3 * z + 0.7 * e, "W": rng.normal(x, 0.5), "z": z}
    return pd.DataFrame(
        columns | {"psu": psu, "stratum": psu // 3, "weight": 1 / chance}
    )


def sample(rng: Rng, size: int = 100) -> pd.DataFrame:
    """Draw 30 clusters in 10 strata, and about half of each one's rows."""
    rows = population(30, size, rng)
    return rows[rng.random(len(rows)) < 1 / rows["weight"]]


def _one(rng: Rng) -> Row:
    data, others = sample(rng), population(2000, 2, rng)
    model = meerr.eiv(FORMULA, data, **DESIGN)
    fits = {method: model.fit(method) for method in METHODS}
    fits["design ignored"] = meerr.eiv(FORMULA, data).fit()
    row: Row = {}
    for name, results in fits.items():
        row |= estimates(results, f"{name} ")
        row[f"{name} coverage"] = covered(
            results.predict_interval(others, 0.1), others["y"]
        ).mean()
    return row


def table(count: int = 500) -> pd.DataFrame:
    """Judge the slope's limits, and the intervals' coverage of the population."""
    runs = repeat(_one, count)
    return pd.DataFrame(
        {
            "fit": name,
            "bias / sd": (runs[f"{name} X"].mean() - 1) / runs[f"{name} X"].std(),
            "95% limits cover": limits_cover(runs, "X", 1, f"{name} "),
            "90% intervals cover": runs[f"{name} coverage"].mean(),
        }
        for name in (*METHODS, "design ignored")
    )


if __name__ == "__main__":
    publish("survey", table())
