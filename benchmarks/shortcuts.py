"""How far a large sample's shortcuts move its results from the full computation.

python -m benchmarks.shortcuts
"""

import itertools
import warnings
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import meerr
from benchmarks.output import publish
from benchmarks.replicate import Row, skewed
from benchmarks.several import lines
from meerr import _subsample
from meerr.studies import paper_scenario

DATA_SETS = 5
_CALIBRATIONS = {"regression_calibration": "empirical"}
CASES = (
    "plain",
    "small sigma",
    "a level with 20 rows",
    "a rare binary outcome",
    "very unequal weights",
    "sorted by the outcome",
    "sd column",
    "replicates",
    "shash with a variance model",
    "20 covariates",
    "a skewed outcome, fitted as normal",
    "Simulation 2, model 1",
    "Simulation 2, model 1, sd column",
    "Poisson",
    "three latent variables, weights, clusters",
    "regression_calibration: replicates",
    "regression_calibration: 20 covariates",
    "regression_calibration: very unequal weights",
    "direct: plain",
)


def _sharp(case: str, n: int, rng: np.random.Generator) -> meerr.MeasurementErrorModel:
    """Return the paper's quadratic, whose outcome has next to no noise."""
    data = paper_scenario(2, 1).draw(n, int(rng.integers(2**32)))
    data["s"] = rng.uniform(0.15, 0.45, n) if "column" in case else 0.3
    data["W"] = rng.normal(data["true_X"], data["s"])
    return meerr.eiv("y ~ X + I(X^2) + Z1 + Z2 | W ~ X + N(0, s)", data)


def _survey(n: int, rng: np.random.Generator) -> meerr.MeasurementErrorModel:
    scenario = lines(3)
    data = scenario.draw(n, int(rng.integers(2**32)))
    design = {"weights": rng.lognormal(0, 0.5, n), "cluster": rng.integers(200, size=n)}
    return meerr.eiv(scenario.formula, data, **scenario.options, **design)


def model(case: str, seed: int, n: int = 100_000) -> meerr.MeasurementErrorModel:
    """Return a quadratic in a skewed X, with the case's difficulty."""
    rng = np.random.default_rng([seed, CASES.index(case)])
    case = case.split(": ")[-1]
    if case.startswith("Simulation"):
        return _sharp(case, n, rng)
    if case.startswith("three"):
        return _survey(n, rng)
    z = rng.standard_normal(n)
    x = 0.3 * z + skewed(n, rng, 6)
    mean = 1 + x + 0.2 * x**2 + 0.5 * z
    data = pd.DataFrame({"z": z, "W": rng.normal(x, 0.5), "y": rng.normal(mean, 0.7)})
    terms, error = "X + I(X^2) + z", "W ~ X + N(0, 0.5)"
    options: dict[str, Any] = {}
    if case == "small sigma":
        data["y"] = rng.normal(mean, 0.15)
    elif case == "a level with 20 rows":
        data["g"] = np.where(rng.permutation(n) < 20, "rare", "common")
        terms += " + g"
    elif case == "a rare binary outcome":
        data["y"] = rng.binomial(1, special.expit(0.5 * mean - 6.5))
        options["family"] = "binomial"
    elif case == "Poisson":
        data["y"] = rng.poisson(np.exp(mean / 4))
        options["family"] = "poisson"
    elif case == "very unequal weights":
        options["weights"] = rng.lognormal(0, 2, n)
    elif case == "sorted by the outcome":
        data = data.sort_values("y")
    elif case == "sd column":
        data["s"] = rng.uniform(0.25, 0.75, n)
        data["W"] = rng.normal(x, data["s"])
        error = "W ~ X + N(0, s)"
    elif case == "replicates":
        data["V"] = rng.normal(x, 0.5)
        error = "W + V ~ X + N(0, s)"
    elif case == "shash with a variance model":
        data["y"] = mean + 0.7 * np.exp(0.2 * x) * skewed(n, rng, 4)
        options = {"family": "shash", "sigma_formula": "X"}
    elif case == "20 covariates":
        others = pd.DataFrame(rng.exponential(size=(n, 19))).add_prefix("v")
        data = data.join(others)
        terms += " + X:v0 + " + " + ".join(others)
    elif case == "a skewed outcome, fitted as normal":
        data["y"] = mean + 0.7 * skewed(n, rng, 2)
    return meerr.eiv(f"y ~ {terms} | {error}", data, **options)


def _figures(case: str, seed: int) -> tuple[pd.Series, pd.Series]:
    method = case.rpartition(": ")[0] or "semiparametric"
    results = model(case, seed).fit(method)
    estimates, errors = results.params, results.bse
    if case not in ("a rare binary outcome", "Poisson"):
        rule = results.calibrate(
            0.1, calibration=_CALIBRATIONS.get(method, "efficient")
        )
        estimates["zeta"], errors["zeta"] = rule.zeta, rule.bse
    return estimates, errors


def compare(case: str, seed: int = 0) -> Row:
    """Fit one case with and without the shortcuts."""
    warnings.simplefilter("ignore", meerr.MeerrWarning)
    quick, quick_errors = _figures(case, seed)
    with mock.patch.object(_subsample, "MANY_ROWS", np.inf):
        full, errors = _figures(case, seed)
    return {
        "case": case,
        "largest move / se": ((quick - full) / errors).abs().max(),
        "largest relative change in an se": (quick_errors / errors - 1).abs().max(),
    }


if __name__ == "__main__":
    runs = itertools.product(CASES, range(DATA_SETS))
    rows = Parallel(-1)(delayed(compare)(*run) for run in runs)
    publish(
        "shortcuts", pd.DataFrame(rows).groupby("case", sort=False).max().reset_index()
    )
