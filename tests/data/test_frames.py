"""What a column carries is honoured or refused, at fit and at predict."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from astropy import units
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked

import meerr
from tests.helpers import (
    ERROR,
    assert_close,
    fit,
    line,
    refused,
    warned,
)

DATA = line(120).assign(s=0.4)[["y", "W", "s", "a", "g"]]
FORMULA = "y ~ X + a + g | W ~ X + N(0, s)"
COLUMNS = {name: np.array(column.tolist()) for name, column in DATA.items()}
HIDDEN = np.arange(120) % 10 == 0


def moments(data):
    return fit(FORMULA, data, "moments")


@pytest.mark.parametrize("name", ["y", "W", "s", "a"])
@pytest.mark.parametrize(
    "mask",
    [
        lambda values: np.ma.array(values, mask=HIDDEN),
        lambda values: MaskedColumn(values, mask=HIDDEN),
        lambda values: Masked(values * units.m, mask=HIDDEN),
        lambda values: pa.array(values, mask=HIDDEN),
    ],
    ids=["numpy", "column", "quantity", "arrow"],
)
def test_masked_cells_are_missing(name, mask):
    data = COLUMNS | {name: mask(np.where(HIDDEN, 99, COLUMNS[name]))}
    results = moments(data)
    assert_close(results.params, moments(DATA[~HIDDEN]).params)
    assert (results.predict(data).isna() == (HIDDEN & (name != "y"))).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.genfromtxt(
            io.StringIO(DATA.to_csv(index=False)),
            delimiter=",",
            names=True,
            usemask=True,
            dtype=None,
            encoding="utf-8",
        ),
        lambda: Table(
            COLUMNS | {"g": COLUMNS["g"].astype("S4"), "y": COLUMNS["y"].astype(">f8")}
        ),
        lambda: pl.DataFrame(COLUMNS).with_columns(unused=pl.lit(1, pl.Int128)),
        lambda: pa.table(COLUMNS | {"g": pa.array(COLUMNS["g"]).dictionary_encode()}),
        lambda: COLUMNS | {"unused": np.zeros((120, 3))},
    ],
    ids=["genfromtxt", "fits", "polars", "arrow", "unused"],
)
def test_container_gives_the_same_fit(make):
    results, expected = moments(make()), moments(DATA)
    assert results.params.to_dict() == pytest.approx(expected.params.to_dict())
    assert_close(results.predict(make()), expected.predict(DATA))


def test_units_must_agree_at_fit_and_are_converted_at_predict():
    metres = QTable(COLUMNS | {name: COLUMNS[name] * units.m for name in ("W", "s")})
    mixed = metres.copy()
    mixed["s"] = mixed["s"].to("km")
    with refused("km", ".to("):
        meerr.eiv(FORMULA, mixed)
    assert_close(moments(metres).predict(mixed), moments(DATA).predict(DATA))


def test_one_column_is_a_value_for_each_row():
    results = fit("y ~ X" + ERROR, DATA)
    assert_close(results.predict(DATA["W"]), results.predict(DATA))


def test_zero_from_a_transport_file_is_zero():
    data = line().assign(w=lambda d: np.exp(d["W"]))
    data.loc[:4, "w"] = 5.397605346934028e-79
    with warned("SAS transport"), refused("log(w)", "rows 0, 1, 2, 3, 4"):
        meerr.eiv("y ~ X | log(w) ~ X + N(0, 0.4)", data)


def test_text_may_be_arrows_string_view():
    data = line()
    table = pa.table(
        {**data[["y", "W"]], "g": pa.array(data["g"].tolist(), pa.string_view())}
    )
    expected = fit("y ~ X + g" + ERROR, data, "naive").params
    for rows in table, table.to_pandas(types_mapper=pd.ArrowDtype):
        assert fit("y ~ X + g" + ERROR, rows, "naive").params.equals(expected)


def test_an_sd_in_another_kind_of_unit_is_refused():
    table = QTable(
        COLUMNS | {"W": COLUMNS["W"] * units.m, "s": COLUMNS["s"] * units.kg}
    )
    with refused("unit m", "'s' has kg"):
        meerr.eiv(FORMULA, table)
