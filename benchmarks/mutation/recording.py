"""Which tests of a commit run which lines, and how long each test takes."""

import ast
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from coverage import CoverageData

from benchmarks.mutation.sites import FOLDERS, sources

CHECKOUT = Path(__file__).parents[2]
CACHE = Path(tempfile.gettempdir()).resolve() / "meerr-mutants"


def git(*words: str) -> bytes:
    """Return what a git command prints."""
    return subprocess.check_output(["git", *words], cwd=CHECKOUT)


def file_of(test: str) -> str:
    """Return the file that holds a test."""
    return test.partition("::")[0]


@dataclass(frozen=True)
class Recording:
    """One run of the tests on an unchanged copy of a commit."""

    root: Path  # the copy
    seconds: dict[str, float]  # of each test that passed
    tests: dict[str, dict[int, set[str]]]  # by file and line

    def reaching(self, file: str, line: int) -> set[str]:
        """Return the tests that a change to a line can affect.

        A constant is run once, on import, so it takes the tests of the lines that
        read it. Failing those, it takes all that run a line of its file.
        """
        own = self.tests[file]
        around = [
            node
            for node in ast.walk(ast.parse((self.root / file).read_bytes()))
            if isinstance(node, ast.stmt) and node.lineno <= line <= node.end_lineno
        ]
        statement = around[-1]
        if isinstance(statement, ast.FunctionDef):  # the default of an argument
            return self._within(file, statement)
        if any(isinstance(node, ast.FunctionDef) for node in around):
            return own[line] or own[statement.lineno]
        names = {
            node.id
            for node in ast.walk(statement)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        whole_file = set().union(*own.values())
        if len(around) > 1:  # a class's attribute, which any folder may read
            return whole_file or set(self.seconds)
        return self._reading(file, names) or whole_file or set(self.seconds)

    def _within(self, file: str, node: ast.stmt) -> set[str]:
        lines = range(node.lineno, node.end_lineno + 1)
        return set().union(*(self.tests[file][line] for line in lines))

    def _reading(self, file: str, names: set[str]) -> set[str]:
        private = all(name.startswith("_") for name in names)
        found = set()
        for other in [file] if private else self.tests:
            for node in ast.walk(ast.parse((self.root / other).read_bytes())):
                if isinstance(node, ast.Name) and node.id in names:
                    found |= self.tests[other][node.lineno]
        return found


def _run_tests(root: Path, jobs: int) -> str:
    measured = [f"--cov=meerr/{name}" for name in FOLDERS]
    options = "--cov-context=test --cov-report= --durations=0 --durations-min=0 -rp -q"
    command = [sys.executable, "-m", "pytest", f"-n{jobs}", *measured, *options.split()]
    environment = os.environ | {"PYTHONPATH": str(root)}
    run = subprocess.run(
        command, cwd=root, env=environment, capture_output=True, text=True
    )
    if run.returncode > 1:  # 1 means that some tests failed, and those are left out
        raise RuntimeError(f"The tests did not run:\n{run.stdout}{run.stderr}")
    return run.stdout


def _seconds(log: str) -> dict[str, float]:
    seconds = dict.fromkeys(re.findall(r"^PASSED (.*)$", log, re.MULTILINE), 0.0)
    for time, test in re.findall(r"^([\d.]+)s \w+ +(.*)$", log, re.MULTILINE):
        if test in seconds:
            seconds[test] += float(time)
    return seconds


def _cases(test: str) -> list[tuple[str, str]]:
    """Return what a test has in common with those that may share its cached fits."""
    function, _, parameters = test.removesuffix("]").partition("[")
    return [(function, parameters.split("-")[0]), (file_of(test), parameters or test)]


def _sharing(tests: list[str]) -> Callable[[str], set[str]]:
    """Map each of coverage's contexts to the tests that may use what it computed.

    A fixture may serve its whole file, and a cache may serve the tests that have the
    same parameters, or the same first one. Only the first of them runs the lines.
    """
    groups = defaultdict(set)
    for test in tests:
        for key in file_of(test), *_cases(test):
            groups[key].add(test)

    @cache
    def sharing(context: str) -> set[str]:
        test, _, phase = context.rpartition("|")
        keys = [file_of(test)] if phase == "setup" else _cases(test)
        return set().union(*(groups[key] for key in keys))

    return sharing


def record(commit: str, jobs: int) -> Recording:
    """Run a commit's tests under coverage, unless that was done before."""
    root, log = CACHE / commit, CACHE / f"{commit}.log"
    if not log.exists():
        with tarfile.open(fileobj=io.BytesIO(git("archive", commit))) as archive:
            archive.extractall(root, filter="data")
        log.write_text(_run_tests(root, jobs), encoding="utf-8")
    seconds = _seconds(log.read_text(encoding="utf-8"))
    sharing = _sharing(list(seconds))
    data = CoverageData(root / ".coverage")
    data.read()
    tests = {file: defaultdict(set) for file in sources(root)}
    for file, own in tests.items():
        for line, contexts in data.contexts_by_lineno(str(root / file)).items():
            own[line].update(*map(sharing, contexts))
    return Recording(root, seconds, tests)
