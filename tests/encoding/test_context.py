"""The model of X conditions on all that the outcome's model sees."""

import numpy as np
import pytest
from scipy import special

from tests.helpers import (
    assert_within_errors,
    fit,
    lifetimes,
    rng,
)

NOISY = " | W ~ X + N(0, 1)"


@pytest.mark.parametrize("method", ["regression_calibration", "auto"])
@pytest.mark.parametrize("strata", [2, 600])
def test_model_of_x_sees_the_strata(method, strata):
    g = np.arange(12_000) % strata
    x = rng().normal(2 * (g % 2))
    data = {"t": lifetimes(x), "e": 1, "g": g, "W": rng(2).normal(x)}
    results = fit("Surv(t, e) ~ X + strata(g)" + NOISY, data, method, family="cox")
    assert results.params["X"] == pytest.approx(0.4, abs=0.045)


def test_model_of_x_sees_the_entry_time():
    entry = rng().uniform(0, 6, 12_000)
    x = rng(3).normal(entry - 3)
    data = {"a": entry, "b": entry + lifetimes(x) / 5, "e": 1, "W": rng(2).normal(x)}
    results = fit(
        "Surv(a, b, e) ~ X" + NOISY, data, "regression_calibration", family="cox"
    )
    assert results.params["X"] == pytest.approx(0.4, abs=0.045)


def test_model_of_x_sees_a_column_inside_a_term_and_the_trials():
    z = rng().normal(size=20_000)
    x = rng(1).normal(2 * z)
    trials = np.round(np.exp(2 + z / 2)) + 1
    yes = rng(4).binomial(trials.astype(int), special.expit(0.2 * x))
    data = {"y": rng(3).normal(x + z), "z": z, "W": rng(2).normal(x)}
    data |= {"yes": yes, "no": trials - yes}
    assert_within_errors(
        fit("y ~ I(X + z)" + NOISY, data, "regression_calibration"), {"I(X + z)": 1}
    )
    counts = fit(
        "cbind(yes, no) ~ X" + NOISY, data, "regression_calibration", family="binomial"
    )
    assert_within_errors(counts, {"Intercept": 0, "X": 0.2})
