"""Prediction intervals on real outcomes, beside conformalised quantile regression.

python -m benchmarks.intervals [--tune] [--seed 2512]

``--tune`` first chooses the peers' settings again, on data sets of their own.
"""

import argparse
import time
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import meerr
from benchmarks import quantile_peers
from benchmarks.output import RESULTS, publish, save
from benchmarks.quantile_peers import SETTINGS, Boosting, Learner
from benchmarks.replicate import Rng, Row
from benchmarks.tables import ERROR_SD, REGRESSIONS, WIDE, Regression, population

TABLES = [each for each in (*REGRESSIONS, *WIDE) if each.family != "binomial"]
DEVICES = {"same": ERROR_SD, "worse": 1.0, "better": 0.2}
ROWS, NEW_ROWS = 800, 2000
DATA_SETS = {ROWS: 10, 200: 10, 5000: 3}  # for each table, by the training rows
LEVELS = [0.9, 0.8, 0.95]
# Rows are drawn with replacement, so deep trees can learn a small table by heart.
BY_HEART = Boosting(8, 20, 225)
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


def _name(regression: Regression) -> str:
    return f"{regression} ({regression.family})"


def tune(regression: Regression, device: str) -> list[Row]:
    """Return each peer's best settings, judged on table rows that it never saw."""
    rng, rows, sd = np.random.default_rng(0), population(regression), DEVICES[device]
    fold = rng.permutation(len(rows)) % _FOLDS
    pilots = [
        (_read(rows[fold != k], ROWS, sd, rng), _read(rows[fold == k], 1000, sd, rng))
        for k in range(_FOLDS)
    ]

    def total(learner: Learner) -> float:
        return sum(_peer(regression, learner, *each, 0.1)["score"] for each in pilots)

    case = {"regression": _name(regression), "device": device}
    return [
        case | {"peer": peer, "settings": np.argmin(list(map(total, learners)))}
        for peer, learners in SETTINGS.items()
    ]


def _peers(
    tuned: Mapping[tuple[str, str], int], device: str, level: float
) -> Iterator[tuple[str, Learner, str]]:
    """Yield each peer's name and settings, and the device that it is trained on."""
    for peer, learners in SETTINGS.items():
        yield peer, learners[tuned[device, peer]], device
        if device == "better":
            yield f"old {peer}", learners[tuned["same", peer]], "same"
    if device == "same" and level == LEVELS[0]:
        yield "by heart", BY_HEART, device


def _one(
    regression: Regression,
    n: int,
    tuned: Mapping[tuple[str, str], int],
    seed: list[int],
) -> list[Row]:
    """Train meerr on one device and the peers on each, and score them all."""
    warnings.simplefilter("ignore", meerr.MeerrWarning)

    def drawn(device: str, count: int, stream: int) -> pd.DataFrame:
        """Every device reads the same people."""
        rng = np.random.default_rng([*seed, stream])
        return regression.draw(count, rng, DEVICES[device])

    train, start = drawn("same", n, 1), time.process_time()
    formula = regression.formula("square")
    results = meerr.eiv(formula, train, family=regression.family).fit()
    fitting, rows = time.process_time() - start, []
    for device, sd in DEVICES.items():
        new = drawn(device, NEW_ROWS, 2)
        if device == "same":
            new["mean"] = results.predict(new)
        error_sd = None if device == "same" else sd
        for level in LEVELS if n == ROWS else LEVELS[:1]:
            found, alpha = {}, 1 - level
            for shape in "quantile", "constant":
                start = time.process_time()
                rule = results.calibrate(alpha, shape=shape, error_sd=error_sd)
                cost = {"fits": (time.process_time() - start) / fitting}
                found[shape] = scores(rule.predict_interval(new), new, alpha) | cost
            for peer, learner, own in _peers(tuned, device, level) if n == ROWS else ():
                found[peer] = _peer(regression, learner, drawn(own, n, 1), new, alpha)
            case = {"regression": _name(regression), "rows": n, "level": level}
            case |= {"device": device, "kept": results.method == "semiparametric"}
            rows += [case | {"method": name} | row for name, row in found.items()]
    return rows


def by_table(runs: pd.DataFrame) -> pd.DataFrame:
    """Average over data sets, and divide each score by that of the better peer."""
    case = ["regression", "rows", "level", "device"]
    means = runs.groupby([*case, "method"], sort=False).mean()
    fifths = means.filter(regex=r" \d$")
    means = means.drop(columns=fifths.columns).assign(worst_fifth=fifths.min(axis=1))
    means = means.reset_index("method")
    for name, methods in {"peer": list(SETTINGS), "constant": ["constant"]}.items():
        least = means[means["method"].isin(methods)].groupby(case)["score"].min()
        means[f"over_{name}"] = means["score"] / least.reindex(means.index)
    return means.reset_index()


def _summary(table: pd.DataFrame, by: list[str], over: str = "peer") -> pd.DataFrame:
    columns = {
        f"score / {over}": (f"over_{over}", "mean"),
        "at most": (f"over_{over}", "max"),
        "coverage": ("coverage", "mean"),
        "at least": ("coverage", "min"),
        "worst fifth, at least": ("worst_fifth", "min"),
    }
    return table.groupby(by, sort=False).agg(**columns).reset_index()


def show_all(table: pd.DataFrame) -> None:
    """Put the summaries in the manual."""
    level = table["level"].map("{:.0%}".format)
    table = table.assign(level=level)
    usual, at_90 = table["rows"] == ROWS, level == "90%"
    learnt = table["method"] == "quantile"
    publish("intervals", _summary(table[usual & at_90], ["device", "method"]))
    by_level = _summary(table[usual & learnt & ~at_90], ["level", "device"])
    publish("intervals_by_level", by_level.sort_values("level", kind="stable"))
    by_rows = _summary(table[at_90 & learnt], ["rows", "device"], "constant")
    publish("intervals_by_rows", by_rows.sort_values("rows", kind="stable"))
    same = table[usual & learnt & (table["device"] == "same")]
    costs = same.groupby(np.where(at_90[same.index], "the first", "another level"))
    cost = costs["fits"].agg(["median", "max"]).iloc[::-1]
    publish("intervals_cost", cost.reset_index(names="interval"))


def main() -> None:
    """Score every table, after tuning the peers if that is asked for."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--seed", type=int, default=2512)
    options = parser.parse_args()
    if options.tune:
        jobs = [delayed(tune)(each, device) for each in TABLES for device in DEVICES]
        save("peer_settings", pd.DataFrame(sum(Parallel(-1)(jobs), [])))
    settings = pd.read_csv(RESULTS / "peer_settings.csv", index_col=[0, 1, 2])
    tuned = settings["settings"].sort_index()
    jobs = [
        delayed(_one)(each, n, tuned[_name(each)].to_dict(), [options.seed, k, n, j])
        for n, count in DATA_SETS.items()
        for k, each in enumerate(TABLES)
        for j in range(count)
    ]
    table = by_table(pd.DataFrame(sum(Parallel(-1)(jobs), [])))
    save("intervals_by_table", table)
    show_all(table)


if __name__ == "__main__":
    main()
