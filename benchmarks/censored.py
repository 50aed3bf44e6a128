"""Limits of detection, and survival models. Simulated data.

python -m benchmarks.censored
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import meerr
from benchmarks.output import publish
from benchmarks.replicate import (
    Rng,
    Row,
    accuracy,
    covered,
    estimates,
    repeat,
    true_values,
)

LIMITED = "y ~ X + z | censored(W, left=low, limit=limit) ~ X + N(0, 0.4)"
MIRRORED = "skewed towards the limit"
SHIFTED = "skewed towards the limit, plus z"
TIMED = "Surv(t, d) ~ X + z | W ~ X + N(0, 0.6)"


def _rows(shape: str, n: int, rng: Rng) -> pd.DataFrame:
    sign = -1 if shape in (MIRRORED, SHIFTED) else 1
    x, z = sign * true_values(shape.split()[0], n, rng), rng.normal(size=n)
    x = x + z if shape == SHIFTED else x
    return pd.DataFrame(
        {"W": rng.normal(x, 0.4), "z": z, "y": rng.normal(x + z / 2, 0.8)}
    )


def _limited(shape: str, share: float, rng: Rng) -> Row:
    limit = _rows(shape, 200_000, np.random.default_rng(0))["W"].quantile(share)
    data, new = (
        rows.assign(low=rows["W"] < limit, limit=limit)
        for rows in (_rows(shape, 1000, rng), _rows(shape, 1000, rng))
    )
    results = meerr.eiv(LIMITED, data).fit()
    return estimates(results) | {
        "detected": _on_detected_rows(data[~data["low"]], limit),
        "alone": "detected rows alone" in " ".join(results.summary().notes),
        "covered": covered(results.predict_interval(new, 0.1), new["y"]).mean(),
    }


def _on_detected_rows(data: pd.DataFrame, limit: float) -> float:
    """Return a consistent slope, from instruments that vanish at the limit.

    Stein's identity removes their covariance with the error.
    """
    w, z = data["W"].to_numpy(), data["z"].to_numpy()
    weight = 1 - np.exp(-(w - limit) / 0.4)
    slope = (1 - weight) / 0.4
    instruments = np.array([weight, weight * w, weight * z])
    system = instruments @ np.column_stack([np.ones(len(w)), w, z])
    system[:, 1] -= 0.4**2 * np.sum([slope, slope * w + weight, slope * z], axis=1)
    return float(np.linalg.solve(system, instruments @ data["y"])[1])


def _timed(family: str, shape: str, slope: float, rng: Rng) -> Row:
    x, z = true_values(shape, 2000, rng), rng.normal(size=2000)
    event = rng.exponential(np.exp(-slope * x - 0.3 * z)) ** (1 / 1.5)
    end = rng.exponential(1.3 * np.exp(-0.5 * z))
    columns = {"t": np.minimum(event, end), "d": event < end, "z": z}
    data = pd.DataFrame(columns | {"W": rng.normal(x, 0.6)})
    results = meerr.eiv(TIMED, data, family=family).fit()
    band = results.predict_survival({"X": [1], "z": [0]}, [0.6]).iloc[0]
    true = stats.weibull_min.sf(0.6, 1.5) ** np.exp(slope)
    return estimates(results) | {"covered": band["lower"] <= true <= band["upper"]}


def main() -> None:
    """Publish the tables."""
    rows = []
    for j, shape in enumerate(["normal", "skewed", "bimodal", MIRRORED, SHIFTED]):
        for k, share in enumerate([0.2, 0.6]):
            runs = repeat(partial(_limited, shape, share), stream=(j, k))
            rows.append(
                {"X": shape, "censored": f"{share:.0%}"}
                | accuracy(runs, "X", 1)
                | {"median standard error": runs["se X"].median()}
                | {"sd on detected rows": runs["detected"].std()}
                | {"took the detected rows alone": runs["alone"].mean()}
                | {"90% intervals cover": runs["covered"].mean()}
            )
    publish("censored", pd.DataFrame(rows))
    rows = []
    cases = pd.MultiIndex.from_product(
        [["cox", "weibull"], ["normal", "skewed"], [0.4, 0.8]]
    )
    for k, (family, shape, slope) in enumerate(cases):
        runs = repeat(partial(_timed, family, shape, slope), stream=(k, 2))
        rows.append(
            {"family": family, "X": shape, "log hazard ratio": f"{slope}"}
            | accuracy(runs, "X", slope)
            | {"survival's limits cover": runs["covered"].eq(True).mean()}
        )
    publish("survival", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
