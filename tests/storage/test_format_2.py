"""Files of format 2 open, and give what they gave when they were written."""

import json
from pathlib import Path

import pytest

import meerr
from meerr.errors import collecting_warnings
from tests.helpers import assert_close

FIXTURES = Path(__file__).parent / "format_2"
RECORDED = json.loads((FIXTURES / "recorded.json").read_text())


@pytest.mark.parametrize("name", RECORDED)
def test_file_gives_its_recorded_figures(name):
    recorded, results = RECORDED[name], meerr.load(FIXTURES / f"{name}.meerr")
    assert results.params.to_dict() == recorded["params"]
    assert_close(results.conf_int(), recorded["limits"], 1e-10)
    assert_close(results.predict()[:3], recorded["means"], 1e-5)
    if "intervals" in recorded:
        with collecting_warnings([]):
            assert_close(results.predict_interval()[:3], recorded["intervals"], 1e-3)
