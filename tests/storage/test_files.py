import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import meerr
from benchmarks.designs import DESIGNS
from meerr.storage import archive
from tests.helpers import (
    CORRECTIONS,
    ERROR,
    FORMULA,
    ROOT,
    assert_close,
    fit,
    line,
    refused,
)

FIXTURES = Path(__file__).parent / "format_1"


@pytest.fixture
def path(results, tmp_path):
    results.save(tmp_path / "fit.meerr")
    return tmp_path / "fit.meerr"


def replace_member(path, name, change, *, sealed):
    """Edit a file, and if ``sealed`` give it the checksum that a forger would."""
    with zipfile.ZipFile(path) as zipped:
        members = {name: zipped.read(name) for name in zipped.namelist()}
    members[name] = change(members[name])
    if sealed:
        members["sha256"] = archive._digest(members)
    with zipfile.ZipFile(path, "w") as zipped:
        for name, content in members.items():
            zipped.writestr(name, content)


def edit_header(path, **changes):
    def change(header):
        return json.dumps(json.loads(header) | changes).encode()

    replace_member(path, "meerr.json", change, sealed=True)


def assert_copies_agree(results, path, new, functions=None):
    results.save(path)
    copies = [meerr.load(path, functions), pickle.loads(pickle.dumps(results))]
    for copy in copies:
        assert str(copy.summary()) == str(results.summary())
        pd.testing.assert_series_equal(copy.resid, results.resid, check_freq=False)
        assert_close(
            copy.predict_interval(new, 0.2), results.predict_interval(new, 0.2), 1e-9
        )


def test_fresh_process_predicts_and_recalibrates_identically(results, path):
    script = (
        "import sys, meerr; r = meerr.load(sys.argv[1]); "
        "print([r.predict_interval(None, 0.2, calibration=c, shape='adaptive')"
        ".to_numpy().tolist() for c in ('efficient', 'empirical', 'conformal')])"
    )
    output = subprocess.check_output([sys.executable, "-c", script, path], cwd=ROOT)
    for calibration, loaded in zip(
        ("efficient", "empirical", "conformal"), json.loads(output)
    ):
        own = results.predict_interval(
            None, 0.2, calibration=calibration, shape="adaptive"
        )
        assert_close(loaded, own, 1e-10)


@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_survives(name, tmp_path):
    scenario = DESIGNS[name][0]
    data = scenario.draw(200)
    assert_copies_agree(scenario.model(data).fit(), tmp_path / "fit", data[:5])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("naive", {}),
        ("direct", {}),
        ("semiparametric", {"working_model": ["uniform", stats.norm(0, 1)]}),
        ("semiparametric", {"mean_function": np.exp}),
        ("semiparametric", {"family": "t", "known": {"df": 8}}),
        ("semiparametric", {"family": sm.families.Gaussian(sm.families.links.Log())}),
    ],
)
def test_every_method_and_option_survives(data, tmp_path, method, options):
    data.index = pd.date_range("2020-01-01", periods=len(data), name="day").to_numpy()
    data.loc[data.index[3], "age"] = np.nan
    assert_copies_agree(
        fit(FORMULA, data, method, **options), tmp_path / "fit", data[:5]
    )


def test_rule_pickles(results):
    rule = results.calibrate(0.1, shape="adaptive", error_sd=0.2)
    assert_close(
        pickle.loads(pickle.dumps(rule)).predict_interval(), rule.predict_interval()
    )


@pytest.mark.parametrize("name", ["semiparametric", "binomial", "naive", "direct"])
def test_format_1_still_opens(name):
    expected = json.loads((FIXTURES / "expected.json").read_text())[name]
    results = meerr.load(FIXTURES / f"{name}.meerr")
    assert results.params.to_dict() == expected["params"]
    assert results.bse.to_dict() == pytest.approx(expected["bse"])
    assert_close(results.predict_interval(alpha=0.1)[:3], expected["intervals"], 1e-4)


def test_own_function_must_be_passed_again(data, tmp_path):
    def bend(value):
        return np.sqrt(value)

    results, path = meerr.eiv("y ~ X + bend(age)" + ERROR, data).fit(), tmp_path / "fit"
    results.save(path)
    with refused("functions={'bend'"):
        meerr.load(path)
    with refused("very functions"):
        meerr.load(path, {"bend": np.log})
    assert_close(meerr.load(path, {"bend": bend}).predict(data), results.predict(data))


