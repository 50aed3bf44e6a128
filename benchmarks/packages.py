"""meerr's estimates on real data, beside those of other packages.

    python -m benchmarks.packages FOLDER

The folder holds ``nhanes_diet_design.csv``, ``nhanes3_survival.csv`` and
``pearson_york.csv``, which `benchmarks/reference/README.md` describes.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

import meerr
from benchmarks.nhanes import PRESSURE
from benchmarks.output import publish, reference


def _recalls(*nutrients: str) -> str:
    return "".join(f" | log({n}1) + log({n}2) ~ {n} + N(0, s_{n})" for n in nutrients)


def shipped_models() -> dict[str, meerr.MeasurementErrorModel]:
    """Return the models on the project's own tables."""
    diet, weights = map(meerr.datasets.load, ("nhanes_diet", "nhanes_weight"))
    weights["weight"] = weights["weight"].where(weights.index % 4 == 0)
    others = " + age + female"
    fiber, sugar, both = (
        others + _recalls(*n) for n in (["fiber"], ["sugar"], ["fiber", "kcal"])
    )
    return {
        "hdl on sugar": meerr.eiv(f"hdl ~ sugar{sugar}", diet),
        "hba1c on blood pressure": meerr.eiv(
            f"hba1c ~ {PRESSURE}", meerr.datasets.load("nhanes_bp")
        ),
        "waist on weight": meerr.eiv(
            f"waist ~ X + height{others} | weight_reported ~ a + b*X + N(0, s)",
            weights,
            validation="weight",
        ),
        "bmi on fiber": meerr.eiv(f"bmi ~ fiber{fiber}", diet),
        "bmi on fiber and its square": meerr.eiv(
            f"bmi ~ I(fiber^2) + fiber{fiber}", diet
        ),
        "bmi on fiber and kcal": meerr.eiv(f"bmi ~ fiber + kcal{both}", diet),
        "obesity on fiber and kcal": meerr.eiv(
            f"I(bmi >= 30) ~ fiber + kcal{both}", diet, family="binomial"
        ),
    }


def models(folder: Path) -> dict[str, meerr.MeasurementErrorModel]:
    """Return all the models that the reference figures belong to."""
    survey = pd.read_csv(folder / "nhanes_diet_design.csv")
    design = {"weights": "weight_diet", "cluster": "psu", "strata": "stratum"}
    deaths = pd.read_csv(folder / "nhanes3_survival.csv").dropna(subset="sbp1")
    hazard = "Surv(t, d) ~ X + sex + age + smoke + diabetes | "
    fiber, sugar = (" + age + female" + _recalls(n) for n in ("fiber", "sugar"))
    return shipped_models() | {
        "survey: bmi on fiber": meerr.eiv(f"bmi ~ fiber{fiber}", survey, **design),
        "survey: log(hdl) on sugar": meerr.eiv(
            f"log(hdl) ~ sugar{sugar}", survey, **design
        ),
        "weights alone: log(hdl) on sugar": meerr.eiv(
            f"log(hdl) ~ sugar{sugar}", survey, weights="weight_diet"
        ),
        "death on blood pressure": meerr.eiv(
            hazard + "sbp1 + sbp2 ~ X + N(0, s)", deaths, family="cox"
        ),
        "death on the first reading": meerr.eiv(
            hazard + "sbp1 ~ X + N(0, 0)", deaths, family="cox"
        ),
        "Pearson and York's line": meerr.eiv(
            "Y ~ X | x ~ X + N(0, x_err) | y ~ Y + N(0, y_err)",
            pd.read_csv(folder / "pearson_york.csv"),
            known={"sigma": 0},
        ),
    }


def main(folder: Path) -> None:
    """Put each figure beside meerr's, with standard errors."""
    warnings.simplefilter("ignore", meerr.MeerrWarning)
    made, table = models(folder), []
    for other in reference("packages").itertuples():
        results = made[other.model].fit(other.method)
        table.append(
            {
                "model": other.model,
                "term": other.term,
                "method": other.method,
                "meerr": (
                    f"{results.params[other.term]:.4g} ({results.bse[other.term]:.3g})"
                ),
                "other": f"{other.estimate:.4g} ({other.bse:.3g})",
                "from": other.package,
            }
        )
    publish("packages", pd.DataFrame(table))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
