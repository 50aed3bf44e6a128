"""Average marginal effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.helpers import (
    EXACT,
    assert_close,
    fit,
    line,
    quietly,
    refused,
    rng,
)


def test_marginal_effects_are_those_of_statsmodels():
    data = line().assign(high=lambda d: (d["y"] > 1) * 1)
    results = fit("high ~ X + a" + EXACT, data, family="binomial")
    theirs = smf.logit("high ~ W + a", data).fit(disp=0, cov_type="HC3").get_margeff()
    frame = results.get_margeff().summary_frame()
    assert_close(frame["dy/dx"], theirs.margeff, 1e-4)
    assert_close(frame["Std. Err."] / theirs.margeff_se, 1, 0.03)
    assert_close(frame.iloc[:, 4:], theirs.conf_int(), 0.002)
    with refused("no derivative"):
        fit("y ~ X + I((a * 9) // 1)" + EXACT, data).get_margeff()


def test_rows_that_sit_on_a_step_give_its_contrast():
    data = line(1000).assign(kids=rng(5).poisson(1, 1000))
    results = fit("y ~ X + I(kids > 0)" + EXACT, data, "moments")
    effects = results.get_margeff().summary_frame()["dy/dx"]
    assert sorted(effects) == pytest.approx(sorted(results.params.iloc[1:3]))


def test_counts_average_as_their_trials_would():
    counts = pd.DataFrame({"W": rng().normal(size=30)})
    counts["m"] = np.where(counts["W"] > 0.5, 200, 10)
    counts["yes"] = rng(1).binomial(counts["m"], 1 / (1 + np.exp(2 - 2 * counts["W"])))
    rows = counts.loc[counts.index.repeat(counts["m"])]
    rows = rows.assign(y=(rows.groupby(level=0).cumcount() < rows["yes"]) * 1)
    other = smf.logit("y ~ W", rows.reset_index()).fit(disp=0).get_margeff()
    formula = "cbind(yes, m - yes) ~ X" + EXACT
    effects = fit(formula, counts, "moments", family="binomial").get_margeff()
    assert_close(effects.summary_frame()["dy/dx"], other.margeff, 1e-5)


def miss_with_a_skewed_x(method, seed):
    draw = rng(seed)
    x = (draw.lognormal(0, 1.3, 3000) - 1) / 2
    data = pd.DataFrame({"y": draw.normal(np.tanh(x), 0.2), "W": draw.normal(x, 0.5)})
    effects = quietly("y ~ tanh(X) | W ~ X + N(0, 0.5)", data, method).get_margeff()
    return effects.margeff["X"] - np.mean(1 - np.tanh(x) ** 2)


@pytest.mark.parametrize("method", ["semiparametric", "moments"])
def test_effects_are_averaged_over_a_skewed_x(method):
    # A normal X would be off by 0.1. Each data set's sampling error is about 0.02.
    assert abs(np.mean([miss_with_a_skewed_x(method, k) for k in range(5)])) < 0.025


def test_the_error_of_an_effect_allows_for_the_unknown_true_values():
    # With next to no scatter the coefficients are certain, and the mean of X is not.
    draw = rng(4)
    x = draw.normal(size=2000)
    data = pd.DataFrame({"y": draw.normal(x**2, 1e-3), "W": draw.normal(x, 0.5)})
    data["true"] = np.where(np.arange(2000) < 500, x, np.nan)
    results = quietly("y ~ X + I(X^2) | W ~ proxy(X)", data, validation="true")
    effects = results.get_margeff()
    # Twice the error of a regression estimate of that mean, from a quarter of the rows.
    expected = 2 * np.sqrt(0.2 * (1 / 500 - 1 / 2000))
    assert effects.margeff_se["X"] == pytest.approx(expected, rel=0.15)
    assert abs(effects.margeff["X"] - 2 * x.mean()) < 3 * expected


def test_a_value_with_a_level_of_its_own_gives_its_contrast():
    data = line(1000).assign(kids=rng(5).poisson(1, 1000))
    results = fit("y ~ X + sign(kids)" + EXACT, data, "moments")
    assert_close(results.get_margeff().margeff.iloc[1], results.params.iloc[2])
    with refused("no derivative in kids"):
        fit("y ~ X + sqrt(kids)" + EXACT, data, "moments").get_margeff()


def test_steps_are_named_as_their_coefficients():
    data = line(1000).assign(kids=rng(5).poisson(1, 1000))
    results = fit("y ~ X + cut(kids, [-1, 0, 2, 20])" + EXACT, data, "moments")
    assert list(results.get_margeff().margeff.index) == list(results.params.index[1:4])


def test_a_slope_beside_steps_is_warned_of():
    data = line(1000).assign(kids=rng(5).poisson(1, 1000))
    results = fit("y ~ X + kids + I(kids > 1)" + EXACT, data, "moments")
    with pytest.warns(match="slope between the steps"):
        assert_close(results.get_margeff().margeff["kids"], results.params["kids"])
