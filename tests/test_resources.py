import json
import os
import pickle
import signal
import subprocess
import sys
import threading
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import meerr
from meerr import resources
from tests.helpers import (
    ERROR,
    FORMULA,
    ROOT,
    assert_close,
    fit,
    line,
    refused,
    simulated,
)


def test_log_files_and_missing_streams_get_no_progress(data, capsys, monkeypatch):
    monkeypatch.setattr(resources, "QUIET_SECONDS", 0)
    fit(FORMULA, data)
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys, "stderr", None)
    assert fit(FORMULA, data).converged


def test_tqdm_disable_is_heeded(monkeypatch):
    monkeypatch.setattr(sys, "stderr", SimpleNamespace(isatty=lambda: True))
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    assert resources.shows_progress()
    monkeypatch.setenv("TQDM_DISABLE", "1")
    assert not resources.shows_progress()


def test_jobs_that_overlap_restore_the_threads():
    with threadpool_limits(2):
        before = threadpool_info()
        entered, leave = threading.Event(), threading.Event()

        def other():
            with resources.computing(""):
                entered.set()
                leave.wait()

        thread = threading.Thread(target=other)
        with resources.computing(""):
            thread.start()
            entered.wait()
        leave.set()
        thread.join()
        assert threadpool_info() == before


def test_global_random_state_is_left_alone(data):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    fit(FORMULA, data, "simex").predict_interval(calibration="conformal")
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.parametrize("file", ["memory.max", "memory/memory.limit_in_bytes"])
def test_both_versions_of_control_groups_are_heeded(file, tmp_path, monkeypatch):
    (tmp_path / "memory").mkdir()
    (tmp_path / file).write_text("1000")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    assert resources.available_memory() < 1000


CAPPED = """
import resource
import numpy as np, pandas as pd, meerr
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (100, 100))
rng = np.random.default_rng(0)

def attempt(formula, n, **more):
    x = rng.normal(size=n)
    data = {"y": rng.normal(x), "W": rng.normal(x, 0.4), "a": rng.normal(size=n)}
    try:
        print(meerr.eiv(formula, data | more).fit().converged)
    except meerr.MeerrError as error:
        print(str(error).splitlines()[0])

error = " | W ~ X + N(0, 0.4)"
attempt("y ~ X + I(a * (-9)**999999999)" + error, 400)
attempt("y ~ X + I(a * 9^9^9^9)" + error, 400)
attempt("y ~ bs(X, df=200)" + error, 400)
attempt("y ~ X + C(g)" + error, 400_000, g=np.arange(400_000) % 400)
x = rng.normal(size=60)
many = {f"w{k}": rng.normal(x, 3) for k in range(1800)}
attempt(f"y ~ X | {'+'.join(many)} ~ X + N(0, s)", 60, y=rng.normal(x), **many)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
def test_stated_limits_hold_under_a_cap_on_time_and_memory():
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-c", CAPPED]
    lines = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    words = [
        "Cannot evaluate",
        "Cannot evaluate",
        "limit is 40",
        "GB of memory",
        "True",
    ]
    assert [word in line for word, line in zip(words, lines.splitlines())] == [True] * 5


def test_only_long_fits_show_progress(data, capsys, monkeypatch, terminal):
    monkeypatch.setattr(resources, "QUIET_SECONDS", 600)
    fit(FORMULA, data)
    assert not capsys.readouterr().err
    monkeypatch.setattr(resources, "QUIET_SECONDS", 0)
    fit(FORMULA, data)
    assert "meerr: fitting" in capsys.readouterr().err


@pytest.mark.parametrize("call", [5, 60])
def test_ctrl_c_stops_a_fit_and_leaves_all_as_it_was(data, call):
    countdown = [-1]

    def mean(eta):
        countdown[0] -= 1
        if countdown[0] == 0:
            signal.default_int_handler(signal.SIGINT, None)
        return eta

    model = meerr.eiv("y ~ X" + ERROR, data, mean_function=mean)
    before, settings = model.fit().params, (threadpool_info(), np.geterr())
    countdown[0] = call
    with pytest.raises(KeyboardInterrupt):
        model.fit()
    assert (threadpool_info(), np.geterr()) == settings
    assert_close(model.fit().params, before, 0)


@pytest.mark.parametrize("method", ["semiparametric", "direct"])
def test_work_too_large_for_memory_is_refused(method, monkeypatch):
    model = meerr.eiv(FORMULA, simulated(10_000))
    monkeypatch.setattr(resources, "available_memory", lambda: 1e6)
    with refused("GB of memory", "fewer rows"):
        model.fit(method)


def test_sizes_are_refused_before_any_work(monkeypatch, tmp_path):
    wide = line(30_000).assign(
        id=lambda d: "p" + d.index.astype(str), k=lambda d: d.index % 100
    )
    with refused("30,000 levels"):
        meerr.eiv("y ~ X + id" + ERROR, wide)
    model = meerr.eiv("y ~ X + C(k)" + ERROR, wide)
    with refused("draws", "to 20,000"):
        model.fit("simex", draws=10**9)
    with zipfile.ZipFile(tmp_path / "fit", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr(
            "meerr.json", json.dumps({"format": 2, "index": [[]] * 4_000_000})
        )
    with refused("header is far larger"):
        meerr.load(tmp_path / "fit")
    monkeypatch.setattr(resources, "available_memory", lambda: 1e8)
    for method in (
        "regression_calibration",
        "naive",
        "moments",
        "simex",
        "semiparametric",
    ):
        with refused("GB of memory"):
            model.fit(method)
