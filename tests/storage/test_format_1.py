"""Files of format 1 open, and give what they gave when they were written."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import meerr
from meerr._subsample import subsample
from meerr.encoding.reuse import Blueprint
from meerr.errors import collecting_warnings
from meerr.model import design_of
from tests.helpers import assert_close

FIXTURES = Path(__file__).parent / "format_1"
RECORDED = json.loads((FIXTURES / "recorded.json").read_text())


@pytest.mark.parametrize("name", RECORDED)
def test_file_gives_its_recorded_figures(name):
    recorded, results = RECORDED[name], meerr.load(FIXTURES / f"{name}.meerr")
    assert results.params.to_dict() == recorded["params"]
    assert_close(results.bse, list(recorded["bse"].values()), 1e-12)
    assert_close(results.pvalues, list(recorded["pvalues"].values()), 1e-12)
    new = pd.DataFrame(recorded["new"])
    for saved in recorded["rules"]:
        rule = results.calibrate(0.1, **saved["options"])
        assert rule.zeta == pytest.approx(saved["zeta"], abs=1e-3 * rule.zeta)
        assert_close(rule.variance, saved["variance"], 5e-3)
        assert_close(rule.check_pvalue, saved["check_pvalue"], 5e-3)
        assert_close(rule.predict_interval(new), saved["intervals"], 1e-3)


# Numerical derivatives of the two means magnify rounding. With replicates, rounding
# decides which of many equally good rows become anchors.
ROUGHER = {"written_mean": 1e-4, "mean_function": 1e-4, "replicates": 0.02}
ROUGHER["poisson"] = 1e-5  # scipy's releases differ in the last digits of its functions


@pytest.mark.parametrize("name", RECORDED)
def test_fitting_the_files_rows_again_gives_its_figures(name):
    saved = meerr.load(FIXTURES / f"{name}.meerr")
    blueprint = Blueprint.of(design_of(saved.model))
    design = replace(
        blueprint, origin=replace(blueprint.origin, coordinates=None)
    ).build()
    with collecting_warnings([]):
        again = meerr.MeasurementErrorModel(design).fit(saved.method, cov_type="HC1")
    tolerance = ROUGHER.get(name, 1e-6)
    assert_close((again.params - saved.params) / saved.bse, 0 * saved.bse, tolerance)
    assert_close(again.bse / saved.bse, saved.bse / saved.bse, tolerance)
    for recorded in RECORDED[name]["rules"]:
        rule = again.calibrate(0.1, **recorded["options"])
        assert rule.zeta == pytest.approx(recorded["zeta"], rel=tolerance)


def test_subsample_is_what_format_1_was_written_with():
    # These are from numpy 2.4's default_rng(0).choice, on each of its two paths.
    assert subsample(300, 5).tolist() == [80, 92, 152, 189, 251]
    assert subsample(12_000, 10_000).sum() == 60_073_254


def test_diet_example_keeps_its_figures():
    formula = "log(hdl) ~ poly(sugar, 2) + female + log(age)"
    formula += " | log(sugar1) + log(sugar2) ~ sugar + N(0, σ_U)"
    with collecting_warnings([]):
        results = meerr.eiv(formula, meerr.datasets.load("nhanes_diet")).fit(
            "semiparametric", cov_type="HC1", use_t=False
        )
    rule = results.calibrate()
    np.testing.assert_allclose(results.params[:3], [3.703, -1.375, -0.9046], 5e-4)
    np.testing.assert_allclose(results.bse[:3], [0.04475, 0.4977, 0.8495], 5e-4)
    np.testing.assert_allclose(
        [rule.variance, *rule.conf_int()], [0.2006, 0.5009, 0.53], 5e-4
    )


def test_saving_again_keeps_the_figures(tmp_path):
    old = meerr.load(FIXTURES / "expressions.meerr")
    old.save(tmp_path / "fit")
    assert str(meerr.load(tmp_path / "fit").summary()) == str(old.summary())
