"""Validated rows that were chosen by their values, and stated rates. Simulated data.

python -m benchmarks.validated
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import meerr
from benchmarks.output import publish
from benchmarks.replicate import Rng, Row, accuracy, estimates, repeat

ROWS = 2000
SLOPE = 0.8
LEFT = {"binomial": "case", "gaussian": "y", "cox": "Surv(t, case)"}
RATES = pd.DataFrame([[0.85, 0.1, 0.05], [0.15, 0.7, 0.15], [0.05, 0.15, 0.8]])


def _cohort(family: str, rng: Rng) -> pd.DataFrame:
    x = rng.normal(size=ROWS)
    y, t = rng.normal(SLOPE * x), rng.exponential(np.exp(-SLOPE * x))
    cases = {
        "binomial": rng.random(ROWS) < special.expit(SLOPE * x - 2.3),
        "gaussian": y > 1.6,
        "cox": t < 0.1,
    }
    columns = {"x": x, "W": rng.normal(x, 0.7), "y": y, "t": np.minimum(t, 0.1)}
    return pd.DataFrame(columns | {"case": cases[family] * 1})


def _chosen(family: str, design: str, rng: Rng) -> Row:
    data = _cohort(family, rng)
    cells = {"cases": data["case"] == 1, "tails": data["W"].abs() > 1.8}
    cell = cells.get(design, np.zeros(ROWS, bool))
    share = 0.2 if design == "random" else 0.1
    data["x"] = data["x"].where(cell | (rng.random(ROWS) < share))
    formula = f"{LEFT[family]} ~ X | W ~ X + N(0, s)"
    model = partial(meerr.eiv, formula, data, family=family, validation="x")
    silent = model().fit("regression_calibration").diagnostics()
    warned = silent.loc["validation sample", "pvalue"] < 0.005
    stated = model(validation_strata=cell).fit(
        "two_phase" if design == "random" else None
    )
    return estimates(stated) | {"warned": warned}


def _stated_rates(rng: Rng) -> Row:
    true = rng.choice(3, ROWS, p=[0.5, 0.3, 0.2])
    read = (rng.random((ROWS, 1)) > RATES.to_numpy().cumsum(axis=1)[true]).sum(axis=1)
    data = pd.DataFrame({"g": read, "y": 0.4 * true + rng.lognormal(0, 0.8, ROWS)})
    results = meerr.eiv("y ~ G | g ~ misclassified(G, matrix=RATES)", data).fit()
    return estimates(results)


def main() -> None:
    """Publish the table."""
    rows = []
    for j, family in enumerate(LEFT):
        for k, design in enumerate(["cases", "tails", "random"]):
            runs = repeat(partial(_chosen, family, design), 300, stream=(j, k))
            rows.append(
                {"family": family, "validated": design}
                | accuracy(runs, "X", SLOPE)
                | {"warned if not stated": runs["warned"].eq(True).mean()}
            )
    runs = repeat(_stated_rates, 300, stream=(3, 0))
    label = {"family": "skewed, three classes", "validated": "none: stated rates"}
    rows.append(label | accuracy(runs, "G[T.2]", 0.8))
    publish("validated", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
