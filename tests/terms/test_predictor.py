"""Means that are written out, do not factor, or are sharp or undefined in places."""

import numpy as np
import pandas as pd
from scipy import optimize

from tests.helpers import (
    ERROR,
    assert_close,
    assert_within_errors,
    fit,
    warned,
)


def test_written_mean_agrees_with_the_same_terms(data):
    terms = fit("y ~ X + I(X^2) + log(age)" + ERROR, data)
    written = fit(
        "y ~ a + b*X + c*X^2 + d*log(age)" + ERROR,
        data,
        parameters=dict.fromkeys("abcd", 1),
    )
    assert list(written.params.index) == [*"abcd", "sigma"]
    assert_close(written.params / terms.bse.to_numpy(), terms.tvalues, 0.01)
    assert_close(
        written.predict_interval(),
        terms.predict_interval(),
        0.1 * terms.calibrate().bse,
    )


def test_written_mean_without_error_is_nonlinear_least_squares():
    rng = np.random.default_rng(0)
    w = rng.uniform(0.2, 5, 200)
    data = pd.DataFrame({"W": w, "y": rng.normal(3 * w / (1 + w), 0.2)})
    expected = optimize.curve_fit(lambda x, top, k: top * x / (k + x), w, data["y"])[0]
    results = fit(
        "y ~ Vmax * X / (K + X) | W ~ X + N(0, 0)", data, parameters={"Vmax": 1, "K": 2}
    )
    assert_close(results.params[:2], expected, 1e-3)


def test_mean_too_sharp_to_interpolate_is_reported(data):
    data["y"] += 3 * np.sin(20 * data["W"])
    with warned("too sharp"):
        fit(
            "y ~ a + b * X + c * sin(20 * X)" + ERROR,
            data,
            "naive",
            parameters=dict.fromkeys("abc", 1),
        )


def test_term_that_does_not_factor_agrees_with_one_that_does(data):
    mixed = fit("y ~ X + I((X + k)^2) + I(k^2) + X:k" + ERROR, data)
    plain = fit("y ~ X + I(X^2) + I(k^2) + X:k" + ERROR, data)
    assert_close(mixed.fittedvalues, plain.fittedvalues, 5e-3)


def test_mean_that_is_undefined_for_part_of_the_error_range():
    rng = np.random.default_rng(0)
    x = rng.gamma(6, 0.3, 1000)
    data = pd.DataFrame({"W": rng.normal(x, 0.4), "y": rng.normal(np.log(x), 0.3)})
    results = fit("y ~ log(X)" + ERROR, data)
    assert_within_errors(results, {"Intercept": 0, "log(X)": 1})
    assert np.isfinite(results.predict_interval({"W": -0.5})).all(axis=None)
