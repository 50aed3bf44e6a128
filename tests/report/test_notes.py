"""What a summary mentions below its tables."""

import pytest

import meerr
from tests.helpers import (
    ERROR,
    assert_within_errors,
    fit,
    line,
    notes,
)


@pytest.mark.parametrize(
    ("error", "model", "options", "words"),
    [
        (" | W ~ X + t(0, 0.4)", {}, {}, "the error's distribution"),
        (ERROR, {"working_model": "normal"}, {}, "working_model="),
        (ERROR, {"known": {"sigma": 0.8}}, {}, "a known sigma"),
        (ERROR, {"sigma_formula": "a"}, {}, "sigma_formula="),
        (ERROR, {}, {"draws": 10}, "draws="),
    ],
)
def test_argument_that_takes_no_effect_is_named(error, model, options, words):
    results = meerr.eiv("y ~ X" + error, line(), **model).fit(
        "regression_calibration", **options
    )
    assert f"makes no use of {words}" in notes(results)


def test_scaled_latent_variable_says_whose_sd_it_counts_in():
    data = line(2000)
    remedy = notes(fit("y ~ scale(X)" + ERROR, data, "moments")).rpartition("write ")[
        2
    ][:-1]
    assert_within_errors(
        fit(f"y ~ {remedy}" + ERROR, data, "moments"), {remedy: 2 * data["x"].std()}
    )
