"""Fixed effects of many small groups, which absorb a share of the error."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_close, fit, quietly, rng

FORMULA = "y ~ X + C(id) | w ~ X + N(0, 0.4)"


def panel(groups, size, seed=0):
    draw = rng(seed)
    unit = np.repeat(np.arange(groups), size)
    level = draw.normal(size=groups)[unit]
    x = level + draw.normal(size=len(unit))
    w, y = draw.normal(x, 0.4), draw.normal(level + x, 0.5)
    return pd.DataFrame({"id": unit, "w": w, "y": y})


def within_estimate(data):
    within = data["w"] - data.groupby("id")["w"].transform("mean")
    freedom = len(data) - data["id"].nunique()
    return within @ data["y"] / (within @ within - freedom * 0.4**2)


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("method", ["moments", None])
def test_slope_is_the_corrected_within_estimate(size, method):
    data = panel(60, size)
    results = quietly(FORMULA, data, method, cluster="id")
    assert results.method == "moments"
    assert_close(results.params["X"], within_estimate(data), 1e-6)


def test_standard_error_is_the_jackknife_of_the_groups():
    data = panel(100, 2)
    without = [within_estimate(data[data["id"] != unit]) for unit in range(100)]
    results = quietly(FORMULA, data, "moments", cluster="id")
    assert results.bse["X"] == pytest.approx(np.sqrt(99) * np.std(without), rel=0.1)


def test_efficient_score_warns_of_the_bias():
    with pytest.warns(UserWarning) as said:
        fit(FORMULA, panel(20, 3), "semiparametric")
    assert any("absorb part of the scatter" in str(one.message) for one in said)


@pytest.mark.parametrize("options", [{}, {"cluster": "id"}])
def test_sigma_of_pairs_has_the_error_of_half_as_many_rows(options):
    results = fit("y ~ X + C(id) | w ~ X + N(0, 0.01)", panel(400, 2), **options)
    # Each pair leaves one normal residual, so the sd's error is sigma / sqrt(2 * 400).
    expected = results.params["sigma"] / np.sqrt(800)
    assert results.bse["sigma"] == pytest.approx(expected, rel=0.15)
