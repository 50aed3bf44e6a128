"""The spellings of fixed effects and of a random intercept."""

import pytest

from meerr.formula.specification import parse
from tests.helpers import ERROR, refused

COLUMNS = ["y", "W", "z", "a", "b", "my id"]


def parsed(formula, **options):
    return parse(formula, COLUMNS, [], **options)


@pytest.mark.parametrize(
    ("part", "labels"),
    [
        ("a + b", ["a", "b"]),
        ("a^b + a", ["a^b", "a"]),
        ("C(a):factor(b) + b^a", ["a:b"]),
        ("`my id`", ["my id"]),
    ],
)
def test_a_part_without_a_tilde_lists_fixed_effects(part, labels):
    for formula in f"y ~ X | {part}{ERROR}", f"y ~ X{ERROR} | {part}":
        assert [each.label for each in parsed(formula).effects] == labels


@pytest.mark.parametrize("mean", ["X + z + (1 | a)", "(1|a) + X + z", "X + (1|a) + z"])
def test_a_random_intercept_may_stand_anywhere_among_the_terms(mean):
    spec = parsed(f"y ~ {mean}{ERROR}")
    assert spec.intercept.columns == ["a"]
    assert spec.mean == parsed(f"y ~ X + z{ERROR}").mean


@pytest.mark.parametrize("formula", ["y ~ X + . | a^b", "y ~ X + . + (1 | a:b)"])
def test_a_dot_leaves_out_the_groups(formula):
    labels = [factor.label for factor in parsed(formula + ERROR).mean.factors]
    assert labels == ["X", "z", "my id"]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ X + (z | a)", "Random slopes are not supported. Write (1 | a)"),
        ("y ~ X + (1 + X || a)", "Write (1 | a)"),
        ("y ~ X + (1 | a) + (1 | b)", "One random intercept"),
        ("y ~ X + (1 | a/b)", "One random intercept"),
        ("y ~ X * (1 | a)", "added to the terms"),
        ("y ~ X - (1 | a)", "added to the terms"),
        ("y ~ X + (1 | )", "needs a column's name"),
        ("y ~ X + (1 | a) | b", "do not go with a random intercept"),
        ("y ~ X | a | b", "share one part"),
        ("y ~ X | a[z]", "X:C(g)"),
        ("y ~ X | a * b", "firm^year"),
        ("y ~ X | a + ", "needs a column's name"),
        ("y ~ X | X", "cannot stand here"),
        ("y ~ X | y", "y is the outcome"),
        ("y ~ X | W", "W is a reading"),
    ],
)
def test_what_is_out_of_scope_is_named(formula, words):
    with refused(words):
        parsed(formula + ERROR)


def test_fixed_effects_are_no_measurement():
    with refused("needs a measurement part"):
        parsed("y ~ X | a + b")


def test_a_reading_stands_in_the_mean_only_as_a_subjects_plain_factor():
    assert parsed("y ~ X * W" + ERROR, has_subjects=True).means_of_members == ("X",)
    for mean, subjects in ("X + W", False), ("X + W + I(W^2)", True):
        with refused("W is a reading"):
            parsed(f"y ~ {mean}{ERROR}", has_subjects=subjects)


def test_a_measurement_has_no_random_intercept():
    with refused("only in the outcome's mean"):
        parsed("y ~ X | W ~ X + (1 | a) + N(0, 1)")
