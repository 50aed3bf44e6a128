"""Coverage for new rows that were measured better or worse than the training rows.

python -m benchmarks.devices
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import meerr
from benchmarks.output import publish
from benchmarks.replicate import covered
from meerr.studies import paper_scenario

SCENARIO = paper_scenario(2, 1)
THREE = "y ~ X + I(X^2) + Z1 + Z2 | W + W2 + W3 ~ X + N(0, σ_U)"


def _data_set(seed: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", meerr.MeerrWarning)
    rng = np.random.default_rng([0, seed])
    train, test = SCENARIO.generate(500, rng), SCENARIO.generate(10_000, rng)
    results, cases = SCENARIO.model(train).fit("semiparametric"), {}
    for sd in (0.15, 0.6):
        new = test.assign(W=rng.normal(test["true_X"], sd))
        cases[f"error sd {sd}, after 0.3"] = (
            results.predict_interval(new, 0.1, error_sd=sd),
            results.predict_interval(new, 0.1, calibration="empirical"),
        )
    train["W2"], train["W3"] = rng.normal(train["true_X"], 0.3, (2, len(train)))
    results = meerr.eiv(THREE, train, **SCENARIO.options).fit("semiparametric")
    # Passing one reading off as three is all that a ranked residual can do.
    tripled = test.assign(W2=test["W"], W3=test["W"])
    cases["one reading, after three"] = (
        results.predict_interval(test, 0.1),
        results.predict_interval(tripled, 0.1, calibration="empirical"),
    )
    return [
        {
            "new rows": name,
            "coverage": covered(own, test["y"]).mean(),
            "length": (own["upper"] - own["lower"]).mean(),
            "coverage, change ignored": covered(stale, test["y"]).mean(),
            "length, change ignored": (stale["upper"] - stale["lower"]).mean(),
        }
        for name, (own, stale) in cases.items()
    ]


def main() -> None:
    """Average over 100 data sets of Simulation 2, model 1."""
    runs = Parallel(-1)(delayed(_data_set)(seed) for seed in range(100))
    table = pd.DataFrame([row for rows in runs for row in rows])
    publish("devices", table.groupby("new rows").mean().reset_index())


if __name__ == "__main__":
    main()
