"""The slope's limits in small samples.

python -m benchmarks.small_samples
"""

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
    warned,
)

ERROR_SD = float(np.sqrt(0.15 / 0.85))


def _one(n: int, rng: Rng) -> Row:
    x = rng.standard_normal(n)
    data = {"y": rng.normal(1 + 2 * x, 0.8), "W": rng.normal(x, ERROR_SD)}
    model = meerr.eiv(f"y ~ X | W ~ X + N(0, {ERROR_SD})", data)
    results, warning = fit_noting(model)
    return (
        estimates(results)
        | estimates(model.fit("moments"), "moments ")
        | {"warning": warning}
    )


def row(n: int, count: int = 1000) -> Row:
    """Judge a straight line with reliability 0.85. A fit that fails is a miss."""
    runs = repeat(partial(_one, n), count)
    return {
        "rows": n,
        "95% limits cover": limits_cover(runs, "X", 2),
        "by moments": limits_cover(runs, "X", 2, "moments "),
        "failed": (~runs["converged"]).mean(),
        "warned": warned(runs).mean(),
        "a check or a row warned": runs["warning"]
        .str.contains("check of|influence", na=False)
        .mean(),
    }


if __name__ == "__main__":
    publish("small_samples", pd.DataFrame([row(n) for n in (12, 20, 50)], dtype=object))
