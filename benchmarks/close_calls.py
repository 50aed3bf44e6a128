"""Two figures that a few hundred data sets leave in doubt.

python -m benchmarks.close_calls
"""

from functools import partial

import pandas as pd
from scipy import stats

from benchmarks.designs import DESIGNS
from benchmarks.output import publish, reference
from benchmarks.replicate import Rng, Row, repeat, replicate
from meerr.studies import paper_scenario


def _slope(n: int, rng: Rng) -> Row:
    scenario, _ = DESIGNS["quadratic logistic"]
    return {
        "slope": scenario.model(scenario.generate(n, rng))
        .fit("semiparametric")
        .params["X"]
    }


def logistic(n: int, count: int) -> Row:
    """Return the bias of the quadratic logistic design's slope."""
    errors = repeat(partial(_slope, n), count)["slope"] - 1
    return {
        "figure": f"logistic slope's bias / sd, n = {n:,}",
        "data sets": count,
        "value": errors.mean() / errors.std(),
        "Monte Carlo error": count**-0.5,
    }


def bump(count: int) -> list[Row]:
    """Return the length and coverage of 90% intervals in Simulation 1, model 3."""
    runs = replicate(paper_scenario(1, 3), 500, 10_000, count)
    limit = reference("limits").set_index(["simulation", "mean_model"])["constant"][
        "1", 3
    ]
    figures = {"length / limit": runs["length"] / limit, "coverage": runs["coverage"]}
    return [
        {
            "figure": f"Simulation 1, model 3: {name}",
            "data sets": count,
            "value": values.mean(),
            "Monte Carlo error": stats.sem(values),
        }
        for name, values in figures.items()
    ]


if __name__ == "__main__":
    publish(
        "close_calls",
        pd.DataFrame([logistic(1000, 1000), logistic(4000, 400), *bump(400)]),
    )
