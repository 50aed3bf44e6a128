"""Files of format 1 open, and give what they gave when they were written."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import meerr
from tests.helpers import assert_close

FIXTURES = Path(__file__).parent / "format_1"
RECORDED = json.loads((FIXTURES / "recorded.json").read_text())


@pytest.mark.parametrize("name", RECORDED)
def test_file_gives_its_recorded_figures(name):
    recorded, results = RECORDED[name], meerr.load(FIXTURES / f"{name}.meerr")
    assert results.params.to_dict() == recorded["params"]
    assert_close(results.bse, list(recorded["bse"].values()), 1e-12)
    assert_close(results.pvalues, list(recorded["pvalues"].values()), 1e-12)
    new = pd.DataFrame(recorded["new"]).fillna(np.nan).infer_objects()
    for saved in recorded["rules"]:
        rule = results.calibrate(0.1, **saved["options"])
        assert rule.zeta == pytest.approx(saved["zeta"], abs=1e-3 * rule.zeta)
        assert_close(rule.variance, saved["variance"], 5e-3)
        assert_close(rule.check_pvalue, saved["check_pvalue"], 5e-3)
        assert_close(rule.predict_interval(new), saved["intervals"], 1e-3)
