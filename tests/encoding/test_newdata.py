"""What predictions make of awkward rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import ERROR, assert_close, fit, refused, simulated, warned

NEW = simulated(60, seed=1).drop(columns=["y", "x"])


def test_missing_values_give_nan_in_place(results):
    new = NEW[:5].set_axis(list("aabbc")).copy()
    new.iloc[1, new.columns.get_loc("W")] = np.nan
    new.iloc[3, new.columns.get_loc("gender")] = None
    intervals = results.predict_interval(new)
    assert list(intervals.columns) == ["center", "lower", "upper"]
    assert_close(intervals.iloc[::2], results.predict_interval(NEW[:5:2]))
    for predict in (
        results.predict_interval,
        results.predict_latent,
        results.predict_set,
    ):
        out = predict(new)
        assert list(out.index) == list("aabbc")
        assert list(out.isna().all(axis=1)) == [False, True, False, True, False]


def test_no_rows_and_no_complete_rows(results):
    assert results.predict_interval(NEW[:0]).shape == (0, 3)
    assert list(results.predict(NEW[:2].assign(W=None)).isna()) == [True, True]


def test_infinite_values_are_named(results):
    with refused("log(age)", "row 1"):
        results.predict(NEW[:3].assign(age=[30, 0, 40]))
    with refused("'W'", "row 2"):
        results.predict(NEW[:3].assign(W=[0, 0, np.inf]))


def test_unseen_category_is_named(results):
    with refused("'gender'", "'x'", "'f', 'm'"):
        results.predict(NEW.assign(gender="x"))


@pytest.mark.parametrize("dtype", [int, float, str, "category"])
def test_categorical_is_predicted_from_plain_values(data, dtype):
    data["k"] = pd.Categorical(data["k"], [3, 1, 2])
    results, rows = fit("y ~ X + k" + ERROR, data, "naive"), data["k"] != 3
    new = data[rows].astype({"k": int}).astype({"k": dtype})
    assert_close(results.predict(new), results.fittedvalues[rows])


def test_one_row_as_a_dict_or_a_series(results):
    expected = results.predict_interval(NEW[7:8])
    pd.testing.assert_frame_equal(results.predict_interval(NEW.loc[7]), expected)
    assert_close(results.predict_interval(NEW.loc[7].to_dict()), expected)


@pytest.mark.parametrize("shape", ["constant", "adaptive", "shortest", "set"])
@given(rows=st.lists(st.integers(0, len(NEW) - 1), min_size=1, max_size=8, unique=True))
def test_a_row_gets_the_same_result_in_any_batch(results, shape, rows):
    rule = results.calibrate(0.1, shape=shape)
    assert_close(rule.predict_set(NEW.loc[rows]), rule.predict_set(NEW).loc[rows], 1e-6)


@pytest.mark.parametrize("shape", ["constant", "adaptive", "shortest"])
@pytest.mark.parametrize("w", [-40.0, 12.0, 1e3])
def test_far_measurement_is_followed_with_a_warning(results, shape, w):
    new = NEW[:1].assign(W=w)
    with warned("extrapolation"):
        center = results.predict_interval(new, shape=shape)["center"]
        latent, curve = results.predict_latent(new), results.predict(new, error_sd=0)
    assert latent["mean"].item() == pytest.approx(w, abs=0.1)
    assert center.item() == pytest.approx(curve.item(), rel=0.02)


def test_absent_column_is_named(results):
    with refused("'age'", "Did you mean 'Age'"):
        results.predict(NEW.rename(columns={"age": "Age"}))
