"""Cross-validated coverage on NHANES data.

python -m benchmarks.nhanes
"""

import warnings

import numpy as np
import pandas as pd

import meerr
from benchmarks.output import publish

SUGAR = "poly(X, 2) + female + log(age) | log(sugar1) + log(sugar2) ~ X + N(0, σ_U)"
PRESSURE = "X + age + female | sbp1 + sbp2 + sbp3 ~ X + N(0, σ_U)"
MODELS = {
    "log(hdl)": (SUGAR, "nhanes_diet"),
    "hdl": (SUGAR, "nhanes_diet"),
    "hba1c": (PRESSURE, "nhanes_bp"),
}


def main() -> None:
    """Give the coverage at each level, and in how many folds the check rejected."""
    warnings.simplefilter("ignore", meerr.MeerrWarning)  # counted instead
    table = []
    for outcome, (right, data) in MODELS.items():
        model = meerr.eiv(f"{outcome} ~ {right}", meerr.datasets.load(data))
        row = {"outcome": outcome}
        for level in (50, 80, 90, 95, 99):
            folds = meerr.studies.cross_validate(
                model, methods={"default": {}}, alpha=1 - level / 100, n_jobs=-1
            )
            coverage = np.average(folds["coverage"], weights=folds["rows"])
            rejected = (folds["calibration"] == "empirical").sum()
            row[f"{level}%"] = f"{coverage:.3f} ({rejected})"
        table.append(row)
    publish("nhanes", pd.DataFrame(table))


if __name__ == "__main__":
    main()
