"""Readings that cannot be replicates."""

from tests.helpers import (
    fit,
    line,
    refused,
    warned,
)

FORMULA = "y ~ X | W + W2 ~ X + N(0, s)"


def test_a_copy_of_a_reading_is_named():
    with warned("W2 is a copy of W"):
        fit(FORMULA, line().assign(W2=lambda d: d["W"]), "moments")


def test_one_of_two_items_in_reverse_is_named_in_the_refusal():
    with refused("'W2' goes down as the rest go up"):
        fit(FORMULA, line().assign(W2=lambda d: -d["W2"]))
