"""Kernel regression of the outcome on the readings."""

import numpy as np
import pytest
from scipy import stats

import meerr
from meerr import _subsample
from tests.helpers import (
    ERROR,
    assert_close,
    coverage,
    fit,
    line,
    simulated,
)


def test_chosen_bandwidths_do_not_cost_coverage():
    rows, new = (simulated(*each) for each in ((2400, 0), (2000, 1)))
    new, covered = new[new["W"].abs() < 3], []
    for start in range(0, 2400, 60):
        results = fit("y ~ X + age + k" + ERROR, rows[start : start + 60], "direct")
        covered.append(coverage(results.predict_interval(new, 0.2), new["y"]))
    assert -2 * stats.sem(covered) < np.mean(covered) - 0.8 < 0.04


@pytest.mark.parametrize("n", [400, 4000])
def test_direct_finds_a_curve_that_the_formula_lacks(results, n):
    direct, new = (
        fit("y ~ X + gender + age" + ERROR, simulated(n), "direct"),
        simulated(3000, 1),
    )
    errors = [np.std(new["y"] - each.predict(new)) for each in (direct, results)]
    assert errors[0] < 1.06 * errors[1]
    assert direct.params.empty
    for calibration in ("efficient", "empirical", "conformal"):
        intervals = direct.predict_interval(new, 0.1, calibration=calibration)
        assert coverage(intervals, new["y"]) == pytest.approx(
            0.9, abs=0.02 + 1 / n**0.5
        )


def test_direct_fit_in_single_precision(monkeypatch):
    model = meerr.eiv("y ~ X + a" + ERROR, line(3000))
    full = model.fit("direct").calibrate()
    monkeypatch.setattr(_subsample, "MANY_ROWS", 0)
    quick = model.fit("direct").calibrate()
    assert_close(quick.predict_interval(), full.predict_interval(), 1e-5)
    assert quick.bse == pytest.approx(full.bse, rel=0.02)
