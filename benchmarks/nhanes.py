"""Cross-validated coverage on NHANES data, and slopes beside those of R packages.

python -m benchmarks.nhanes
"""

import warnings

import numpy as np
import pandas as pd

import meerr
from benchmarks.output import publish, reference

SUGAR = "poly(X, 2) + female + log(age) | log(sugar1) + log(sugar2) ~ X + N(0, σ_U)"
PRESSURE = "X + age + female | sbp1 + sbp2 + sbp3 ~ X + N(0, σ_U)"
MODELS = {
    "log(hdl)": (SUGAR, "nhanes_diet"),
    "hdl": (SUGAR, "nhanes_diet"),
    "hba1c": (PRESSURE, "nhanes_bp"),
}


def slopes() -> pd.DataFrame:
    """Put meerr's slope beside that of an R package, with standard errors."""
    weights = meerr.datasets.load("nhanes_weight")
    weights["weight"] = weights["weight"].where(weights.index % 4 == 0)
    models = {
        "hdl on log sugar": meerr.eiv(
            "hdl ~ X + age + female | log(sugar1) + log(sugar2) ~ X + N(0, σ_U)",
            meerr.datasets.load("nhanes_diet"),
        ),
        "hba1c on blood pressure": meerr.eiv(
            f"hba1c ~ {PRESSURE}", meerr.datasets.load("nhanes_bp")
        ),
        "waist on weight": meerr.eiv(
            "waist ~ X + height + age + female | weight_reported ~ a + b*X + N(0, σ_U)",
            weights,
            validation="weight",
        ),
    }
    table = []
    for other in reference("packages").itertuples():
        naive, own = (
            models[other.slope].fit(method) for method in ("naive", "semiparametric")
        )
        table.append(
            {
                "slope": other.slope,
                "naive": f"{naive.params['X']:.4g}",
                "meerr": f"{own.params['X']:.4g} ({own.bse['X']:.2g})",
                "R": f"{other.estimate:.4g} ({other.bse:.2g}), {other.package}",
            }
        )
    return pd.DataFrame(table)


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
    publish("packages", slopes())


if __name__ == "__main__":
    main()
