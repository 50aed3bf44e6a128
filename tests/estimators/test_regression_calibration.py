"""Regression calibration's terms and standard errors."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from tests.helpers import (
    ERROR,
    assert_close,
    fit,
    line,
    rng,
    simulated,
)


def test_standard_error_across_a_step_is_the_bootstraps():
    data = line(500)
    data["y"] = rng(1).normal(data["x"] > 0.3, 0.5)

    def step(rows, cut=0.3):
        return fit(
            f"y ~ I(X > {cut}) | W + W2 ~ X + N(0, s)", rows, "regression_calibration"
        )

    draws = [
        step(data.sample(frac=1, replace=True, random_state=k)).params.iloc[1]
        for k in range(40)
    ]
    for cut in (0.29, 0.3, 0.31):
        assert step(data, cut).bse.iloc[1] == pytest.approx(np.std(draws), rel=0.3)


def test_calibration_uses_each_terms_expectation():
    data = simulated()
    share = 1 - 0.16 / data["W"].var()
    data["m"] = data["W"].mean() + share * (data["W"] - data["W"].mean())
    data["square"] = data["m"] ** 2 + share * 0.16
    results = fit("y ~ X + I(X^2)" + ERROR, data, "regression_calibration")
    assert_close(results.params, smf.ols("y ~ m + square", data).fit().params)
    assert "approximate" in str(results.summary())
