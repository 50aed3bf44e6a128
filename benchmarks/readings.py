"""Readings that differ: repeats that drift or that survivors have, and indicators.

    python -m benchmarks.readings [--repeats 1000]

All data are simulated, with a skewed X, and the fit is the default's.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import meerr
from benchmarks.known_truth import Design, judged
from benchmarks.output import publish
from benchmarks.replicate import Rng, Row, fit_noting, repeat, skewed

ROWS = 2000
ERROR, SLOPE, DRIFT = 0.8, 0.5, 0.6
LEFT = {"gaussian": "y", "binomial": "case", "cox": "Surv(time, event)"}
_TWICE = " ~ X | w1 + w2 ~ X + N(0, s)"
_LOADINGS, _SDS = np.array([1, -0.7, 1.5, 0.5]), np.array([0.8, 0.6, 1.4, 0.7])


def cohort(rng: Rng, family: str, drift: float, survivors: bool) -> pd.DataFrame:
    """Return rows of which some are read again: at random, or for a good outcome."""
    x = skewed(ROWS, rng, 4)
    time = rng.exponential(np.exp(-SLOPE * x))
    y, case = rng.normal(SLOPE * x), rng.random(ROWS) < special.expit(SLOPE * x - 0.5)
    well = {"gaussian": y < 0.3, "binomial": ~case, "cox": time > 0.5}[family]
    again = rng.random(ROWS) < (np.where(well, 0.9, 0.05) if survivors else 0.4)
    w1, w2 = rng.normal(x, ERROR, (2, ROWS))
    columns = {"y": y, "case": case * 1, "time": np.minimum(time, 1), "event": time < 1}
    return pd.DataFrame(columns | {"w1": w1, "w2": np.where(again, w2 + drift, np.nan)})


def items(rng: Rng, name: str, x: np.ndarray, missing: float) -> dict[str, np.ndarray]:
    """Return four items, the second in reverse. The last three may be missing."""
    values = 2 + np.outer(x, _LOADINGS) + _SDS * rng.normal(size=(len(x), 4))
    values[:, 1:][rng.random((len(x), 3)) < missing] = np.nan
    return {f"{name}{k}": column for k, column in enumerate(values.T, 1)}


def survey(rng: Rng, missing: float = 0.0) -> pd.DataFrame:
    """Return a thousand people's items for two skewed variables and for an outcome."""
    a = skewed(1000, rng)
    b = 0.4 * a + 0.9 * skewed(1000, rng)
    time = rng.exponential(np.exp(-SLOPE * a))
    outcomes = {
        "y": rng.normal(0.5 * a + 0.3 * b + 0.3 * a * b),
        "case": 1 * (rng.random(1000) < special.expit(a - 0.5)),
        "both": 1 * (rng.random(1000) < special.expit(0.7 * a - 0.5 * b)),
        "time": np.minimum(time, 1),
        "event": time < 1,
    }
    latents = {"a": a, "b": b, "d": rng.normal(SLOPE * a, 0.8)}
    for name, x in latents.items():
        outcomes |= items(rng, name, x, missing)
    return pd.DataFrame(outcomes)


def _part(name: str, count: int = 4) -> str:
    listed = " + ".join(f"{name.lower()}{k + 1}" for k in range(count))
    return f" | {listed} ~ indicators({name})"


_A, _AB = _part("A"), _part("A") + _part("B")
_gaps, _BINOMIAL = partial(survey, missing=0.25), {"family": "binomial"}
DESIGNS = {
    **{
        f"{name}, {family}": Design(
            partial(cohort, family=family, drift=drift, survivors=survivors),
            left + _TWICE,
            {"family": family, "shift": bool(drift)},
            truth=SLOPE,
        )
        for name, drift, survivors in [
            ("drift", DRIFT, False),
            ("survivors' repeats", 0, True),
            ("both", DRIFT, True),
        ]
        for family, left in LEFT.items()
    },
    "indicators, a product": Design(survey, "y ~ A * B" + _AB, {}, "A:B", 0.3),
    "the same, a quarter missing": Design(_gaps, "y ~ A * B" + _AB, {}, "A:B", 0.3),
    "indicators, logistic": Design(survey, "case ~ A" + _A, _BINOMIAL, "A"),
    "the same, two variables": Design(
        survey, "both ~ A + B" + _AB, _BINOMIAL, "A", 0.7
    ),
    "indicators, cox": Design(
        _gaps, "Surv(time, event) ~ A" + _A, {"family": "cox"}, "A", SLOPE
    ),
    "indicators of the outcome too": Design(
        _gaps, "D ~ A" + _A + _part("D"), {}, "A", SLOPE
    ),
    "two items": Design(survey, "d1 ~ A" + _part("A", 2), {}, "A", SLOPE),
}


def _unstated(family: str, drift: float, rng: Rng) -> Row:
    data, formula = cohort(rng, family, drift, False), LEFT[family] + _TWICE
    results, said = fit_noting(meerr.eiv(formula, data, family=family), "auto")
    bias = (results.params["X"] - SLOPE) / results.bse["X"]
    return {"bias / se": bias, "warned": "replicate shift" in said}


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=1000)
    repeats = parser.parse_args().repeats
    rows = [
        {"family": family, "unstated shift": drift}
        | dict(repeat(partial(_unstated, family, drift), repeats // 2).mean())
        for family in LEFT
        for drift in (0.0, 0.5, 0.7, 0.9)
    ]
    publish("unstated_shifts", pd.DataFrame(rows))
    publish("readings", judged(DESIGNS, repeats))


if __name__ == "__main__":
    main()
