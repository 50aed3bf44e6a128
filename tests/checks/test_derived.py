"""Columns and options that were worked out from a reading."""

import pytest

from meerr.errors import collecting_warnings
from tests.helpers import (
    ERROR,
    fit,
    line,
    refused,
    warned,
)


@pytest.mark.parametrize(
    "chosen",
    [
        lambda d, w: (d[w[0]] + d[w[1]]) / 2 > 0,
        lambda d, w: (d[w[0]] > -1) & (d["a"] > 0),
    ],
)
def test_a_subset_that_a_reading_shares_in_is_named(chosen):
    data, formula = line(5000), "y ~ X | W + W2 ~ X + N(0, s)"
    with collecting_warnings(said := []):  # a choice by the first also shifts it
        fit(formula, data, "regression_calibration", subset=chosen(data, ["W", "W2"]))
    assert "subset= is a function of" in said[0]
    fit(formula, data, "regression_calibration", subset=chosen(data, "xx"))


def test_a_category_that_was_cut_from_the_reading_is_named():
    data = line(3000)
    with warned("Column 'high' is a function of 'W'"):
        fit("y ~ X + high" + ERROR, data.assign(high=data["W"] > 1), "moments")
    fit("y ~ X + high" + ERROR, data.assign(high=data["x"] > 1), "moments")


def test_an_offset_that_is_the_reading_is_refused_as_such():
    with refused("repeats the reading W"):
        fit("y ~ X" + ERROR, line(), offset="W")


def test_weights_that_follow_the_reading_are_named():
    data = line(1000)
    with warned("weights= is a function of 'W'"):
        fit("y ~ X" + ERROR, data, "moments", weights=1 + data["W"] ** 2)
    fit("y ~ X" + ERROR, data, "moments", weights=1 + data["x"] ** 2)
