"""How often the default's screen rejects a true model. Simulated data.

python -m benchmarks.screen
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import meerr
from benchmarks.output import publish
from benchmarks.replicate import Rng, Row, repeat, skewed
from meerr.estimators.moments.fit import Moments
from meerr.estimators.screen import Screen
from meerr.model import design_of
from meerr.resources import computing

DATA_SETS, SIZES = 1000, (600, 5000)
KNOWN, SQUARE = " | W ~ X + N(0, 0.5)", "y ~ X + I(X^2) + z"
DESIGNS: dict[str, tuple[str, dict[str, Any]]] = {
    "a line": ("line ~ X + z" + KNOWN, {}),
    "a square": (SQUARE + KNOWN, {}),
    "a cubic": ("y ~ poly(X, 3) + z" + KNOWN, {}),
    "little scatter": ("sharp ~ X + I(X^2) + z" + KNOWN, {}),
    "a curve for each of five groups": ("y ~ poly(X, 2) * C(group) + z" + KNOWN, {}),
    "very unequal error bars": (SQUARE + " | uneven ~ X + N(0, bar)", {}),
    "replicates": (SQUARE + " | W + again ~ X + N(0, σ_U)", {}),
    "replicates in 30 rows": (SQUARE + " | W + seldom ~ X + N(0, σ_U)", {}),
    "weights and 60 clusters": (
        SQUARE + KNOWN,
        {"weights": "weight", "cluster": "site"},
    ),
    "counts": ("count ~ X + z" + KNOWN, {"family": "poisson"}),
    "counts with a mean of 0.3": ("few ~ X + z" + KNOWN, {"family": "poisson"}),
}


def _draw(n: int, rng: Rng) -> pd.DataFrame:
    x, z, bar = skewed(n, rng), rng.normal(size=n), rng.lognormal(-1, 0.8, n)
    mean, again = x + x**2 / 2 + z, rng.normal(x, 0.5)
    columns = {
        **{"y": rng.normal(mean, 0.5), "sharp": rng.normal(mean, 0.1)},
        **{"line": rng.normal(x + z, 0.5), "count": rng.poisson(np.exp(1 + x / 3))},
        **{"W": rng.normal(x, 0.5), "uneven": rng.normal(x, bar), "bar": bar},
        **{"again": again, "seldom": np.where(np.arange(n) < 30, again, np.nan)},
        **{"weight": rng.lognormal(0, 0.8, n), "site": rng.integers(60, size=n)},
        **{"z": z, "group": rng.integers(5, size=n)},
        "few": rng.poisson(0.3 * np.exp(x / 3)),
    }
    return pd.DataFrame(columns)


def _once(name: str, n: int, rng: Rng) -> Row:
    formula, options = DESIGNS[name]
    problem = design_of(meerr.eiv(formula, _draw(n, rng), **options)).problem
    with computing("", quiet=True):
        screen = Screen.of(Moments(problem))
    return {"left": bool(screen and screen.is_gross)}


def _share(name: str, n: int) -> float:
    runs = repeat(partial(_once, name, n), DATA_SETS, (n, len(name)))
    return float(runs["left"].eq(True).mean())


if __name__ == "__main__":
    rows = [
        {"true model": name, **{f"{n:,} rows": _share(name, n) for n in SIZES}}
        for name in DESIGNS
    ]
    publish("screen", pd.DataFrame(rows))
