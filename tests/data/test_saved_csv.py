"""A CSV as people save it gives the same fit, or a message that names the cause."""

import io

import pandas as pd
import pytest

import meerr
from tests.helpers import FORMULA, assert_close, fit, refused, simulated

TABLE = simulated()[["y", "W", "age", "gender"]]
TEXT = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)


def read(text):
    return pd.read_csv(io.BytesIO(text.encode()))


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + TEXT,
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\n\n"),
        TEXT.replace("\n", "\n,,,\n", 5),
        TEXT + "n/a,0.5,40,f\n1.0,n/a,40,m\n1.0,0.5,40,n/a\n",
        HEADER + "\n" + BODY.replace(",", ", "),
        HEADER + "\n" + BODY.replace(",m", ",M").replace(",f", ",F"),
    ],
    ids=["mark", "windows", "blank", "commas", "n/a", "padded levels", "upper levels"],
)
def test_same_fit(results, text):
    assert_close(fit(FORMULA, read(text)).params, results.params)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TABLE.to_csv(index=False, sep=";", decimal=","), "sep=';'"),
        (TABLE.to_csv(index=False, sep="\t"), r"sep='\t'"),
        (TABLE.to_csv(index=False, decimal=","), "decimal=','"),
        (HEADER.replace(",", " , ") + "\n" + BODY, "Did you mean ' W '"),
        (HEADER.upper() + "\n" + BODY, "Did you mean 'Y'"),
        ("Diet study,,,\n" + TEXT, "title line"),
        ("Diet study\n" + TEXT, "title line"),
        (TEXT + "1.0,0.5, n/a ,f\n", "' n/a '"),
        (TEXT + "1.0,0.5,40,m \n", "strip"),
    ],
    ids=[
        "semicolons",
        "tabs",
        "decimal",
        "padded",
        "upper",
        "title",
        "bare title",
        "n/a",
        "one padded level",
    ],
)
def test_message_names_the_cause(text, cause):
    with refused(cause):
        meerr.eiv(FORMULA, read(text))


def test_two_title_rows_are_counted():
    text = "Diet study,,,\nSecond wave,,,\n" + TEXT
    with refused("header=2"):
        meerr.eiv(FORMULA, read(text))
    assert meerr.eiv(FORMULA, pd.read_csv(io.StringIO(text), header=2)).nobs == 300
