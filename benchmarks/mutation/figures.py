"""The estimates and half-widths that tests make, with and without a mutant.

Predictions and distributions are not watched, so a mutant in their code may move
nothing here and still change a result.
"""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

# For each test, its estimates with their standard errors.
Figures = dict[str, list[tuple[float, float]]]


class Watcher:
    """A pytest plugin that notes every `Results` and `PredictionRule` that is made."""

    def __init__(self) -> None:
        self.figures: Figures = {}
        self._current: list[tuple[float, float]] = []

    def pytest_collection_finish(self) -> None:
        """Start watching, now that the copy's meerr has been imported."""
        meerr = importlib.import_module("meerr")
        self._watch(meerr.Results, lambda own: list(zip(own.params, own.bse)))
        self._watch(meerr.PredictionRule, lambda own: [(own.zeta, own.bse)])

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        """Open a test's list."""
        self._current = self.figures[nodeid] = []

    def _watch(self, kind: type, read: Callable[[Any], list]) -> None:
        initialize = kind.__init__

        @functools.wraps(initialize)
        def watched(own: Any, *arguments: Any, **options: Any) -> None:
            initialize(own, *arguments, **options)
            self._current += read(own)

        kind.__init__ = watched


def largest_move(before: Figures, after: Figures) -> tuple[int, float]:
    """Return the number of figures, and the most that one or its standard error moved.

    The move is in standard errors, and infinite if a figure came or went.
    """
    old, new = (
        [pair for test in before for pair in own[test]] for own in (before, after)
    )
    if not old:
        return 0, math.nan
    if len(old) != len(new) or (np.isnan(old) != np.isnan(new)).any():
        return len(old), math.inf
    errors = np.array(old)[:, 1]
    gaps = np.abs(np.subtract(new, old)).max(axis=1)[errors > 0]
    return len(gaps), float((gaps / errors[errors > 0]).max(initial=0))
