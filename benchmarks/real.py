"""Each method on real outcomes, with known error added to a real covariate.

python -m benchmarks.real
"""

from functools import partial

import numpy as np
import pandas as pd

import meerr
from benchmarks.output import publish, save
from benchmarks.replicate import Rng, Row, repeat
from benchmarks.tables import MEANS, REGRESSIONS, TERMS, Regression, true_answer

# The rows, and how many data sets are drawn for each regression and each mean.
SIZES = {800: 20, 200: 8, 5000: 4}
METHODS = {
    "auto": "meerr's default",
    "naive": "naive",
    "regression_calibration": "regression calibration",
    "simex": "SIMEX",
}
FAR = 3  # standard errors


def _one(regression: Regression, form: str, n: int, rng: Rng) -> Row:
    data = regression.draw(n, rng)
    model = meerr.eiv(regression.formula(form), data, family=regression.family)
    term, row = TERMS[form], {}
    truth = true_answer(regression, form)[term]
    for method in METHODS if n == 800 else ["auto"]:
        try:
            results = model.fit(method, draws=20)
        except meerr.MeerrError:
            continue
        if results.converged:
            lower, upper = results.conf_int().loc[term]
            row[f"covers {method}"] = lower <= truth <= upper
            row[f"z {method}"] = (results.params[term] - truth) / results.bse[term]
            row[f"kept {method}"] = results.method == "semiparametric"
    return row


def _judged(runs: pd.DataFrame, method: str) -> Row:
    """Count a fit that failed as a miss, and as far off."""
    row = {}
    for form, own in runs.groupby("form"):
        row[f"{form}: limits miss"] = 1 - own[f"covers {method}"].eq(True).mean()
        row[f"{form}: far off"] = 1 - (np.abs(own[f"z {method}"]) <= FAR).mean()
    return row


def main() -> None:
    """Run every regression, at each size."""
    runs = pd.concat(
        repeat(
            partial(_one, regression, form, n), count, stream=(k, n, len(form))
        ).assign(regression=str(regression), family=regression.family, form=form, n=n)
        for n, count in SIZES.items()
        for k, regression in enumerate(REGRESSIONS)
        for form in MEANS
    )
    main_size = runs[runs["n"] == 800]
    rows = [{"method": label} | _judged(main_size, m) for m, label in METHODS.items()]
    publish("real", pd.DataFrame(rows))
    cells = [("all", n, own) for n, own in runs.groupby("n")]
    cells += [(family, n, own) for (family, n), own in runs.groupby(["family", "n"])]
    rows = [
        {"family": family, "rows": n}
        | _judged(own, "auto")
        | {"efficient score kept": own["kept auto"].eq(True).mean()}
        for family, n, own in cells
    ]
    publish("real_by_family", pd.DataFrame(rows))
    by_table = main_size.groupby(["family", "regression"], sort=False)
    rows = [
        {"family": f, "regression": r} | _judged(own, "auto")
        for (f, r), own in by_table
    ]
    save("real_by_table", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
