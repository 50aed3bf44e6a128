"""Three latent variables of ten items each, on 10,000 simulated rows, beside lavaan.

    python -m benchmarks.speed_indicators

It needs R, with its package lavaan. R's start is not counted. Each time is a median.
"""

import subprocess
import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

import meerr
from benchmarks.output import publish

ROWS, ITEMS, _RUNS = 10_000, 10, 5
_LISTS = {n: " + ".join(f"{n.lower()}{k}" for k in range(ITEMS)) for n in "ABC"}
_IN_R = {
    "sem": "sem(model, d, missing = gaps)",
    "sem, robust": "sem(model, d, missing = gaps, estimator = 'MLR')",
    "sam": "sam(model, d, missing = gaps)",
}


def table(missing: float) -> pd.DataFrame:
    """Return the items, some of them missing, and an outcome."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, ROWS)) + 0.6 * rng.normal(size=ROWS)
    columns = {"y": rng.normal([0.5, 0.3, -0.2] @ x)}
    for name, own in zip("abc", x):
        for k in range(ITEMS):
            item = rng.normal(rng.uniform(0.5, 1.5) * own)
            columns[f"{name}{k}"] = np.where(rng.random(ROWS) < missing, np.nan, item)
    return pd.DataFrame(columns)


def _own(rows: pd.DataFrame) -> float:
    parts = "".join(f" | {items} ~ indicators({n})" for n, items in _LISTS.items())
    times = timeit.repeat(
        lambda: meerr.eiv("y ~ A + B + C" + parts, rows).fit(), number=1, repeat=_RUNS
    )
    return float(np.median(times))


def _in_r(rows: pd.DataFrame, call: str) -> float:
    model = "; ".join(f"{name} =~ {items}" for name, items in _LISTS.items())
    gaps = "ml" if rows.isna().any(axis=None) else "listwise"
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder) / "rows.csv", index=False)
        script = (
            f"suppressMessages(library(lavaan)); d <- read.csv('{path.as_posix()}');"
            f" model <- '{model}; y ~ A + B + C'; gaps <- '{gaps}';"
            f" cat(median(replicate({_RUNS}, system.time({call})[['elapsed']])))"
        )
        return float(subprocess.check_output(["Rscript", "-e", script], text=True))


def main() -> None:
    """Run the command."""
    found = []
    for name, missing in {"complete": 0.0, "2% missing": 0.02}.items():
        rows = table(missing)
        own = _own(rows)
        # With missing items, lavaan's other fits take minutes.
        calls = list(_IN_R.items())[: 1 if missing else None]
        ratios = {f"over {name}": own / _in_r(rows, call) for name, call in calls}
        found.append({"items": name, "meerr's seconds": own, **ratios})
    publish("speed_indicators", pd.DataFrame(found))


if __name__ == "__main__":
    main()
