"""What a fit makes of awkward tables."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import meerr
from tests.helpers import (
    ERROR,
    FORMULA,
    assert_close,
    fit,
    line,
    refused,
    warned,
)


def test_missing_rows_are_dropped_once_and_counted(data):
    formula = "y ~ X + center(age) + gender" + ERROR
    data.loc[3, "age"] = data.loc[5, "W"] = data.loc[8, "y"] = np.nan
    data.loc[13, "gender"], data.loc[21, "W2"] = None, np.nan
    expected = fit(formula, data.drop([3, 5, 8, 13]))
    results = fit(formula, data.set_axis(data.index // 10))
    assert_close(results.params, expected.params)
    assert results.nobs == 296
    assert results.summary().tables[0].loc["Rows dropped"].item() == "4"
    with refused("'age'", "rows 3, 5, 8, 13", "missing='drop'"):
        meerr.eiv(formula, data, missing="raise")


@pytest.mark.parametrize(
    ("column", "value"), [("W", np.inf), ("y", -np.inf), ("age", 0.0)]
)
def test_infinite_values_are_named_with_their_rows(data, column, value):
    data.loc[[7, 9], column] = value
    with refused(repr(column), "rows 7, 9"):
        meerr.eiv(FORMULA, data)


def test_unused_levels_are_dropped(data, results):
    data["gender"] = pd.Categorical(data["gender"], ["other", "f", "m"])
    pd.testing.assert_series_equal(fit(FORMULA, data).params, results.params)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.astype({"gender": "string"}),
        lambda d: d.astype({"gender": "category"}),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        pl.from_pandas,
        lambda d: d.to_dict("list"),
    ],
    ids=["string", "category", "nullable", "arrow", "object", "polars", "dict"],
)
def test_other_types_give_the_same_result(data, results, convert):
    other = fit(FORMULA, convert(data))
    pd.testing.assert_series_equal(other.params, results.params)
    assert_close(other.predict(convert(data)), results.predict(data))


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_booleans_count_as_zero_and_one(data, results, dtype):
    data["gender"] = (data["gender"] == "m").astype(dtype)
    assert_close(fit(FORMULA, data).params, results.params)


@pytest.mark.parametrize("text", ["1,5", "<0.1", "n/a"])
@pytest.mark.parametrize("column", ["age", "k", "W", "y"])
def test_numbers_held_as_text_are_refused(data, column, text):
    data[column] = data[column].astype(str)
    data.loc[4, column] = text
    with refused(repr(column), repr(text)):
        meerr.eiv("y ~ X + age + k" + ERROR, data)


def test_the_callers_frame_is_neither_changed_nor_followed(data, results):
    original = data.copy(deep=True)
    model = meerr.eiv(FORMULA, data)
    model.fit().predict_interval(
        data, center=lambda rows: rows.pop("W"), calibration="empirical"
    )
    pd.testing.assert_frame_equal(data, original)
    data.loc[:, "y"] = 0.0
    assert_close(model.fit().params, results.params)


def test_levels_typed_in_two_ways(data):
    data.loc[:9, "gender"] = "M"
    with warned("differ only in case"):
        meerr.eiv(FORMULA, data)
    data.loc[:9, "gender"] = "m "
    with refused("'m '", "strip"):
        meerr.eiv(FORMULA, data)


def test_levels_that_only_look_alike(data):
    composed, decomposed = "f\u00e9m", "fe\u0301m"
    data["gender"] = data["gender"].replace({"f": composed})
    results, typed = fit(FORMULA, data, "naive"), data.replace({composed: decomposed})
    assert_close(results.predict(typed), results.fittedvalues)
    with refused("normalize"):
        meerr.eiv(FORMULA, pd.concat([data, typed]))
    with warned("'m.'"):
        meerr.eiv(FORMULA, pd.concat([data, data.replace({"m": "m."})]))


def test_negatives_in_brackets_are_not_categories(data):
    data["x"] = [f"({-x:.2f})" if x < 0 else f"{x:.2f}" for x in data["x"]]
    with refused("'x'", "numbers are expected"):
        meerr.eiv("y ~ X + x" + ERROR, data)


def test_value_label_on_a_number_is_refused():
    ages = pd.DataFrame({"age": 20 + np.arange(400) % 61})
    file = io.BytesIO()
    ages.to_stata(file, value_labels={"age": {80: "80 and over"}}, write_index=False)
    data = line().assign(age=pd.read_stata(io.BytesIO(file.getvalue()))["age"])
    with refused("'80 and over'", "convert_categoricals=False"):
        meerr.eiv("y ~ X + age" + ERROR, data)
