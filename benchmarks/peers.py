"""meerr beside MAPIE's conformal intervals, on the same rows.

python -m benchmarks.peers
"""

import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from mapie.regression import ConformalizedQuantileRegressor, SplitConformalRegressor
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LinearRegression, QuantileRegressor
from sklearn.model_selection import KFold
from sklearn.preprocessing import SplineTransformer

import meerr
from benchmarks.nhanes import MODELS
from benchmarks.output import publish
from meerr.studies import paper_scenario

Rows = list[dict[str, Any]]


def _mapie(
    train: pd.DataFrame, test: pd.DataFrame, covariates: list[str]
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield MAPIE's intervals: half the rows fit, and the other half calibrate."""
    logging.disable(logging.INFO)
    half, y = len(train) // 2, train["y"].to_numpy()
    spline = SplineTransformer(
        n_knots=4, knots="quantile", extrapolation="linear", include_bias=False
    )
    spline.fit(train[["W"]][:half])
    raw = [rows[["W", *covariates]].to_numpy() for rows in (train, test)]
    smooth = [
        np.hstack([spline.transform(rows[["W"]]), rows[covariates]])
        for rows in (train, test)
    ]
    trees = {"learning_rate": 0.05, "min_samples_leaf": 10, "random_state": 0}
    split, quantile = SplitConformalRegressor, ConformalizedQuantileRegressor
    for name, kind, learner, (x, new) in [
        ("split conformal, splines", split, LinearRegression(), smooth),
        ("split conformal, boosting", split, GradientBoostingRegressor(**trees), raw),
        ("quantile, splines", quantile, QuantileRegressor(alpha=0), smooth),
        (
            "quantile, boosting",
            quantile,
            GradientBoostingRegressor(loss="quantile", **trees),
            raw,
        ),
    ]:
        model = kind(learner, confidence_level=0.9, prefit=False)
        model.fit(x[:half], y[:half]).conformalize(x[half:], y[half:])
        ends = np.sort(model.predict_interval(new)[1][:, :, 0])
        yield f"MAPIE {name}", pd.DataFrame(ends, test.index, ["lower", "upper"])


def _compare(
    label: str,
    model: meerr.MeasurementErrorModel,
    train: pd.DataFrame,
    test: pd.DataFrame,
    covariates: list[str],
    richer: meerr.MeasurementErrorModel | None = None,
) -> Rows:
    warnings.simplefilter("ignore", meerr.MeerrWarning)
    results, fifth = (
        model.fit("semiparametric"),
        pd.qcut(test["W"].rank(method="first"), 5, labels=False),
    )
    intervals = {
        f"meerr {shape}": results.predict_interval(test, 0.1, shape=shape)
        for shape in ("constant", "adaptive")
    }
    if richer is not None:
        results = richer.fit()
        intervals["meerr shash, sets"] = results.predict_set(test, 0.1)
        intervals["meerr shash, equal tails"] = results.predict_interval(
            test, 0.1, shape="quantile"
        )
    intervals |= dict(_mapie(train, test, covariates))
    return [
        {"data": label, "method": name} | _scores(ends, test["y"], fifth)
        for name, ends in intervals.items()
    ]


def _scores(pieces: pd.DataFrame, y: pd.Series, fifth: pd.Series) -> dict[Any, float]:
    """Return the length, the interval score, and the coverage in each fifth."""
    outcomes = y[pieces.index]
    length = (pieces["upper"] - pieces["lower"]).groupby(level=0).sum()
    beyond = np.maximum(pieces["lower"] - outcomes, outcomes - pieces["upper"])
    miss = beyond.clip(lower=0).groupby(level=0).min()
    scores = {"length": length.mean(), "score": (length + 2 / 0.1 * miss).mean()}
    return scores | (miss == 0).groupby(fifth).mean().to_dict()


def _simulated(simulation: int, mean_model: int, seed: int) -> Rows:
    scenario, rng = (
        paper_scenario(simulation, mean_model),
        np.random.default_rng([0, seed]),
    )
    train, test = scenario.generate(500, rng), scenario.generate(10_000, rng)
    label = f"Simulation {simulation}, model {mean_model}"
    return _compare(label, scenario.model(train), train, test, ["Z1", "Z2"])


def _real(outcome: str, fold: int) -> Rows:
    right, name = MODELS[outcome]
    data = meerr.datasets.load(name)
    readings = (
        np.log(data.filter(like="sugar"))
        if "hdl" in outcome
        else data.filter(like="sbp")
    )
    data = data.assign(y=data.eval(outcome), W=readings.mean(axis=1))
    kept, held = list(KFold(5, shuffle=True, random_state=0).split(data))[fold]
    train = data.iloc[kept].sample(frac=1, random_state=0)
    model = meerr.eiv(f"y ~ {right}", train)
    richer = None
    if outcome == "hba1c":
        richer = meerr.eiv(
            model.formula, train, family="shash", sigma_formula="X + age + female"
        )
    return _compare(
        f"NHANES {outcome}", model, train, data.iloc[held], ["age", "female"], richer
    )


def main() -> None:
    """Give coverage, coverage in the worst fifth of the measurement, and length."""
    cells = [(1, 1, 100), (2, 1, 100), (2, 2, 30), (2, 3, 30)]
    jobs = [
        delayed(_simulated)(s, m, seed)
        for s, m, count in cells
        for seed in range(count)
    ]
    jobs += [
        delayed(_real)(outcome, fold)
        for outcome in ("log(hdl)", "hba1c")
        for fold in range(5)
    ]
    runs = pd.DataFrame([row for rows in Parallel(-1)(jobs) for row in rows])
    means = runs.groupby(["data", "method"], sort=False).mean()
    fifths = means[list(range(5))]
    table = pd.DataFrame(
        {
            "coverage": fifths.mean(axis=1),
            "worst fifth": fifths.min(axis=1),
            "length": means["length"],
            "interval score": means["score"],
        }
    )
    publish("peers", table.reset_index())


if __name__ == "__main__":
    main()