@pytest.mark.parametrize(
    "term",
    [
        "open({!r}, 'w')",
        "np.save({!r}, age)",
        "age.to_csv({!r})",
        "I([open({!r}, 'w') for k in age])",
    ],
)
def test_loading_runs_no_code(path, tmp_path, term):
    edit_header(path, formula=f"y ~ X + {term.format(str(tmp_path / 'mark'))}{ERROR}")
    with refused("functions="):
        meerr.load(path)
    assert list(tmp_path.iterdir()) == [path]


def test_formula_that_could_not_be_loaded_is_not_saved(data, tmp_path):
    results = fit("y ~ X + I(gender.str.upper())" + ERROR, data)
    with refused("may not contain", "into a column"):
        results.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[: len(b) // 2],
        lambda b: b[:2000] + bytes(50) + b[2050:],
        lambda b: b"y,W\n1,2\n",
    ],
    ids=["empty", "cut", "overwritten", "other"],
)
def test_damaged_file(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with refused("damaged"):
        meerr.load(path)


def test_newer_format(path):
    edit_header(path, format=9, written_by="9.0")
    with refused("format 9", "9.0", "Upgrade"):
        meerr.load(path)


@pytest.mark.parametrize("sealed", [False, True])
def test_replaced_estimates_are_damage(path, sealed):
    def doubled(member):
        buffer = io.BytesIO()
        np.save(buffer, 2 * np.load(io.BytesIO(member)))
        return buffer.getvalue()

    replace_member(path, "params.npy", doubled, sealed=sealed)
    with refused("damaged"):
        meerr.load(path)


def test_array_that_declares_too_much_is_damage(path):
    buffer = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(buffer, header)
    replace_member(path, "params.npy", lambda _: buffer.getvalue(), sealed=True)
    with refused("damaged"):
        meerr.load(path)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs scipy 1.15")
def test_working_models_can_be_passed_again(data, tmp_path):
    models = [stats.Normal(), stats.Normal(sigma=2)]
    results = fit("y ~ X" + ERROR, data, working_model=models)
    results.save(tmp_path / "fit")
    loaded = meerr.load(tmp_path / "fit", {"working_model": models})
    assert_close(loaded.predict_interval(), results.predict_interval())


INDEXES = {
    "range": lambda n: pd.RangeIndex(5, 5 + 2 * n, 2),
    "repeated text": lambda n: pd.Index([f"é{k % 7}" for k in range(n)], name="id"),
    "dateutil": lambda n: pd.date_range(
        "2020-03-01", periods=n, tz="dateutil/Europe/Paris"
    ),
    "offset": lambda n: pd.date_range("2020-03-01", periods=n, tz="+05:30"),
    "floats": lambda n: pd.Index([np.nan, *np.arange(1, n) / 3]),
    "levels": lambda n: pd.MultiIndex.from_arrays(
        [np.arange(n) // 9, np.arange(n) % 9]
    ),
}
TERMS = [
    "ns(a, 2)",
    "g",
    "C(g, contr.sum):b",
    "I((b > 0) + (c > 0))",
    "scale(c)",
    "X:a",
]


@given(
    terms=st.lists(st.sampled_from(TERMS), max_size=3, unique=True),
    index=st.sampled_from(sorted(INDEXES)),
    number=st.sampled_from(["float32", "Float64", "double[pyarrow]"]),
    text=st.sampled_from([object, "category", "string"]),
    method=st.sampled_from([*CORRECTIONS, "naive"]),
)
def test_whatever_is_saved_comes_back(
    tmp_path_factory, terms, index, number, text, method
):
    data = line(80).astype({"a": number, "W": number, "g": text})
    data = data.set_axis(INDEXES[index](80))
    model = meerr.eiv(" + ".join(["y ~ X", *terms]) + ERROR, data)
    results, path = model.fit(method, draws=4), tmp_path_factory.mktemp("fit") / "fit"
    assert_copies_agree(results, path, data[:5])
    pd.testing.assert_frame_equal(meerr.load(path).cov_params(), results.cov_params())


def test_failed_write_keeps_the_old_file(results, path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        results.model.fit("naive").save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_file_holds_only_the_columns_used(path):
    with zipfile.ZipFile(path) as zipped:
        columns = json.loads(zipped.read("meerr.json"))["columns"]
    assert {column["name"] for column in columns} == {"y", "W", "age", "gender"}
