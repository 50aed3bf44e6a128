"""Break the source at random, and count how often the tests notice.

    python -m benchmarks.mutants [--seed 1] [--count 100] [numbers of single mutants]

It tests a copy of a commit, so uncommitted changes play no part. The first run on a
commit records which tests run which lines. Each mutant then meets the tests that reach
it until one fails. If its time runs out first, it counts as not caught.

A mutant that is not caught counts as changing a result, unless
``reference/harmless_mutants.csv`` gives a reason why it does not. Those reasons are
model-labelled. After adding some, ``--count 0`` writes the tables again. As evidence
for them, ``--moves`` measures how far some mutants move the fits that the tests make.
"""

import argparse
import multiprocessing
import os
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.mutation.recording import git, record
from benchmarks.mutation.sites import Mutant, draw
from benchmarks.mutation.trial import PINS, effect, import_libraries, queue, trial
from benchmarks.output import HERE, RESULTS, save, show

_DRAW = ["commit", "seed"]
_CHANGE = ["file", "code", "before", "after"]  # these outlast a line's number


def measure(
    root: Path, mutant: Mutant, tests: dict[str, float], budget: float
) -> dict[str, Any]:
    """Try one mutant, and return its row of the table."""
    start = time.monotonic()
    outcome = trial(root, mutant, tests, budget)
    return {
        **{key: getattr(mutant, key) for key in ("number", "file", "line")},
        **{key: getattr(mutant, key) for key in ("code", "before", "after")},
        "caught by": outcome.test,
        "failure": outcome.failure,
        "pinned": bool(PINS.search(outcome.test)),
        "tests run": outcome.tests_run,
        "tests that reach it": len(tests),
        "seconds": round(time.monotonic() - start, 1),
    }


def measure_move(
    root: Path, mutant: Mutant, tests: dict[str, float], budget: float
) -> dict[str, Any]:
    """Return, for a mutant that was not caught, its largest move in standard errors."""
    count, move = effect(root, mutant, tests, budget)
    return {"number": mutant.number, "figures compared": count, "largest move": move}


def summary(rows: pd.DataFrame) -> dict[str, Any]:
    """Count the mutants of a draw."""
    caught = rows["caught by"] != ""
    harmless = rows["harmless (model-labelled)"] != ""
    unfinished = rows["tests run"] < rows["tests that reach it"]
    return {
        "mutants": len(rows),
        "caught": caught.sum(),
        "by a pin alone": rows["pinned"].sum(),
        "harmless": harmless.sum(),
        "missed": (~caught & ~harmless).sum(),
        "missed, out of time": (~caught & ~harmless & unfinished).sum(),
        "share of all": caught.mean(),
        "share of those that change a result": caught[~harmless].mean(),
    }


def _read(path: Path) -> pd.DataFrame:
    text = dict.fromkeys(["commit", *_CHANGE], str)
    return pd.read_csv(path, dtype=text, keep_default_na=False)


def update(new: list[dict[str, Any]]) -> pd.DataFrame:
    """Add rows to the saved table, which holds the last draw alone."""
    path = RESULTS / "mutants.csv"
    rows = _read(path).to_dict("records") if path.exists() else []
    rows += new
    latest = defaultdict(dict)
    for row in rows:
        if all(row[key] == rows[-1][key] for key in _DRAW):
            latest[row["number"]] |= row
    verdicts = _read(HERE / "reference" / "harmless_mutants.csv").set_index(_CHANGE)
    reasons = verdicts["reason (model-labelled)"].to_dict()
    for row in latest.values():
        reason = reasons.get(tuple(row[key] for key in _CHANGE), "")
        row["harmless (model-labelled)"] = "" if row["caught by"] else reason
    table = pd.DataFrame([latest[number] for number in sorted(latest)])
    save("mutants", table)
    return table


def run(options: argparse.Namespace) -> None:
    """Try the mutants of a draw, and save each one's row as it comes."""
    commit = git("rev-parse", "--short=7", options.commit).decode().strip()
    recording = record(commit, options.jobs)
    mutants = draw(recording.root, options.seed, max([options.count, *options.numbers]))
    import_libraries()
    threadpool_limits(1)
    task = measure_move if options.moves else measure
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("fork")) as pool:
        jobs = [
            pool.submit(
                task, recording.root, each, queue(each, recording), options.seconds
            )
            for each in mutants
            if each.number in options.numbers or not options.numbers
        ]
        for job in as_completed(jobs):
            row = job.result()
            update([{"commit": commit, "seed": options.seed, **row}])
            print(*row.values(), sep=" | ", flush=True)


def main() -> None:
    """Run a draw, and show its counts."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("numbers", nargs="*", type=int, help="only these mutants")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--commit", default="HEAD")
    parser.add_argument("--seconds", type=float, default=60, help="of CPU, for each")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--moves", action="store_true", help="of mutants tried before")
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    if options.count or options.numbers:
        run(options)
    show("mutants", pd.DataFrame([summary(update([]))]))


if __name__ == "__main__":
    main()
