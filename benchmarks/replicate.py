"""Repeated fits to simulated data, judged against the true coefficients."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import meerr
from meerr.studies import Scenario

DATA_SETS = 200


def covered(intervals: pd.DataFrame, y: pd.Series) -> pd.Series:
    """Mark the outcomes that lie in their intervals."""
    return y.between(intervals["lower"], intervals["upper"])


def replicate(
    scenario: Scenario, n: int, test_rows: int, count: int = DATA_SETS, seed: int = 0
) -> pd.DataFrame:
    """Return a row for each data set: estimates, errors and 90% intervals' scores."""
    jobs = (delayed(_fit)(scenario, n, test_rows, [seed, k]) for k in range(count))
    return pd.DataFrame(Parallel(-1)(jobs))


def _fit(scenario: Scenario, n: int, test_rows: int, seed: list[int]) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    train, test = scenario.generate(n, rng), scenario.generate(test_rows, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", meerr.MeerrWarning)
        try:
            model = scenario.model(train)
            results = model.fit()
            rule = results.calibrate(0.1)
            intervals, naive = rule.predict_interval(test), model.fit("naive")
        except meerr.MeerrError as error:
            return {"converged": False, "error": str(error)}
    return {
        **results.params,
        **results.bse.add_prefix("se "),
        **naive.params.add_prefix("naive "),
        **naive.bse.add_prefix("naive se "),
        "zeta": rule.zeta,
        "se zeta": rule.bse,
        "coverage": covered(intervals, test["y"]).mean(),
        "length": (intervals["upper"] - intervals["lower"]).mean(),
        "rejected": rule.check_pvalue < 0.01,
        "converged": results.converged,
    }


def limits_cover(runs: pd.DataFrame, name: str, truth: float) -> float:
    """Return the share of all data sets whose 95% limits hold the true value."""
    return float(((runs[name] - truth).abs() < 1.96 * runs[f"se {name}"]).mean())


def judge(runs: pd.DataFrame, truth: Mapping[str, float]) -> list[dict[str, Any]]:
    """Return a row for each coefficient. Every fit counts, converged or not."""
    return [
        {
            "term": name,
            "naive bias / se": (runs[f"naive {name}"].mean() - value)
            / runs[f"naive se {name}"].mean(),
            "bias / sd": (runs[name].mean() - value) / runs[name].std(),
            "95% limits cover": limits_cover(runs, name, value),
            "90% intervals cover": runs["coverage"].mean(),
            "failed": int((~runs["converged"]).sum()),
        }
        for name, value in truth.items()
    ]
