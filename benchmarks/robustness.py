"""Bias and coverage when the working model is wrong.

python -m benchmarks.robustness
"""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.output import publish
from benchmarks.replicate import judge, replicate
from meerr.studies import Scenario

TRUTH = {"Intercept": 1.0, "X": 1.0, "I(X ** 2)": 0.5, "z": 0.5}
FORMULA = "y ~ X + I(X^2) + z | W ~ X + N(0, 0.6)"


def rows(distribution: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw rows whose X has sd 1 and a correlation of 0.4 with z."""
    z = rng.standard_normal(n)
    if distribution == "skewed":
        own = (rng.gamma(4, size=n) - 4) / 2
    else:
        own = rng.normal(rng.choice([-0.9, 0.9], n), np.sqrt(0.19))
    x = 0.4 * z + np.sqrt(0.84) * own
    y = rng.normal(1 + x + 0.5 * x**2 + 0.5 * z, 0.5)
    return pd.DataFrame({"y": y, "W": rng.normal(x, 0.6), "z": z})


def main() -> None:
    """Fit 1,000 rows under two wrong working models."""
    table = []
    for distribution in ("skewed", "two-humped"):
        for working in ("normal", "uniform"):
            options = {"working_model": working}
            runs = replicate(
                Scenario({}, partial(rows, distribution), FORMULA, options), 1000, 2000
            )
            table += [
                {"X": distribution, "working model": working} | row
                for row in judge(runs, TRUTH)
            ]
    publish("robustness", pd.DataFrame(table))


if __name__ == "__main__":
    main()
