"""Progress reports, and limits on the threads, work and memory of a computation."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import numpy as np
import psutil
from joblib import cpu_count
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from meerr._subsample import is_large
from meerr.errors import FitError

QUIET_SECONDS = 3.0
_MOST_THREADS = 4  # more would mostly wait for the interpreter's lock
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")
_TRIFLING_BYTES = 1e6
_running: ContextVar[bool] = ContextVar("meerr_running", default=False)
_bar: ContextVar["tqdm | None"] = ContextVar("meerr_progress", default=None)
_work_left: ContextVar[float] = ContextVar("meerr_work", default=np.inf)


class Overworked(Exception):
    """A computation would pass its `work_limit`. Its ``args`` keep useful work."""


@contextmanager
def work_limit(numbers: float) -> Iterator[None]:
    """Limit what may be `spent`. It counts numbers, so every machine stops alike."""
    token = _work_left.set(numbers)
    try:
        yield
    finally:
        _work_left.reset(token)


def same_limit_apart() -> AbstractContextManager[None]:
    """Allow what is left of the `work_limit`, and leave it as it was."""
    return work_limit(_work_left.get())


def spent(numbers: float, ahead: float = 0.0) -> None:
    """Count work that was done, and stop if it leaves no room for that ``ahead``."""
    left = _work_left.get() - numbers
    if left < ahead:
        raise Overworked
    _work_left.set(left)


def shows_progress() -> bool:
    """Whether someone is watching: a terminal or a notebook, not a log."""
    if os.environ.get("TQDM_DISABLE"):
        return False
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):
        return False


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


_limiting = threading.Lock()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Limit BLAS, unless a job in another thread has. The limit is the process's."""
    with ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


@contextmanager
def computing(label: str, *, quiet: bool = False) -> Iterator[None]:
    """Run a numerical job, with a progress line once it has taken a few seconds.

    BLAS is held to one thread: the products here are cache-sized, so threads slow
    them down, and their number would change the last digits. Overflow at remote
    quadrature nodes is expected; results are checked for finiteness instead.
    """
    if _running.get():
        yield
        return
    with ExitStack() as stack, _one_blas_thread(), np.errstate(all="ignore"):
        stack.callback(_running.reset, _running.set(True))
        if not quiet and shows_progress():
            layout = "{desc}{postfix}, step {n} [{elapsed}]"
            bar = tqdm(desc=label, bar_format=layout, delay=QUIET_SECONDS, leave=False)
            stack.callback(_bar.reset, _bar.set(stack.enter_context(bar)))
        yield


def _threads() -> int:
    """Return how many threads to use. In joblib's workers, that is their share."""
    stated = os.environ.get("OMP_NUM_THREADS", "")
    allowed = int(stated) if stated.isdigit() else cpu_count()
    return max(1, min(allowed, _MOST_THREADS))


def in_threads(work: Callable[[slice], None], rows: int) -> None:
    """Call ``work(share)`` for slices that deal out a list of independent pieces.

    Few rows are left to the calling thread. The results are the same either way.
    """
    count = _threads() if is_large(rows) else 1
    if count == 1:
        return work(slice(None))

    def run(k: int) -> None:
        with np.errstate(all="ignore"):
            work(slice(k, None, count))

    with ThreadPoolExecutor(count - 1) as pool:
        others = pool.map(run, range(1, count))
        run(0)
        list(others)
    return None


def report_step(stage: str) -> None:
    """Advance the progress line of the running job."""
    bar = _bar.get()
    if bar is not None:
        bar.set_postfix_str(stage, refresh=False)
        bar.update()


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's control groups, of either version."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        lines = []
    paths = {Path(line.split(":", 2)[-1].lstrip("/")) for line in lines}
    groups = {Path(), *paths, *(parent for path in paths for parent in path.parents)}
    for group in groups:
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            try:
                yield int((_CGROUPS / file).read_text())
            except (OSError, ValueError):
                continue


def available_memory() -> float:
    """Return the bytes this process can still use, within any limit set on it."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    room += [limit - used.rss for limit in _cgroup_limits()]
    if hasattr(process, "rlimit"):
        data = getattr(used, "data", 0)
        spent = {psutil.RLIMIT_AS: used.vms, psutil.RLIMIT_DATA: data}
        for kind, taken in spent.items():
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room.append(limit - taken)
    return float(min(room))


def require_memory(numbers: float, job: str) -> None:
    """Refuse a job that would hold more 8-byte numbers than memory has room for."""
    needed = 8 * numbers
    if needed > _TRIFLING_BYTES and needed > (free := available_memory()):
        raise FitError(
            f"{job} needs about {needed / 1e9:.2g} GB of memory and {free / 1e9:.2g} "
            "GB is free. Use fewer rows or design columns, or a larger machine."
        )
