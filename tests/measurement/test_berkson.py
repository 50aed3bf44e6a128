"""Berkson error, against closed forms."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from tests.helpers import (
    assert_close,
    assert_within_errors,
    fit,
    line,
    rng,
)


def test_berkson_line_is_least_squares_with_less_scatter():
    data = line(1000)
    results, ols = fit("y ~ X | X ~ W + N(0, 0.3)", data), smf.ols("y ~ W", data).fit()
    assert_close(results.params[:2], ols.params, 1e-3)
    left = ols.ssr / 1000 - (0.3 * ols.params["W"]) ** 2
    assert results.params["sigma"] ** 2 == pytest.approx(left, rel=2e-3)


def test_berkson_poisson_shifts_the_intercept():
    w = rng().normal(size=3000)
    data = {"W": w, "y": rng(1).poisson(np.exp(0.5 + 0.6 * rng(2).normal(w, 0.7)))}
    results = fit("y ~ X | X ~ W + N(0, 0.7)", data, family="poisson")
    assert_within_errors(results, {"Intercept": 0.5, "X": 0.6})
