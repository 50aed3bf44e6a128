"""Running the independent jobs of a study."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from meerr import resources
from meerr.errors import MeerrError, collecting_warnings, warn

Row = dict[str, Any]


def run(
    job: Callable[..., list[Row]],
    tasks: Sequence[tuple[Any, ...]],
    label: str,
    n_jobs: int | None,
    progress: bool,
) -> pd.DataFrame:
    """Stack the rows that ``job(*task)`` gives, in the order of the tasks."""
    results = Parallel(n_jobs, return_as="generator")(
        delayed(_quietly)(job, *task) for task in tasks
    )
    shown = tqdm(
        results,
        f"meerr: {label}",
        len(tasks),
        leave=False,
        disable=not (progress and resources.shows_progress()),
        delay=resources.QUIET_SECONDS,
    )
    table = pd.DataFrame([row for rows in shown for row in rows])
    if (failed := table["failed"]).any():
        warn(
            f"{failed.sum()} of {len(table)} results failed, and are marked in the "
            f"column 'failed'. The first: {table['message'][failed].iloc[0]}"
        )
    last = ["failed", "message"]
    return table[[*table.columns.drop(last), *last]]


def _quietly(job: Callable[..., list[Row]], *task: Any) -> list[Row]:
    with resources.computing("", quiet=True):
        return job(*task)


@contextmanager
def recording(row: Row) -> Iterator[None]:
    """Note in the row any meerr warning or error of the block, and carry on."""
    row.setdefault("failed", False)
    messages = [row.get("message", "")]
    with collecting_warnings(messages):
        try:
            yield
        except MeerrError as error:
            row["failed"] = True
            messages.insert(0, str(error))
    row["message"] = " ".join(dict.fromkeys(filter(None, messages)))


def generator(seed: int, *key: int) -> np.random.Generator:
    """Return the random stream of one job, whichever worker runs it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
