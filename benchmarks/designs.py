"""Bias and coverage under each error design and outcome family.

python -m benchmarks.designs
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod import families

from benchmarks.output import publish
from benchmarks.replicate import judge, replicate
from meerr.studies import Scenario

Rng = np.random.Generator
Columns = Callable[[Any, Any, Rng], dict[str, Any]]


def _rows(columns: Columns, n: int, rng: Rng) -> pd.DataFrame:
    """Draw a skewed X of sd 1 that is correlated with z, then the design's columns."""
    z = rng.standard_normal(n)
    x = 0.3 * z + np.sqrt(0.91) * (rng.gamma(6, size=n) - 6) / np.sqrt(6)
    plain = {"z": z, "W": rng.normal(x, 0.6), "y": rng.normal(1 + x + 0.5 * z, 0.5)}
    return pd.DataFrame(plain | columns(x, z, rng))


def _some(values: Any, share: float, rng: Rng) -> Any:
    return np.where(rng.random(len(values)) < share, values, np.nan)


def _sd_column(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    s = (0.3 + 0.5 * special.expit(x + rng.normal(0, 0.7, len(x)))) * (
        rng.random(len(x)) > 0.05
    )
    return {"s": s, "W": rng.normal(x, s)}


def _replicates(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    w1, w2, w3 = rng.normal(x, 0.7, (3, len(x)))
    return {"w1": w1, "w2": _some(w2, 0.5, rng), "w3": _some(w3, 0.3, rng)}


def _validated(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    return {"true": _some(x, 0.25, rng)}


def _systematic(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    return {"W": rng.normal(0.5 + 0.8 * x + 0.3 * z, 0.6)} | _validated(x, z, rng)


def _instrument(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    return {"v": rng.normal(x, 1)}


def _multiplicative(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    size = np.exp(0.3 * x)
    w = size * rng.lognormal(0, 0.2, len(x))
    return {"W": w, "y": rng.normal(1 + size + 0.5 * z, 0.3)}


def _laplace(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    return {"W": rng.laplace(x, 0.6 / np.sqrt(2))}


def _t_error(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    return {"W": x + 0.6 * rng.standard_t(4, len(x)) / np.sqrt(2)}


def _logistic(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    return {"y": rng.binomial(1, special.expit(-0.5 + x + 0.3 * x**2 + 0.5 * z))}


def _probit(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    return {"y": rng.binomial(1, special.ndtr(-0.3 + 0.7 * x + 0.3 * z))}


def _poisson(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    years = rng.uniform(0.5, 2, len(x))
    return {"years": years, "y": rng.poisson(years * np.exp(0.5 + 0.5 * x + 0.2 * z))}


def _gamma(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    return {"y": rng.gamma(5, np.exp(0.5 * x + 0.2 * z) / 5)}


def _t_outcome(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    return {"y": 1 + x + 0.5 * z + 0.7 * rng.standard_t(4, len(x)) / np.sqrt(2)}


def _saturating(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    size = np.exp(0.7 * x)
    w = size * rng.lognormal(0, 0.4, len(x))
    return {"W": w, "y": rng.normal(3 * size / (1 + size), 0.3)}


def _overdispersed(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    return {
        "y": rng.poisson(np.exp(1 + 0.5 * x + 0.2 * z) * rng.gamma(2.5, 0.4, len(x)))
    }


def _counts(x: Any, z: Any, rng: Rng) -> dict[str, Any]:
    trials = rng.integers(4, 16, len(x))
    yes = rng.binomial(trials, special.expit(-0.5 + 0.8 * x + 0.3 * z))
    return {"yes": yes, "no": trials - yes, "y": yes / trials}


def _design(
    columns: Columns, formula: str, truth: dict[str, float], **options: Any
) -> tuple[Scenario, dict[str, float]]:
    return Scenario({}, partial(_rows, columns), formula, options), truth


LINE, KNOWN = "y ~ X + z | ", " | W ~ X + N(0, 0.6)"
DESIGNS = {
    "sd column, correlated with X, some 0": _design(
        _sd_column, LINE + "W ~ X + N(0, s)", {"X": 1}
    ),
    "1 to 3 replicates": _design(
        _replicates, LINE + "w1 + w2 + w3 ~ X + N(0, σ_U)", {"X": 1}
    ),
    "a quarter validated": _design(
        _validated, LINE + "W ~ X + N(0, σ_U)", {"X": 1}, validation="true"
    ),
    "systematic error": _design(
        _systematic, LINE + "W ~ a + b*X + c*z + N(0, σ_U)", {"X": 1}, validation="true"
    ),
    "instrument": _design(
        _instrument, LINE + "W ~ X + N(0, σ_U) | X ~ z + v", {"X": 1}
    ),
    "multiplicative error": _design(
        _multiplicative, LINE + "log(W) ~ log(X) + N(0, 0.2)", {"X": 1}
    ),
    "Laplace error": _design(_laplace, LINE + "W ~ X + Laplace(0, 0.6)", {"X": 1}),
    "t error": _design(_t_error, LINE + "W ~ X + t(0, 0.6, df=4)", {"X": 1}),
    "quadratic logistic": _design(
        _logistic,
        "y ~ X + I(X^2) + z" + KNOWN,
        {"X": 1, "I(X ** 2)": 0.3},
        family="binomial",
    ),
    "probit": _design(
        _probit,
        "y ~ X + z" + KNOWN,
        {"X": 0.7},
        family=families.Binomial(families.links.Probit()),
    ),
    "Poisson, with an offset": _design(
        _poisson, "y ~ X + z + offset(log(years))" + KNOWN, {"X": 0.5}, family="poisson"
    ),
    "gamma": _design(_gamma, "y ~ X + z" + KNOWN, {"X": 0.5}, family="gamma"),
    "negative binomial": _design(
        _overdispersed,
        "y ~ X + z" + KNOWN,
        {"X": 0.5, "alpha": 0.4},
        family="negativebinomial",
    ),
    "binomial counts": _design(
        _counts, "cbind(yes, no) ~ X + z" + KNOWN, {"X": 0.8}, family="binomial"
    ),
    "t outcome": _design(_t_outcome, "y ~ X + z" + KNOWN, {"X": 1}, family="t"),
    "Michaelis-Menten mean": _design(
        _saturating,
        "y ~ Vmax * X / (K + X) | log(W) ~ log(X) + N(0, 0.4)",
        {"Vmax": 3, "K": 1},
        parameters={"Vmax": 2, "K": 0.5},
    ),
}


def main() -> None:
    """Run every design on 1,000 rows, with 2,000 fresh rows for each data set."""
    rows = [
        {"design": name} | row
        for name, (scenario, truth) in DESIGNS.items()
        for row in judge(replicate(scenario, 1000, 2000), truth)
    ]
    publish("designs", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
