"""The ordinary fit on the validated rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.helpers import (
    assert_close,
    assert_covers,
    assert_within_errors,
    fit,
    line,
    quietly,
    rng,
)


def test_two_phase_with_every_row_validated_is_the_ordinary_fit():
    data = line()
    results = fit("y ~ X + I(X^2) + g | W ~ proxy(X)", data, validation="x")
    ordinary = smf.ols("y ~ x + I(x**2) + g", data).fit()
    assert_close(results.params["X"], ordinary.params["x"])


def survival_with_a_proxy(seed):
    draw, n = rng(seed), 1500
    x, z = draw.normal(size=(2, n))
    entry = draw.uniform(0.75, 0.9, n)
    time = (entry**9 + draw.exponential(np.exp(-0.5 * x))) ** (1 / 9)
    data = pd.DataFrame({"entry": 85 * entry, "t": 85 * np.minimum(time, 1), "z": z})
    true = np.where(draw.random(n) < 1 / 3, 130 + 18 * x, np.nan)
    return data.assign(e=time < 1, true=true, W=np.exp(draw.normal(x, 0.8)))


@pytest.mark.parametrize("seed", range(4))
def test_weibull_fits_a_spline_whose_proxy_is_on_another_scale(seed):
    formula = "Surv(entry, t, e) ~ rcs(X, 3) | W ~ proxy(X)"
    data = survival_with_a_proxy(seed)
    results = quietly(formula, data, family="weibull", validation="true")
    rise = results.predict_curve({"X": [148]}, reference={"X": 130})
    assert_covers(rise, 0.5)


def test_errors_in_coxs_model_ignore_a_covariates_origin():
    data, formula = survival_with_a_proxy(0), "Surv(entry, t, e) ~ X + z | W ~ proxy(X)"
    near, far = (
        fit(formula, data.assign(z=data["z"] + origin), family="cox", validation="true")
        for origin in (0, 2000)
    )
    assert_close(far.bse / near.bse, 1, 1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_raking_is_never_much_less_precise_than_the_validated_rows(seed):
    draw, n = rng(seed), 500
    x, z = draw.random(n) < 0.08, draw.normal(size=n)
    chance = np.where(z > 0, 0.5, 0.1)
    data = pd.DataFrame({"y": draw.poisson(np.exp(0.7 * x + 0.3 * z)), "z": z})
    data = data.assign(W=x ^ (draw.random(n) < 0.05), chance=chance, weight=1 / chance)
    data["true"] = np.where(draw.random(n) < chance, x, np.nan)
    formula, options = "y ~ X + z | W ~ proxy(X)", {"family": "poisson"}
    both = quietly(
        formula, data, validation="true", validation_prob="chance", **options
    )
    alone = quietly(
        formula, data.dropna(), validation="true", weights="weight", **options
    )
    assert (both.bse / alone.bse).max() < 1.35


def test_the_median_of_x_is_that_of_the_true_values():
    data = line(3000).assign(p=lambda d: np.where(d["y"] > 2, 0.6, 0.1))
    data = data.assign(
        W=np.exp(data["W"]), true=data["x"].where(rng(5).random(3000) < data["p"])
    )
    formula = "y ~ I(X > median(X)) | W ~ proxy(X)"
    results = quietly(formula, data, validation="true", validation_prob="p")
    # The halves of a normal have the means -0.8 and 0.8.
    assert_within_errors(results, {"Intercept": 1 - 1.6, "I(X > median(X))": 3.2})


def test_the_errors_sd_keeps_its_sampling_error_in_a_census():
    data = line(1000).assign(true=lambda d: d["x"].where(d.index % 4 == 0))
    results = fit("y ~ X | W ~ X + N(0, s)", data, validation="true", fpc=1000)
    assert results.bse["s"] == pytest.approx(0.4 / np.sqrt(2 * 250), rel=0.2)


def test_summary_does_without_a_naive_fit_that_the_proxy_leaves_undetermined():
    data = line(600)
    data["time"], data["event"] = rng(3).exponential(np.exp(-data["x"] / 2)), 1
    data["true"], data["score"] = data["x"].where(data.index < 250), data["W"] + 100
    formula = "Surv(time, event) ~ I(X > 0) + a | score ~ proxy(X)"
    results = fit(formula, data, family="cox", validation="true")
    assert results.summary().tables[2]["naive"].isna().all()
