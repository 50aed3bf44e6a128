"""Prediction intervals on real outcomes, beside conformalised quantile regression.

python -m benchmarks.intervals [--tune] [--seed 0]
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import meerr
from benchmarks import quantile_peers
from benchmarks.quantile_peers import SETTINGS, Learner
from benchmarks.replicate import Rng, Row
from benchmarks.tables import ERROR_SD, REGRESSIONS, WIDE, Regression, population

TABLES = [each for each in (*REGRESSIONS, *WIDE) if each.family != "binomial"]
DEVICES = {"same": ERROR_SD, "worse": 1.0, "better": 0.2}
NEW_ROWS = 2000
_FOLDS = 3


def scores(limits: pd.DataFrame, new: pd.DataFrame, alpha: float) -> Row:
    """Return the interval score, and coverage in all rows and in fifths of them."""
    lower, upper, y = limits["lower"], limits["upper"], new["y"]
    miss = (lower - y).clip(lower=0) + (y - upper).clip(lower=0)
    row = {"score": np.mean(upper - lower + 2 / alpha * miss)}
    row["coverage"] = np.mean(miss == 0)
    for by in {"W", "mean"} & set(new):
        fifths = np.array_split((miss == 0).to_numpy()[np.argsort(new[by])], 5)
        row |= {f"{by} {k}": each.mean() for k, each in enumerate(fifths)}
    return row


def _peer(
    regression: Regression,
    learner: Learner,
    train: pd.DataFrame,
    new: pd.DataFrame,
    alpha: float,
) -> Row:
    limits = quantile_peers.intervals(learner, train, new[train.columns], alpha)
    if regression.family == "poisson":
        limits["lower"] = np.ceil(limits["lower"] - 1e-6)
        limits["upper"] = np.floor(limits["upper"] + 1e-6).clip(limits["lower"])
    return scores(limits, new, alpha)


def _read(rows: pd.DataFrame, n: int, sd: float, rng: Rng) -> pd.DataFrame:
    rows = rows.iloc[rng.integers(len(rows), size=n)].reset_index(drop=True)
    return rows.assign(W=rng.normal(rows["X"], sd)).drop(columns="X")


def tune(regression: Regression, device: str, n: int) -> Iterator[Row]:
    """Yield each peer's best settings, judged on rows of the table that it never saw.

    Rows are drawn with replacement, so other judges would reward learning by heart.
    """
    rng, rows, sd = np.random.default_rng(0), population(regression), DEVICES[device]
    fold = rng.permutation(len(rows)) % _FOLDS
    pilots = [
        (_read(rows[fold != k], n, sd, rng), _read(rows[fold == k], 1000, sd, rng))
        for k in range(_FOLDS)
    ]
    for peer, learners in SETTINGS.items():
        totals = [
            sum(_peer(regression, each, *pilot, 0.1)["score"] for pilot in pilots)
            for each in learners
        ]
        best = int(np.argmin(totals))
        case = {"regression": f"{regression} ({regression.family})", "rows": n}
        yield case | {"device": device, "peer": peer, "settings": best}


def _name(regression: Regression) -> str:
    return f"{regression} ({regression.family})"


def _one(
    regression: Regression,
    n: int,
    alphas: list[float],
    learners: dict[tuple[str, str], Learner],
    seed: list[int],
) -> list[Row]:
    """Train meerr on one device and the peers on each, and score them all."""
    warnings.simplefilter("ignore", meerr.MeerrWarning)
    # All devices read the same people.
    trains = {
        d: regression.draw(n, np.random.default_rng(seed), sd)
        for d, sd in DEVICES.items()
    }
    formula = regression.formula("square")
    results = meerr.eiv(formula, trains["same"], family=regression.family).fit()
    rows = []
    for device, sd in DEVICES.items():
        new = regression.draw(NEW_ROWS, np.random.default_rng([*seed, 1]), sd)
        if device == "same":
            new["mean"] = results.predict(new)
        error_sd = None if device == "same" else sd
        for alpha in alphas:
            found = {}
            for shape in "quantile", "constant":
                limits = results.predict_interval(
                    new, alpha, shape=shape, error_sd=error_sd
                )
                found[shape] = scores(limits, new, alpha)
            for peer in SETTINGS:
                found[peer] = _peer(
                    regression, learners[device, peer], trains[device], new, alpha
                )
                if device == "better":
                    old = learners["same", peer], trains["same"]
                    found[f"old {peer}"] = _peer(regression, *old, new, alpha)
            case = {"regression": _name(regression), "rows": n, "level": 1 - alpha}
            case |= {"device": device, "kept": results.method == "semiparametric"}
            rows += [case | {"method": name} | row for name, row in found.items()]
    return rows
