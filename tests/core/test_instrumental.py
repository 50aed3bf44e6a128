"""Instruments, against two-stage least squares."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.sandbox.regression.gmm import IV2SLS

import meerr
from benchmarks.designs import DESIGNS
from tests.helpers import (
    assert_close,
    assert_within_errors,
    fit,
    refused,
    rng,
    warned,
)


def test_one_instrument_agrees_with_two_stage_least_squares():
    scenario, _ = DESIGNS["instrument"]
    data = scenario.draw(1000).assign(one=1.0)
    staged = IV2SLS(data["y"], data[["one", "z", "W"]], data[["one", "z", "v"]]).fit()
    slope = scenario.model(data).fit().params["X"]
    assert slope == pytest.approx(staged.params["W"], abs=staged.bse["W"] / 2)


def test_instrument_on_real_data_with_outlying_readings():
    diet = meerr.datasets.load("nhanes_diet").assign(one=1.0)
    diet = diet.assign(W=np.log(diet["fiber1"]), v=np.log(diet["fiber2"]))
    staged = IV2SLS(
        diet["bmi"], diet[["one", "female", "W"]], diet[["one", "female", "v"]]
    ).fit()
    formula = "bmi ~ X + female | W ~ X + N(0, s) | X ~ female + v"
    results = fit(formula, diet)
    assert results.params["X"] == pytest.approx(
        staged.params["W"], abs=staged.bse["W"] / 2
    )
    # The efficient score also uses the skew of X, so it may be somewhat sharper.
    assert 0.7 < results.bse["X"] / staged.bse["W"] < 1.1


def test_instruments_that_cannot_serve(data):
    formula = "y ~ poly(X, 2) | W ~ X + N(0, s) | X ~ "
    with refused("'W2'", "working_model"):
        fit(formula + "W2", data, working_model="uniform")
    with warned("instruments are weak"):
        fit(formula + "age", data)


def test_an_instrument_beside_fixed_effects_gives_two_stage_least_squares():
    draw, unit = rng(), np.arange(400) // 2
    level = draw.normal(size=200)[unit]
    x = draw.normal(level)
    w, v, y = draw.normal([x, x, x + level], 0.6)
    data = pd.DataFrame({"id": unit, "w": w, "v": v, "y": y})
    formula = "y ~ X + C(id) | w ~ X + N(0, s) | X ~ C(id) + v"
    within = data - data.groupby("id").transform("mean")
    expected = within["v"] @ within["y"] / (within["v"] @ within["w"])
    assert_close(fit(formula, data, "moments").params["X"], expected, 1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_nearly_perfect_instrument_gives_the_error_of_a_curve(family):
    draw = np.random.default_rng(0)
    x = draw.uniform(-2, 2, 20_000)
    eta = 2 + x + 0.2 * x**2
    y = draw.normal(eta, 0.1) if family == "gaussian" else draw.poisson(np.exp(eta))
    data = {"y": y, "w": draw.normal(x, 0.15), "v": draw.normal(x, 0.1)}
    formula = "y ~ X + I(X^2) | w ~ X + N(0, s) | X ~ v"
    results = meerr.eiv(formula, data, family=family).fit("moments")
    assert_within_errors(results, {"X": 1, "I(X ** 2)": 0.2, "s": 0.15})
    assert results.bse["s"] < 0.005


def test_a_perfect_instrument_for_a_line_gives_no_bias_and_no_warning():
    """The error is then all that it leaves. 40 data sets give the mean to 0.003."""
    slopes = []
    for seed in range(40):
        draw = rng(seed)
        x = draw.normal(size=1500)
        data = {"v": x, "w": draw.normal(x, 0.5), "y": draw.normal(x, 0.5)}
        slopes.append(
            fit("y ~ X | w ~ X + N(0, s) | X ~ v", data, "moments").params["X"]
        )
    assert np.mean(slopes) == pytest.approx(1, abs=0.009)
