"""A simulated cohort with each kind of outcome and of reading, for timing."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

_ERROR = " | W ~ X + N(0, 0.4)"
# A formula, the model's options, and the method.
KINDS: dict[str, tuple[str, dict[str, Any], str]] = {
    "two_phase": (
        "case ~ X + z | W ~ proxy(X)",
        {"family": "binomial", "validation": "x_checked"},
        "two_phase",
    ),
    "machine labels": (
        "Y ~ x + z | label ~ misclassified(Y)",
        {"family": "binomial", "validation": "case_checked"},
        "auto",
    ),
    "stated rates": (
        "y ~ G + z | label ~ misclassified(G, sensitivity=0.9, specificity=0.9)",
        {},
        "auto",
    ),
    "a censored reading": (
        "y ~ X + z | censored(limited, left=low) ~ X + N(0, 0.4)",
        {},
        "auto",
    ),
    "a censored outcome": (
        "censored(floored, left=under) ~ X + z" + _ERROR,
        {},
        "auto",
    ),
    "cox": ("Surv(time, died) ~ X + z" + _ERROR, {"family": "cox"}, "moments"),
    "weibull": ("Surv(time, died) ~ X + z" + _ERROR, {"family": "weibull"}, "auto"),
    "ordinal": ("stage ~ X + z" + _ERROR, {"family": "ordinal"}, "auto"),
    "a random intercept": ("y ~ X + z + (1 | set)" + _ERROR, {}, "auto"),
    "matched sets": (
        "case ~ X + z + strata(set)" + _ERROR,
        {"family": "binomial"},
        "auto",
    ),
    "a meta-regression": ("Y ~ z | y ~ Y + N(0, se)", {}, "auto"),
    "a constant cv": (
        "Y ~ X | first ~ X + N(0, c*X) | second ~ Y + N(0, c*Y)",
        {"known": {"sigma": 0}},
        "auto",
    ),
}


def cohort(n: int) -> pd.DataFrame:
    """Return the rows. A tenth of them are checked."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    w, y = rng.normal(x, 0.4), rng.normal(x + 0.5 * z, 0.8)
    case = rng.binomial(1, special.expit(x + 0.5 * z))
    time, checked = rng.exponential(np.exp(-0.5 * x)), rng.random(n) < 0.1
    columns = {
        **{"x": x, "z": z, "W": w, "y": y, "case": case},
        **{"limited": np.maximum(w, -0.5), "low": w < -0.5},
        **{"floored": np.maximum(y, -0.5), "under": y < -0.5},
        **{"time": np.minimum(time, 2), "died": (time < 2) * 1},
        "label": case ^ (rng.random(n) < 0.1),
        "x_checked": np.where(checked, x, np.nan),
        "case_checked": np.where(checked, case, np.nan),
        "stage": np.digitize(x + 0.5 * z + rng.logistic(size=n), [-1, 0, 1]),
        "set": np.arange(n) // 5,
        "se": rng.lognormal(-1, 0.4, n),
        "first": np.exp(x) * rng.lognormal(0, 0.05, n),
        "second": 1.1 * np.exp(x) * rng.lognormal(0, 0.05, n),
    }
    return pd.DataFrame(columns)
