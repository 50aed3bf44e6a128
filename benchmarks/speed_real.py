"""The default's time on real outcomes, over that of OLS, and what its screen changes.

    python -m benchmarks.speed_real

Run it on a quiet machine.
"""

import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import meerr
from benchmarks.output import publish, save
from benchmarks.replicate import Rng, Row, repeat
from benchmarks.speed import Work, seconds, yardstick
from benchmarks.tables import MEANS, REGRESSIONS, Regression
from meerr.estimators.default import Default

NORMAL = [each for each in REGRESSIONS if each.family == "gaussian"]
# By their rows: the data sets that are timed, and those whose choice is compared.
SIZES = {800: (7, 20), 20_000: (3, 2)}


def _ratio(regression: Regression, form: str, data: pd.DataFrame) -> float:
    job = Work(regression.formula(form), data)
    reference = yardstick(regression.mean(form).replace("X", "W"), data)
    reference()
    before, own = seconds(reference), seconds(job)
    reference()
    return 2 * own / (before + seconds(reference))


def _choices(regression: Regression, form: str, n: int, rng: Rng) -> Row:
    model = meerr.eiv(
        regression.formula(form), regression.draw(n, rng), family=regression.family
    )
    with mock.patch.object(Default, "screen", None):
        unscreened = model.fit().method
    return {"same choice": model.fit().method == unscreened}


def timed() -> pd.DataFrame:
    """Return each table's median ratio, for each mean and size."""
    rows = []
    for n, (count, _) in SIZES.items():
        for k, regression in enumerate(NORMAL):
            for form in MEANS:
                draws = (
                    regression.draw(n, np.random.default_rng([1, k, j]))
                    for j in range(count)
                )
                ratio = np.median([_ratio(regression, form, data) for data in draws])
                rows.append(
                    {"rows": n, "mean": form, "table": str(regression), "ratio": ratio}
                )
    return pd.DataFrame(rows)


def compared() -> pd.Series:
    """Return the share of data sets in which the screen leaves the choice as it was."""
    runs = pd.concat(
        repeat(partial(_choices, regression, form, n), count, (k, n, len(form))).assign(
            rows=n, mean=form
        )
        for n, (_, count) in SIZES.items()
        for k, regression in enumerate(REGRESSIONS)
        for form in MEANS
        if regression.family != "binomial"  # which has no screen
    )
    return runs["same choice"].eq(True).groupby([runs["rows"], runs["mean"]]).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", meerr.MeerrWarning)
    times = timed()
    save("speed_real_by_table", times)
    table = times.groupby(["rows", "mean"])["ratio"].agg(["median", "max"])
    table.columns = ["median table", "slowest table"]
    publish("speed_real", table.assign(**{"same choice": compared()}).reset_index())
