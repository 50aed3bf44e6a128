"""The methods side by side, and the coverage of confidence bands.

python -m benchmarks.methods
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import meerr
from benchmarks.output import publish
from benchmarks.replicate import Rng, Row, repeat, skewed

ERROR = " | W ~ X + N(0, 0.6)"
METHODS = ("naive", "regression_calibration", "simex", "moments", "semiparametric")
# The formula, the family, and the coefficient that is judged, with its true value.
MEANS = {
    "linear": ("y ~ X", "gaussian", "X", 1.0),
    "quadratic": ("y ~ X + I(X^2)", "gaussian", "I(X ** 2)", 0.3),
    "logistic": ("y ~ X", "binomial", "X", 1.5),
}
GRID = np.linspace(-1, 2, 25)


def _compare(mean: str, rng: Rng) -> Row:
    formula, family, term, value = MEANS[mean]
    x = skewed(1000, rng)
    y = rng.normal(1 + x + (mean == "quadratic") * value * x**2, 0.6)
    if family == "binomial":
        y = rng.binomial(1, special.expit(-0.5 + value * x))
    model = meerr.eiv(formula + ERROR, {"y": y, "W": rng.normal(x, 0.6)}, family=family)
    row = {}
    for method in METHODS:
        try:
            results = model.fit(method, draws=50)
        except meerr.MeerrError:
            continue
        row[method] = results.params[term] - value if results.converged else np.nan
    return row


def comparison(count: int = 200) -> pd.DataFrame:
    """Return each method's bias, with its sd in brackets, and any failures."""
    table = pd.DataFrame({"method": METHODS})
    for mean, (_, _, _, value) in MEANS.items():
        runs = repeat(partial(_compare, mean), count)
        table[f"{mean} ({value:g})"] = [
            f"{errors.mean():+.3f} ({errors.std():.3f})"
            + f", {errors.isna().sum()} failed" * bool(errors.isna().any())
            for errors in map(runs.get, METHODS)
        ]
    return table


def _quadratic_logistic(x: Any) -> Any:
    return special.expit(-0.5 + x - 0.25 * x**2)


def _broken_line(x: Any) -> Any:
    return 1 + 0.3 * x + 0.7 * np.maximum(x - 0.3, 0)


CURVES = {
    "quadratic logistic": (_quadratic_logistic, "y ~ X + I(X^2)", "binomial"),
    "linear spline": (_broken_line, "y ~ bs(X, knots=[0.3], degree=1)", "gaussian"),
}


def _band(name: str, rng: Rng) -> Row:
    curve, formula, family = CURVES[name]
    x = skewed(2000, rng, 4)
    y = rng.binomial(1, curve(x)) if family == "binomial" else rng.normal(curve(x), 0.6)
    results = meerr.eiv(
        formula + ERROR, {"y": y, "W": rng.normal(x, 0.6)}, family=family
    ).fit("semiparametric")
    bands = (
        results.predict_curve({"X": GRID}, simultaneous=each) for each in (False, True)
    )
    pointwise, whole = (
        (band["lower"] <= curve(GRID)) & (curve(GRID) <= band["upper"])
        for band in bands
    )
    return {
        "pointwise, on average": pointwise.mean(),
        "simultaneous, whole curve": whole.all(),
        "converged": results.converged,
    }


def bands(count: int = 300) -> pd.DataFrame:
    """Return the coverage of 95% bands. A fit that raises covers nothing."""
    rows = {
        name: repeat(partial(_band, name), count).drop(columns="error", errors="ignore")
        for name in CURVES
    }
    return pd.DataFrame(
        {"model": name, **runs.astype(float).fillna(0).mean()}
        for name, runs in rows.items()
    )


if __name__ == "__main__":
    publish("methods", comparison())
    publish("bands", bands())
