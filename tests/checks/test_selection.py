"""Rows that were validated, or read again, because of their values."""

import numpy as np

from tests.helpers import (
    assert_within_errors,
    fit,
    line,
    rng,
    warned,
)


def test_rows_chosen_by_the_outcome_are_warned_of_or_allowed_for():
    data = line(4000)
    data["high"] = data["y"] > 3.5
    data["chance"] = np.where(data["high"], 1, 0.1)
    data["x"] = data["x"].where(rng(1).random(4000) < data["chance"])
    formula = "y ~ X | W ~ proxy(X)"
    with warned("validation_strata="):
        fit(formula, data, validation="x")
    for design in {"validation_strata": "high"}, {"validation_prob": "chance"}:
        assert_within_errors(fit(formula, data, validation="x", **design), {"X": 2})


def test_repeats_of_high_readings_are_warned_of():
    data = line(3000)
    data["W2"] = data["W2"].where(data["W"] > 0.7)
    with warned(r"read again.*reliability=0\.8"):
        fit("y ~ X | W + W2 ~ X + N(0, s)", data)
