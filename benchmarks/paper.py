"""The five simulation tables of Jiang and Ma, and the shapes that go past them.

    python -m benchmarks.paper [simulations, such as 1 A2]

Naming simulations reruns only those, and keeps the saved results of the others.
"""

import sys
import warnings

import pandas as pd

import meerr
from benchmarks.output import RESULTS, reference, save, show
from meerr import studies

SIMULATIONS, MAIN = ["1", "2", "A1", "A2", "A3"], ["1", "2"]
CELL = ["simulation", "mean_model", "n"]
SIX = {
    f"m{number}{letter}": {"method": method, "calibration": calibration}
    for number, method in enumerate(["semiparametric", "direct", "naive"], 1)
    for letter, calibration in {"s": "efficient", "c": "conformal"}.items()
}
SHAPES = ["shortest", "adaptive", "set"]
FROM_TRUTH = {"calibration": "efficient", "start_params": [1, 4, 1, 1, 0.5]}


def run_cell(simulation: str, mean_model: int, n: int) -> pd.DataFrame:
    """Return the averages of each method over 100 data sets."""
    methods = SIX | {"default": {}}
    if simulation in MAIN:
        methods |= {"from truth": FROM_TRUTH}
    if simulation in MAIN and n == 500:
        methods |= {shape: {"shape": shape} for shape in SHAPES}
    scenario = studies.paper_scenario(simulation, mean_model)
    runs = studies.simulate(scenario, n, 100, methods=methods, n_jobs=-1)
    table = studies.summarize(runs).set_index("method")
    by_method = runs.pivot(index="replication", columns="method")
    if simulation in MAIN:
        # A fit in a wrong basin predicts worse than one started at the truth.
        ratio = by_method["rmse", "m1s"] / by_method["rmse", "from truth"]
        fine = (ratio <= 1.05) & ~by_method["failed", "m1s"].astype(bool)
        table.loc["m1s", "right_basin"] = fine.sum()
    table["empirical"] = (by_method["calibration"] == "empirical").sum()
    return table.drop("from truth", errors="ignore").reset_index()


def show_all(table: pd.DataFrame) -> None:
    """Put the tables in the manual, each figure beside the paper's or its limit."""
    both = table.merge(
        reference("paper_tables"), on=[*CELL, "method"], suffixes=("", "_paper")
    )
    both["cell"] = [
        f"{r.coverage:.3f}, {r.length:.3f} ({r.length_sd:.3f})<br>"
        f"*{r.coverage_paper:.3f}, {r.length_paper:.3f} ({r.length_sd_paper:.3f})*"
        for r in both.itertuples()
    ]
    names = {"mean_model": "model"}
    for simulation, part in both.groupby("simulation"):
        wide = part.pivot(index=CELL[1:], columns="method", values="cell")[list(SIX)]
        show(f"paper {simulation}", wide.reset_index().rename(columns=names))

    limits = reference("limits").melt(CELL[:2], var_name="method", value_name="limit")
    shaped = table[table["n"] == 500].replace({"method": {"m1s": "constant"}})
    shaped = shaped.merge(limits).eval("ratio = length / limit")
    shaped["cell"] = [f"{r.coverage:.3f}, {r.ratio:.3f}" for r in shaped.itertuples()]
    wide = shaped.pivot(index=CELL[:2], columns="method", values="cell")
    show("shapes", wide[["constant", *SHAPES]].reset_index().rename(columns=names))

    basins = table.dropna(subset="right_basin").astype({"right_basin": int})
    wide = basins.pivot(index=CELL[:2], columns="n", values="right_basin")
    show("basins", wide.add_prefix("n = ").reset_index().rename(columns=names))

    wrong = table[(table["method"] == "default") & ~table["simulation"].isin(MAIN)]
    cells = [f"{r.coverage:.3f} ({r.empirical})" for r in wrong.itertuples()]
    wide = wrong.assign(cell=cells).pivot(index=CELL[:2], columns="n", values="cell")
    show("default", wide.add_prefix("n = ").reset_index().rename(columns=names))


def main(simulations: list[str]) -> None:
    """Run the simulations, saving after each cell."""
    warnings.simplefilter("ignore", meerr.MeerrWarning)  # failures are in the table
    path, table = RESULTS / "paper.csv", pd.DataFrame(columns=CELL)
    if simulations != SIMULATIONS and path.exists():
        table = pd.read_csv(path, dtype={"simulation": str})
    parts = [
        part for name, part in table.groupby("simulation") if name not in simulations
    ]
    for simulation in simulations:
        for mean_model in (1, 2, 3):
            for n in (100, 500):
                parts.append(run_cell(simulation, mean_model, n))
                table = pd.concat(parts).sort_values(CELL, kind="stable")
                save("paper", table[[*CELL, *table.columns.drop(CELL)]])
    show_all(table)


if __name__ == "__main__":
    main(sys.argv[1:] or SIMULATIONS)
