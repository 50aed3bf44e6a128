"""Bias and coverage with several noisy variables, Berkson error and a substudy.

python -m benchmarks.several
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import meerr
from benchmarks.output import publish
from benchmarks.replicate import Rng, judge, replicate, skewed
from meerr.studies import Scenario

SLOPES = np.array([1.0, -0.6, 0.5, 0.8, -0.4])


def _latents(d: int, n: int, rng: Rng, correlation: float = 0.5) -> Any:
    """Draw skewed variables of sd 1 with one correlation, (d, n)."""
    return np.sqrt(correlation) * skewed(n, rng, 3) + np.sqrt(1 - correlation) * skewed(
        (d, n), rng, 3
    )


def _read(x: Any, rng: Rng, sd: float = 0.6, correlation: float = 0.3) -> Any:
    shared = np.sqrt(correlation) * rng.standard_normal(x.shape[1])
    return x + sd * (shared + np.sqrt(1 - correlation) * rng.standard_normal(x.shape))


def _rows(
    d: int, outcome: Callable[[Any, Any, Rng], Any], n: int, rng: Rng
) -> pd.DataFrame:
    x, z = _latents(d, n, rng), rng.standard_normal(n)
    data = pd.DataFrame({"y": outcome(x, z, rng), "z": z})
    for letter in "wv":
        data[[f"{letter}{k + 1}" for k in range(d)]] = _read(x, rng).T
    return data


def _lines(x: Any, z: Any, rng: Rng) -> Any:
    return rng.normal(1 + SLOPES[: len(x)] @ x + 0.3 * z, 0.6)


def _logistic(x: Any, z: Any, rng: Rng) -> Any:
    return rng.binomial(1, special.expit(-0.3 + 1.2 * x[0] - 0.7 * x[1] + 0.3 * z))


def _curve(x: Any, z: Any, rng: Rng) -> Any:
    return rng.normal(1 + 0.5 * x[0] + 0.3 * x[0] ** 2 - 0.6 * x[1] + 0.3 * z, 0.6)


def _both_axes(n: int, rng: Rng) -> pd.DataFrame:
    x = skewed(n, rng, 3)
    x_err, y_err = rng.uniform(0.3, 0.7, (2, n))
    rho = rng.uniform(-0.6, 0, n)
    u, v = rng.standard_normal((2, n))
    y = rng.normal(1 + x, 0.4) + y_err * (rho * u + np.sqrt(1 - rho**2) * v)
    return pd.DataFrame(
        {"x": x + x_err * u, "y": y, "x_err": x_err, "y_err": y_err, "rho": rho}
    )


def _berkson(n: int, rng: Rng) -> pd.DataFrame:
    w = skewed(n, rng, 3)
    return pd.DataFrame(
        {"W": w, "y": rng.binomial(1, special.expit(-0.5 + 1.5 * rng.normal(w, 0.8)))}
    )


def _with_substudy(n: int, rng: Rng) -> pd.DataFrame:
    data = _rows(1, _lines, n, rng)
    w1, v1 = rng.normal(skewed(300, rng, 3), 0.6, (2, 300))
    return data.drop(columns="v1").assign(sub_w1=pd.Series(w1), sub_v1=pd.Series(v1))


@dataclass(frozen=True)
class _External(Scenario):
    """A scenario whose rows carry a substudy in their columns ``sub_*``."""

    def model(self, data: Any) -> meerr.MeasurementErrorModel:
        substudy = pd.DataFrame({"w1": data["sub_w1"], "v1": data["sub_v1"]}).dropna()
        return meerr.eiv(self.formula, data, external=substudy)


def known(d: int) -> str:
    """Return the measurement parts for errors that are stated."""
    return "".join(f" | w{k} ~ X{k} + N(0, 0.6)" for k in range(1, d + 1))


def lines(d: int) -> Scenario:
    """Return a normal outcome that is linear in so many latent variables."""
    terms = " + ".join(f"X{k}" for k in range(1, d + 1))
    options = {"error_corr": 0.3} if d > 1 else {}
    return Scenario(
        {}, partial(_rows, d, _lines), f"y ~ {terms} + z{known(d)}", options
    )


_REPLICATED = " | w1 + v1 ~ X1 + N(0, s1) | w2 + v2 ~ X2 + N(0, s2)"
DESIGNS = {
    "two, from replicates": (
        Scenario({}, partial(_rows, 2, _lines), "y ~ X1 + X2 + z" + _REPLICATED),
        {"X1": 1, "X2": -0.6},
    ),
    "five": (lines(5), {"X1": 1, "X2": -0.6, "X5": -0.4}),
    "two, logistic": (
        Scenario(
            {},
            partial(_rows, 2, _logistic),
            "y ~ X1 + X2 + z" + known(2),
            {"family": "binomial", "error_corr": 0.3},
        ),
        {"X1": 1.2, "X2": -0.7},
    ),
    "a curve and a line": (
        Scenario(
            {},
            partial(_rows, 2, _curve),
            "y ~ X1 + I(X1^2) + X2 + z" + known(2),
            {"error_corr": 0.3},
        ),
        {"I(X1 ** 2)": 0.3, "X2": -0.6},
    ),
    "correlated errors on both axes": (
        Scenario(
            {},
            _both_axes,
            "Y ~ X | x ~ X + N(0, x_err) | y ~ Y + N(0, y_err)",
            {"error_corr": {("X", "Y"): "rho"}},
        ),
        {"X": 1, "sigma": 0.4},
    ),
    "Berkson, logistic": (
        Scenario({}, _berkson, "y ~ X | X ~ W + N(0, 0.8)", {"family": "binomial"}),
        {"X": 1.5},
    ),
    "external replicates, 300 rows": (
        _External({}, _with_substudy, "y ~ X1 + z | w1 + v1 ~ X1 + N(0, s)"),
        {"X1": 1},
    ),
}


def main() -> None:
    """Run every design on 2,000 rows, with 2,000 fresh rows for each data set."""
    rows = [
        {"design": name} | row
        for name, (scenario, truth) in DESIGNS.items()
        for row in judge(replicate(scenario, 2000, 2000), truth)
    ]
    publish("several", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
