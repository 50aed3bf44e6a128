"""The default fit on the paper's first model, with sigma left to be estimated.

python -m benchmarks.defaults
"""

from dataclasses import replace

import pandas as pd

from benchmarks.output import publish, reference
from benchmarks.replicate import limits_cover, replicate, warned
from meerr.studies import paper_scenario


def main() -> None:
    """Fit 500 rows, and score on 10,000."""
    limits, table = reference("limits").set_index(["simulation", "mean_model"]), []
    for simulation in ("1", "2"):
        scenario = replace(paper_scenario(simulation, 1), options={})
        runs, limit = (
            replicate(scenario, 500, 10_000, 500),
            limits["constant"][simulation, 1],
        )
        table.append(
            {
                "simulation": simulation,
                "coverage": runs["coverage"].mean(),
                "length / limit": runs["length"].mean() / limit,
                "converged": runs["converged"].mean(),
                "limits cover the slope": limits_cover(runs, "X", 4),
                "limits cover ζ": limits_cover(runs, "zeta", limit / 2),
                "check rejects": runs["rejected"].mean(),
                "warned": warned(runs).mean(),
                "sigma on its bound": runs["se sigma"].isna().mean(),
            }
        )
    publish("defaults", pd.DataFrame(table))


if __name__ == "__main__":
    main()
