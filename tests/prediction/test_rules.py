"""What a calibrated rule says of its own width, and of awkward rows."""

import numpy as np
import pytest
from scipy import stats

import meerr
from meerr.errors import collecting_warnings
from tests.derivatives import assorted
from tests.helpers import ERROR, assert_close, fit, refused

DATA = assorted(120)


@pytest.mark.parametrize("use_t", [True, False])
def test_limits_of_a_ranked_width(use_t):
    results = meerr.eiv("y ~ X" + ERROR, DATA).fit("naive", use_t=use_t)
    rule = results.calibrate(0.2)
    half = stats.t.ppf(0.95, 118 if use_t else np.inf) * rule.bse
    assert_close(rule.conf_int(0.1), [rule.zeta - half, rule.zeta + half])


def test_only_a_single_limit_may_lie_on_the_wrong_side_of_the_center():
    results = fit("y ~ X" + ERROR, DATA[:15], "naive")
    both, upper = results.calibrate(0.4), results.calibrate(0.4, side="upper")
    assert both.conf_int(1e-4)[0] == 0 > upper.conf_int(1e-4)[0]


def test_limits_of_an_efficient_width_are_about_the_root_with_satterthwaites_t():
    rule = fit("y ~ X" + ERROR, DATA, "semiparametric").calibrate(0.1)
    threshold = rule._rule.calibration.main.threshold
    squares = (threshold.influence.rows - threshold.influence.rows.mean()) ** 2
    df = 2 * squares.sum() ** 2 / (120 * squares.var())
    true = stats.t(df, rule.zeta - threshold.allowance, np.sqrt(squares.sum()) / 120)
    assert 4 < df < 118
    assert_close(rule.conf_int(0.1), true.interval(0.9))


@pytest.mark.parametrize(
    ("sds", "warns"),
    [
        ([0.3, 0.6], False),
        ([0.56, 0.6], True),
        ([0.54] * 29, False),
        ([0.54] * 30, True),
        ([0.52] * 30, False),
    ],
)
def test_noisier_rows_are_those_beyond_any_seen_or_many_that_are_a_third_worse(
    sds, warns
):
    data = DATA.assign(size=np.resize([0.2, 0.4, 0.55], 120))  # 0.41 in the mean square
    rule, said = fit("y ~ X | W ~ X + N(0, size)", data, "naive").calibrate(0.2), []
    with collecting_warnings(said):
        rule.predict_interval({"W": np.zeros(len(sds)), "size": sds})
    assert any("noisier" in str(each) for each in said) == warns


def test_sets_keep_a_blank_row_in_place_and_are_the_intervals():
    rule = fit("y ~ X" + ERROR, DATA, "moments").calibrate(0.2, side="upper")
    rows = {"W": [1.0, np.nan, -1.0]}
    assert_close(
        rule.predict_set(rows), rule.predict_interval(rows)[["lower", "upper"]]
    )
    assert rule.predict_set(rows).index.tolist() == [0, 1, 2]


@pytest.mark.parametrize("side", ["both", "upper", "lower"])
def test_prediction_that_overflows_is_refused(side):
    results = fit("y ~ U + x | V ~ U + N(0, 0.4)", DATA, "naive")
    rows = {"V": [0.0, 0.0], "x": [0, 1.7e308]}
    with collecting_warnings([]):
        assert np.isfinite(
            results.predict_interval(DATA[:1], side=side)["center"]
        ).all()
        with refused("overflows"):
            results.predict_interval(rows, side=side)
