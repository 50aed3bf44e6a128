"""A square in real regressions, with two replicates whose error is not normal.

    python -m benchmarks.real_errors [--repeats 10]

Each error has the sd 0.8, where X has 1. Two are resampled from the shipped tables.
"""

import argparse
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import meerr
from benchmarks.output import publish, save
from benchmarks.replicate import Rng, Row, repeat, skewed
from benchmarks.tables import REGRESSIONS, TERMS, Regression, population, true_answer
from meerr.estimators.default import Default

ROWS, ERROR_SD = 2000, 0.8
Error = Callable[[np.ndarray, Rng], np.ndarray]


def _real(source: str) -> np.ndarray:
    if source == "weight":
        table = meerr.datasets.load("nhanes_weight")
        errors = table["weight_reported"] - table["weight"]
    else:  # the difference of two days is as near to one day's error as can be seen
        table = meerr.datasets.load("nhanes_diet")
        errors = np.log(table["fiber1"] / table["fiber2"])
    return np.asarray((errors - errors.mean()) / np.std(errors))


def _growing(x: np.ndarray, rng: Rng) -> np.ndarray:
    sd = np.exp(0.35 * np.clip(x, -3, 3))
    return sd / np.sqrt(np.mean(sd**2)) * rng.normal(size=(2, len(x)))


ERRORS: dict[str, Error] = {
    "normal": lambda x, rng: rng.normal(size=(2, len(x))),
    "skewed": lambda x, rng: skewed((2, len(x)), rng),
    "heavy-tailed": lambda x, rng: 0.6**0.5 * rng.standard_t(5, (2, len(x))),
    "of self-reported weight": lambda x, rng: rng.choice(_real("weight"), (2, len(x))),
    "of recalled fiber": lambda x, rng: rng.choice(_real("fiber"), (2, len(x))),
    "growing with X": _growing,
}


def _one(regression: Regression, error: str, rng: Rng) -> Row:
    rows = population(regression)
    rows = rows.iloc[rng.integers(len(rows), size=ROWS)].reset_index(drop=True)
    x = rows.pop("X").to_numpy()
    rows["w1"], rows["w2"] = x + ERROR_SD * ERRORS[error](x, rng)
    model = meerr.eiv(regression.mean("square") + " | w1 + w2 ~ X + N(0, s)", rows)
    term, fits = TERMS["square"], {"default": model.fit()}
    with mock.patch.object(Default, "with_own_error", lambda *_: None):
        fits["normal"] = model.fit()
    truth, row = true_answer(regression, "square")[term], {}
    for name, results in fits.items():
        lower, upper = results.conf_int().loc[term]
        row[f"{name} covers"] = lower <= truth <= upper
        row[f"{name} error"] = results.params[term] - truth
    notes = " ".join(fits["default"].summary().notes)
    row["moments"], row["difference"] = "own skew" in notes, "own replicates" in notes
    return row


def _judged(runs: pd.DataFrame) -> Row:
    """Count a fit that failed as a miss."""
    squares = runs[["default error", "normal error"]].astype(float) ** 2
    each = squares.groupby(runs["regression"]).mean()
    return {
        "limits miss": 1 - runs["default covers"].eq(True).mean(),
        "with a normal error assumed": 1 - runs["normal covers"].eq(True).mean(),
        "rms error over that": np.sqrt(each.iloc[:, 0] / each.iloc[:, 1]).mean(),
        "takes own moments": runs["moments"].eq(True).mean(),
        "takes own difference": runs["difference"].eq(True).mean(),
    }


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=10)
    count = parser.parse_args().repeats
    runs = pd.concat(
        (
            repeat(partial(_one, regression, error), count, (j, k)).assign(
                regression=str(regression), error=error
            )
            for j, regression in enumerate(REGRESSIONS)
            if regression.family == "gaussian"
            for k, error in enumerate(ERRORS)
        ),
        ignore_index=True,
    )
    by_error = runs.groupby("error", sort=False)
    publish("real_errors", pd.DataFrame({"error": e} | _judged(r) for e, r in by_error))
    cells = runs.groupby(["error", "regression"], sort=False)
    rows = ({"error": e, "regression": r} | _judged(own) for (e, r), own in cells)
    save("real_errors_by_table", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
