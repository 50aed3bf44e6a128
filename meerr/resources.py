"""Progress reports, thread limits and the memory check for long computations."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from meerr.errors import FitError

QUIET_SECONDS = 3.0
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_bar: ContextVar[Any] = ContextVar("meerr_progress", default=None)


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


@contextmanager
def computing(label: str, *, quiet: bool = False) -> Iterator[None]:
    """Run a numerical job, with a progress line once it has taken a few seconds.

    BLAS is held to one thread: the products here are cache-sized, so threads slow
    them down, and their number would change the last digits. Overflow at remote
    quadrature nodes is expected; results are checked for finiteness instead.
    """
    if _bar.get() is not None:
        yield
        return
    bar = tqdm(
        desc=label,
        bar_format="{desc}{postfix}, step {n} [{elapsed}]",
        delay=QUIET_SECONDS,
        leave=False,
        disable=quiet,
    )
    token = _bar.set(bar)
    try:
        with (
            _thread_pools().limit(limits=1, user_api="blas"),
            np.errstate(all="ignore"),
        ):
            yield
    finally:
        _bar.reset(token)
        bar.close()


def report_step(stage: str) -> None:
    """Advance the progress line of the running job."""
    bar = _bar.get()
    if bar is not None:
        bar.set_postfix_str(stage, refresh=False)
        bar.update()


def available_memory() -> float:
    """Return the bytes this process can still use, within any container limit."""
    free = float(psutil.virtual_memory().available)
    try:
        limit = int(_CONTAINER_LIMIT.read_text())
    except (OSError, ValueError):
        return free
    return min(free, limit - psutil.Process().memory_info().rss)


def require_memory(numbers: float, job: str) -> None:
    """Refuse a job that would hold more 8-byte numbers than memory has room for."""
    needed = 8 * numbers
    if needed > 1e6 and needed > (free := available_memory()):
        raise FitError(
            f"{job} needs about {needed / 1e9:.2g} GB of memory and {free / 1e9:.2g} "
            "GB is free. Use fewer rows or design columns, or a larger machine."
        )
