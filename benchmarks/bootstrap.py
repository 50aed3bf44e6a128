"""The bootstrap beside the sandwich, on the generator's larger models. Simulated data.

python -m benchmarks.bootstrap [--seed 0] [--models 40]
"""

import argparse
import time
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

import meerr
from benchmarks.output import save, show
from benchmarks.truth.models import AXES, Recipe, TrueModel

AGREEMENT = 0.15
_PATIENCE = 0.5  # seconds for one fit


def compare(seed: int, number: int) -> dict[str, Any]:
    """Return the median and the worst ratio of one model's two standard errors."""
    model = TrueModel(Recipe.draw(seed * 1_000_000 + number, size="3,600 rows"))
    row = {"model": number, "kinds": "; ".join(model.recipe.names[a] for a in AXES)}
    try:
        sandwich, start = model.fitted[0], time.process_time()
        model.study.fit(model.method)
        # SIMEX's own draws would rise to 200 too.
        if sandwich.method == "simex" or time.process_time() - start > _PATIENCE:
            return row | {"refused": "left out as slow"}
        resampled = model.study.fit(model.method, cov_type="bootstrap", draws=200)[0]
    except meerr.MeerrError as error:
        return row | {"refused": str(error).split(".")[0]}
    ratios = (resampled.bse / sandwich.bse).dropna()
    worst = (ratios - 1).abs().idxmax()
    found = {"median": ratios.median(), "worst": ratios[worst], "of": worst}
    within = ((ratios - 1).abs() <= AGREEMENT).sum()
    return row | found | {"estimates": len(ratios), "within": within}


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", type=int, default=40)
    given = parser.parse_args()
    jobs = (delayed(compare)(given.seed, k) for k in range(given.models))
    runs = pd.DataFrame(Parallel(-1)(jobs))
    save("bootstrap", runs)
    compared = runs.dropna(subset="median")
    summary = {
        "models compared": len(compared),
        "standard errors": int(compared["estimates"].sum()),
        "within 15%": int(compared["within"].sum()),
        "median ratio": compared["median"].median(),
    }
    show("bootstrap", pd.DataFrame([summary]).astype(object))


if __name__ == "__main__":
    main()
