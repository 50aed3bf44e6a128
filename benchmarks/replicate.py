"""Repeated fits to simulated data, judged against the true coefficients."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import meerr
from meerr.studies import Scenario

DATA_SETS = 200
Rng = np.random.Generator
Row = dict[str, Any]


def covered(intervals: pd.DataFrame, y: pd.Series) -> pd.Series:
    """Mark the outcomes that lie in their intervals."""
    return y.between(intervals["lower"], intervals["upper"])


def skewed(n: int | tuple[int, ...], rng: Rng, shape: float = 2) -> Any:
    """Draw a standardised gamma."""
    return (rng.gamma(shape, size=n) - shape) / np.sqrt(shape)


def repeat(
    job: Callable[[Rng], Row], count: int = DATA_SETS, stream: tuple[int, ...] = ()
) -> pd.DataFrame:
    """Return a job's row for each data set. One that raises counts as failed.

    Jobs with different ``stream`` numbers get independent draws.
    """
    seeds = ([0, k, *stream] for k in range(count))
    return pd.DataFrame(Parallel(-1)(delayed(_run)(job, seed) for seed in seeds))


def _run(job: Callable[[Rng], Row], seed: list[int]) -> Row:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", meerr.MeerrWarning)
        try:
            return job(np.random.default_rng(seed))
        except meerr.MeerrError as error:
            return {"converged": False, "error": str(error)}


def fit_noting(
    model: meerr.MeasurementErrorModel, method: str = "semiparametric"
) -> tuple[meerr.Results, str]:
    """Return a fit, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", meerr.MeerrWarning)
        results = model.fit(method)
    return results, " ".join(str(warning.message) for warning in caught)


def estimates(results: meerr.Results, prefix: str = "") -> Row:
    """Return the estimates, with their errors, p-values and 95% limits."""
    limits = results.conf_int()
    columns = {
        "": results.params,
        "se ": results.bse,
        "p ": results.pvalues,
        "lower ": limits[0],
        "upper ": limits[1],
    }
    row = {
        f"{prefix}{kind}{name}": value
        for kind in columns
        for name, value in columns[kind].items()
    }
    return row | {f"{prefix}converged": results.converged}


def replicate(
    scenario: Scenario, n: int, test_rows: int, count: int = DATA_SETS
) -> pd.DataFrame:
    """Return a row for each data set: estimates, errors and 90% intervals' scores."""
    return repeat(partial(_fit, scenario, n, test_rows), count)


def _fit(scenario: Scenario, n: int, test_rows: int, rng: Rng) -> Row:
    train, test = scenario.generate(n, rng), scenario.generate(test_rows, rng)
    model = scenario.model(train)
    results, warning = fit_noting(model)
    rule = results.calibrate(0.1)
    intervals = rule.predict_interval(test)
    lower, upper = rule.conf_int()
    return {
        **estimates(results),
        **estimates(model.fit("naive"), "naive "),
        "zeta": rule.zeta,
        "se zeta": rule.bse,
        "lower zeta": lower,
        "upper zeta": upper,
        "coverage": covered(intervals, test["y"]).mean(),
        "length": (intervals["upper"] - intervals["lower"]).mean(),
        "rejected": rule.check_pvalue < 0.01,
        "warning": warning,
    }


def limits_cover(
    runs: pd.DataFrame, name: str, truth: float, prefix: str = ""
) -> float:
    """Return the share of all data sets whose 95% limits hold the true value."""
    inside = (runs[f"{prefix}lower {name}"] <= truth) & (
        truth <= runs[f"{prefix}upper {name}"]
    )
    return float((inside & runs[f"{prefix}converged"].eq(True)).mean())


def warned(runs: pd.DataFrame) -> pd.Series:
    """Mark the data sets whose fit gave a warning."""
    return runs["warning"].str.len() > 0


def judge(runs: pd.DataFrame, truth: Mapping[str, float]) -> list[Row]:
    """Return a row for each coefficient. Every fit counts, converged or not."""
    return [
        {
            "term": name,
            "naive bias / se": (runs[f"naive {name}"].mean() - value)
            / runs[f"naive se {name}"].mean(),
            "bias / sd": (runs[name].mean() - value) / runs[name].std(),
            "95% limits cover": limits_cover(runs, name, value),
            "90% intervals cover": runs["coverage"].mean(),
            "warned": int(warned(runs).sum()),
            "failed": int((~runs["converged"]).sum()),
        }
        for name, value in truth.items()
    ]


def accuracy(runs: pd.DataFrame, name: str, truth: float) -> Row:
    """Return one estimate's bias, spread and coverage."""
    return {
        "bias / sd": (runs[name].mean() - truth) / runs[name].std(),
        "sd": runs[name].std(),
        "95% limits cover": limits_cover(runs, name, truth),
    }


def true_values(shape: str, n: int, rng: Rng) -> Any:
    """Draw a "normal", "skewed" or "bimodal" variable, with mean 0 and sd 1."""
    if shape == "bimodal":
        return rng.normal(rng.choice([-1, 1], n) * np.sqrt(0.75), 0.5)
    return skewed(n, rng) if shape == "skewed" else rng.normal(size=n)


def imputed(values: pd.Series, given: np.ndarray, rng: Rng) -> pd.Series:
    """Fill in a column by a draw from its Bayesian linear regression on others."""
    seen = values.notna().to_numpy()
    beta, squares = np.linalg.lstsq(given[seen], values[seen], rcond=None)[:2]
    variance = squares.item() / rng.chisquare(seen.sum() - given.shape[1])
    inverse = np.linalg.inv(given[seen].T @ given[seen])
    beta = beta + np.linalg.cholesky(variance * inverse) @ rng.normal(size=len(beta))
    return values.where(seen, rng.normal(given @ beta, np.sqrt(variance)))
