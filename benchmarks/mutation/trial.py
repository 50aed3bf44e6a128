"""Running tests on a mutant until one fails or the time is spent."""

import importlib
import json
import math
import os
import re
import resource
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pytest

from benchmarks.mutation.figures import Figures, Watcher, largest_move
from benchmarks.mutation.recording import Recording, file_of
from benchmarks.mutation.sites import Mutant

# Tests that compare with figures which meerr itself once gave.
PINS = re.compile(
    "pinned|test_row_of_the_table|test_format_1|test_later_formats"
    "|test_python_blocks|test_docstring_examples"
)
_PINS_SHARE = 1 / 2  # of a mutant's time
_HANG_SECONDS, _HANG_FACTOR = 30, 5  # beyond a test's usual time, and times it
_MOST_BYTES = 8 * 2**30
_LIBRARIES = (
    *("formulaic", "hypothesis.strategies", "joblib", "matplotlib.pyplot", "nbclient"),
    *("scipy.stats", "sklearn.model_selection", "statsmodels.formula.api"),
    "statsmodels.api",
)


@dataclass
class Outcome:
    """How far the tests got."""

    test: str = ""  # the one that failed
    failure: str = ""  # the exception's name, or "hang"
    tests_run: int = 0
    figures: Figures = field(default_factory=dict)  # if they were watched


def import_libraries() -> None:
    """Import what the tests need, but for meerr, so that each fork has it."""
    for name in _LIBRARIES:
        importlib.import_module(name)


def queue(mutant: Mutant, recording: Recording) -> dict[str, float]:
    """Return the tests that reach a mutant with their seconds, likeliest first.

    A test goes early if it is quick, or lies in the folder or file that mirrors the
    mutant's. It goes late if other cases of its function have gone before. Pins go
    last, so that one catches only what the other tests did not.
    """
    path, cases, costs = Path(mutant.file), Counter(), {}
    seconds = recording.seconds
    tests = recording.reaching(mutant.file, mutant.line)
    for test in sorted(tests, key=lambda test: (seconds[test], test)):
        cases[function := test.partition("[")[0]] += 1
        nearness = (f"/{path.parts[1]}/" in test) + (path.stem in file_of(test))
        costs[test] = (seconds[test] + 0.1) * cases[function] ** 0.5 / 3**nearness
    order = sorted(costs, key=lambda test: (bool(PINS.search(test)), costs[test]))
    return {test: seconds[test] for test in order}


class _Runner:
    """A pytest plugin that runs the tests in order, and keeps its outcome in a file.

    The file calls each test a hang before it starts, since a hang ends the process.
    """

    def __init__(
        self, tests: dict[str, float], budget: float, log: Path, watcher: Watcher | None
    ) -> None:
        self.tests, self.budget, self.log, self.watcher = tests, budget, log, watcher
        self.outcome = Outcome()

    def note(self, test: str = "", failure: str = "") -> None:
        self.outcome.test, self.outcome.failure = test, failure
        self.log.write_text(json.dumps(asdict(self.outcome)))

    def pytest_exception_interact(self, node: Any, call: Any) -> None:
        self.note(node.nodeid, call.excinfo.typename)

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        items = {item.nodeid: item for item in session.items}
        pins = sum(usual for test, usual in self.tests.items() if PINS.search(test))
        reserved = min(pins, _PINS_SHARE * self.budget)
        deadline = time.process_time() + self.budget
        for test, usual in self.tests.items():
            if session.testsfailed:
                break
            room = deadline - time.process_time() - reserved * (not PINS.search(test))
            if usual < room and test in items:
                self.outcome.tests_run += 1
                self.note(test, "hang")
                _end_after(_HANG_SECONDS + _HANG_FACTOR * usual)
                # Naming the session as next keeps its fixtures, and ends the file's.
                session.ihook.pytest_runtest_protocol(
                    item=items[test], nextitem=session
                )
        if not session.testsfailed:
            self.outcome.figures = self.watcher.figures if self.watcher else {}
            self.note()
        return True


def _end_after(seconds: float) -> None:
    """End this process after some CPU time, or after much longer by the clock."""
    signal.setitimer(signal.ITIMER_PROF, seconds)
    signal.setitimer(signal.ITIMER_REAL, 10 * seconds)


def _test_in(root: Path, runner: _Runner) -> None:
    """Make this process import from a copy of the repository, and run its tests."""
    os.chdir(root)
    os.environ["PYTHONPATH"] = str(root)
    sys.path.insert(0, str(root))
    for name in [name for name in sys.modules if name.split(".")[0] == "benchmarks"]:
        del sys.modules[name]
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    resource.setrlimit(resource.RLIMIT_AS, (_MOST_BYTES, _MOST_BYTES))
    runner.note("collection", "on import")
    _end_after(_HANG_SECONDS)
    files = sorted({file_of(test) for test in runner.tests})
    plugins = [runner, runner.watcher] if runner.watcher else [runner]
    pytest.main([*files, "--tb=no", f"--basetemp={root}-tmp"], plugins=plugins)


def _run(
    original: Path,
    mutant: Mutant | None,
    tests: dict[str, float],
    budget: float = math.inf,
    watcher: Watcher | None = None,
) -> Outcome:
    """Run tests in a fork of this process, on a copy with or without a mutant."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        root, log = Path(folder) / "copy", Path(folder) / "outcome.json"
        shutil.copytree(original, root, ignore=shutil.ignore_patterns(".coverage"))
        if mutant:
            (root / mutant.file).write_bytes(mutant.source)
        if (child := os.fork()) == 0:
            try:
                _test_in(root, _Runner(tests, budget, log, watcher))
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        return Outcome(**json.loads(log.read_text()))


def trial(
    original: Path, mutant: Mutant, tests: dict[str, float], budget: float
) -> Outcome:
    """Return the first test that fails on a mutant and passes without it."""
    while tests:
        outcome = _run(original, mutant, tests, budget)
        if not outcome.failure:
            return outcome
        # A failure on import names no test, and any one of its file will show it.
        own = [test for test in tests if outcome.test in (test, file_of(test))]
        control = (own or list(tests))[0]
        if not _run(original, None, {control: tests[control]}).failure:
            return outcome
        print(f"Left out, since it fails with no mutant: {control}", flush=True)
        tests = {test: usual for test, usual in tests.items() if test != control}
    return Outcome()


def effect(
    original: Path, mutant: Mutant, tests: dict[str, float], budget: float
) -> tuple[int, float]:
    """Return how many of the tests' figures were compared, and their largest move."""
    if not tests:
        return 0, math.nan
    after = _run(original, mutant, tests, budget, Watcher()).figures
    same = {test: tests[test] for test in after}
    before = _run(original, None, same, watcher=Watcher()).figures if same else {}
    return largest_move(before, after)
