"""Running the independent jobs of a study."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

from meerr._jobs import run_jobs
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
    results = run_jobs(job, tasks, label, n_jobs, progress)
    table = pd.DataFrame([row for rows in results for row in rows])
    if (failed := table["failed"]).any():
        warn(
            f"{failed.sum()} of {len(table)} results failed, and are marked in the "
            f"column 'failed'. The first: {table['message'][failed].iloc[0]}"
        )
    last = ["failed", "message"]
    return table[[*table.columns.drop(last), *last]]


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
