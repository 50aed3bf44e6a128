"""Fixed effects on a million simulated rows, beside pyfixest's uncorrected fit.

    python -m benchmarks.speed_panels

The two packages take turns, and each counts its best of three. Memory is the peak of a
fresh process that makes the table and fits it with meerr.
"""

import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import meerr
from benchmarks.output import publish

ROWS, LEVELS = 1_000_000, 100_000
SECOND = {
    "20 years": 20,
    "100,000 levels, at random": LEVELS,
    "2,000 firms, few movers": 0,
}
_FIRMS, _MOVING = 2000, 0.05


def table(second: int) -> pd.DataFrame:
    """Return rows with two factors. With 0, most workers stay in one firm."""
    rng = np.random.default_rng(0)
    a = rng.integers(LEVELS, size=ROWS)
    b = rng.integers(second or _FIRMS, size=ROWS)
    if not second:
        b = np.where(rng.random(ROWS) < _MOVING, b, a % _FIRMS)
    effect = rng.normal(size=LEVELS)[a] + rng.normal(size=LEVELS)[b]
    x, z = effect + rng.normal(size=ROWS), rng.normal(size=ROWS)
    y, w = rng.normal(effect + x + 0.5 * z), rng.normal(x, 0.6)
    return pd.DataFrame({"a": a, "b": b, "y": y, "w": w, "z": z})


def corrected(rows: pd.DataFrame) -> object:
    """Fit by meerr's default."""
    return meerr.eiv("y ~ X + z | a + b | w ~ X + N(0, 0.6)", rows, cluster="a").fit()


def uncorrected(rows: pd.DataFrame) -> object:
    """Fit by pyfixest."""
    import pyfixest  # which must not count in meerr's memory

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pyfixest.feols("y ~ w + z | a + b", rows, vcov={"CRV1": "a"})


def _seconds(fit: Callable[[pd.DataFrame], object], rows: pd.DataFrame) -> float:
    start = time.perf_counter()
    fit(rows)
    return time.perf_counter() - start


def _gigabytes(second: int) -> float:
    corrected(table(second))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    """Run the command."""
    found, fresh = {}, multiprocessing.get_context("spawn")
    for name, second in SECOND.items():  # first, since a child inherits the peak
        with ProcessPoolExecutor(1, fresh) as pool:
            found[name] = {"GB": pool.submit(_gigabytes, second).result()}
    for name, second in SECOND.items():
        rows = table(second)
        turns = [
            [_seconds(f, rows) for f in (corrected, uncorrected)] for _ in range(3)
        ]
        own, theirs = np.min(turns, axis=0)
        found[name] = {"time over pyfixest's": own / theirs, **found[name]}
    shown = pd.DataFrame(found).T.rename_axis("second factor").reset_index()
    publish("speed_panels", shown)


if __name__ == "__main__":
    main()
