"""Running independent jobs through joblib, with a progress bar."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from meerr import resources

T = TypeVar("T")


def run_jobs(
    job: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    label: str,
    n_jobs: int | None,
    progress: bool,
) -> list[T]:
    """Return ``job(*task)`` for each task, in order."""
    from joblib import Parallel, delayed  # most fits need neither, and they load slowly
    from tqdm import tqdm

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
    return list(shown)


def _quietly(job: Callable[..., T], *task: Any) -> T:
    with resources.computing("", quiet=True):
        return job(*task)


def generator(seed: int, *key: int) -> np.random.Generator:
    """Return the random stream of one job, whichever worker runs it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
