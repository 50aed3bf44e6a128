"""Standardised risk differences and ratios, and marginal effects at chosen values."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

from tests.helpers import assert_close, assert_covers, fit, refused, rng

EXACT = "y ~ X + z + g | x ~ X + N(0, 0)"


def cohort(n=800, seed=0):
    draw = rng(seed)
    x = draw.gamma(2, size=n) - 2
    z, g = draw.normal(0.3 * x), draw.choice([*"ab"], n)
    y = 1 * (draw.random(n) < special.expit(0.6 * x + z + 0.5 * (g == "b") - 1))
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "w": draw.normal(x, 0.6)})


@pytest.mark.parametrize("ratio", [False, True])
def test_with_no_error_it_is_the_g_formula_by_the_delta_method(ratio):
    data = cohort()
    results = fit(EXACT, data, "naive", family="binomial")
    beta = results.params.to_numpy()

    def contrast(beta):
        named = dict(zip(results.params.index, beta))
        rest = (
            named["Intercept"]
            + named["z"] * data["z"]
            + named["g[T.b]"] * (data["g"] == "b")
        )
        high, low = (special.expit(rest + named["X"] * x).mean() for x in (2, -1))
        return high / low if ratio else high - low

    rates = [(contrast(beta + h) - contrast(beta - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    se = np.sqrt(rates @ results.cov_params() @ rates)
    found = results.predict_curve(
        {"X": 2}, reference={"X": -1}, scale="response", exponentiate=ratio
    )
    assert_close(found.iloc[0, :2], [contrast(beta), se], 1e-5)
    if ratio:
        assert_close(found["lower"] * found["upper"], found["estimate"] ** 2)


def test_a_difference_that_averages_over_the_true_x():
    data = cohort(20_000)
    results = fit("y ~ X + z + g | w ~ X + N(0, 0.6)", data, family="binomial")
    eta = data.eval("0.6 * x + z - 1")
    truth = np.mean(special.expit(eta + 0.5) - special.expit(eta))
    found = results.predict_curve({"g": "b"}, reference={"g": "a"}, scale="response")
    assert_covers(found, truth)
    assert_close(found["estimate"], results.get_margeff().margeff["g[T.b]"], 1e-4)


@pytest.mark.parametrize("at", ["mean", "median", "values"])
def test_effects_at_values_are_those_of_statsmodels(at):
    data = cohort()
    other = smf.logit("y ~ x + z", data).fit(disp=False, cov_type="HC0")
    model = fit("y ~ X + z | x ~ X + N(0, 0)", data, "naive", family="binomial").model
    results = model.fit("naive", cov_type="HC0")
    if at == "values":
        theirs, own = (
            other.get_margeff(atexog={1: 1.5}),
            results.get_margeff({"X": 1.5}),
        )
    else:
        theirs, own = other.get_margeff(at), results.get_margeff(at)
    assert_close(own.margeff, theirs.margeff, 1e-3)
    assert_close(own.margeff_se, theirs.margeff_se, 1e-4)


def test_several_settings_lead_the_index():
    results = fit(EXACT, cohort(), "naive", family="binomial")
    found = results.get_margeff({"X": [0, 2]}).margeff
    assert_close(found.loc[2], results.get_margeff({"X": 2}).margeff)
    with refused("at names 'x'"):
        results.get_margeff({"x": 0})
    with refused("overall"):
        results.get_margeff("zero")


def test_a_ratio_needs_positive_means():
    results = fit("z ~ X | x ~ X + N(0, 0)", cohort(), "naive")
    with refused("means above 0"):
        results.predict_curve(
            {"X": 2}, reference={"X": -1.5}, scale="response", exponentiate=True
        )
    results = fit("log(z + 9) ~ X | x ~ X + N(0, 0)", cohort(), "naive")
    with refused("geometric means"):
        results.predict_curve(
            {"X": 2}, reference={"X": 0}, scale="response", exponentiate=True
        )
