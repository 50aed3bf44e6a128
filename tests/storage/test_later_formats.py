"""Files of formats 2 to 4 open, and give what they gave when they were written."""

import json
from pathlib import Path

import numpy as np
import pytest

import meerr
from meerr.errors import collecting_warnings
from tests.helpers import assert_close

FIXTURES = Path(__file__).parent
RECORDED = {
    f"{file.parent.name}/{name}": figures
    for file in sorted(FIXTURES.glob("format_[234]/recorded*.json"))
    for name, figures in json.loads(file.read_text()).items()
}


@pytest.mark.parametrize("name", RECORDED)
def test_file_gives_its_recorded_figures(name, tmp_path):
    recorded, results = RECORDED[name], meerr.load(FIXTURES / f"{name}.meerr")
    assert results.params.to_dict() == recorded["params"]
    assert_close(results.conf_int(), np.reshape(recorded["limits"], (-1, 2)), 1e-10)
    assert_close(results.predict()[:3], recorded["means"], 1e-5)
    if "intervals" in recorded:
        with collecting_warnings([]):
            assert_close(results.predict_interval()[:3], recorded["intervals"], 1e-3)
    if "quantiles" in recorded:
        found = results.predict_interval(shape="quantile")
        assert_close(found[:3], recorded["quantiles"], 1e-3)
    if "errors" in recorded:
        assert_close(results.get_prediction().se_mean[:3], recorded["errors"], 1e-4)
        assert (results.df_resid, results.converged) == (recorded["df"], True)
    results.save(tmp_path / "again")
    assert_close(meerr.load(tmp_path / "again").predict(), results.predict())
