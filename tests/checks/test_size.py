"""The stated error sd, held against the replicates."""

import meerr
from tests.helpers import (
    line,
    notes,
    quietly,
    warned,
)


def test_leftover_variable_is_named_and_held_against_the_replicates():
    data, s = line(), 0.25  # noqa: F841
    data.loc[5, "W2"] += 4
    with warned("replicates put the error sd of X at 0.4.*s .your variable"):
        results = meerr.eiv("y ~ X | W + W2 ~ X + N(0, s)", data).fit()
    assert "your variable s = 0.25" in notes(results)


def test_bias_grows_as_the_stated_error_falls():
    biases = [
        quietly(f"y ~ X | W + W2 ~ X + N(0, {sd})", line())
        .diagnostics()
        .loc["error size", "bias"]
        for sd in (0.2, 0.1, 0.01, 0)
    ]
    assert 1 < biases[0] < biases[1] < biases[2] <= biases[3] * 1.001
