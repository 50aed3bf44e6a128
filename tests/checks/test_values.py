"""Cells that are likelier to be slips or codes than data."""

import pytest

from meerr.errors import collecting_warnings
from tests.helpers import (
    ERROR,
    fit,
    line,
    warned,
)


@pytest.mark.parametrize(
    ("column", "code"), [("W", 9999), ("y", -99), ("a", 777), ("W", 61.5)]
)
def test_codes_for_missing_values_are_named(column, code):
    data, messages = line(1500), []
    data.loc[[3, 30, 300], column] = code
    with collecting_warnings(messages):
        fit("y ~ X + a" + ERROR, data, "naive")
    assert any(f"{column!r} is '{code}' in rows 3, 30, 300" in m for m in messages)


@pytest.mark.parametrize("rows", [[7], [7, 70, 170]])
def test_gross_replicates_are_named(rows):
    data, messages = line(), []
    data.loc[rows, "W2"] += 11
    with collecting_warnings(messages):
        fit("y ~ X | W + W2 ~ X + N(0, s)", data, "regression_calibration")
    assert any(
        "grossly in row" in m and ", ".join(map(str, rows)) in m for m in messages
    )


def test_stray_spelling_of_a_level_is_named():
    data = line()
    data.loc[9, "g"] = "**p**"
    with warned(r"'\*\*p\*\*' only in row 9.*If it means 'p'"):
        fit("y ~ X + g" + ERROR, data, "naive")
