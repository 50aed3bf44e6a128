"""Estimates and standard errors, against closed forms and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import meerr
from benchmarks import robustness
from meerr._jobs import generator
from meerr.studies import paper_scenario
from tests.helpers import (
    ERROR,
    FORMULA,
    assert_close,
    assert_within_errors,
    fit,
    line,
    normal_line,
    refused,
    rng,
    simulated,
    warned,
)


def test_normal_line_agrees_with_the_method_of_moments():
    data = normal_line(3000)
    results = fit("y ~ X" + ERROR, data, working_model="normal")
    w, y = (data[name] - data[name].mean() for name in ("W", "y"))
    slope = (w @ y) / (w @ w - 3000 * 0.16)
    influence = (w * y - slope * (w**2 - 0.16)) / (w.var() - 0.16)
    assert results.params["X"] == pytest.approx(slope, abs=0.1 * influence.sem())
    assert results.bse["X"] == pytest.approx(influence.sem(), rel=0.02)

    reliability = 1 - 0.16 / w.var()
    latent = results.predict_latent({"W": data["W"].mean() + 1}).iloc[0]
    assert_close(latent, [data["W"].mean() + reliability, 0.4 * reliability**0.5], 2e-3)


def test_estimated_error_sd_widens_the_standard_error_as_the_delta_method_says():
    data, rng = normal_line(4000), np.random.default_rng(1)
    gap = rng.normal(0, 0.4, 4000)
    data = data.assign(W1=data["W"] + gap, W2=data["W"] - gap)
    results = fit("y ~ X | W1 + W2 ~ X + N(0, s)", data)
    known = fit("y ~ X | W1 + W2 ~ X + N(0, s)", data, known={"s": results.params["s"]})
    extra = results.params["X"] / (data["W"].var() - gap.var()) * stats.sem(gap**2)
    assert results.bse["X"] ** 2 - known.bse["X"] ** 2 == pytest.approx(
        extra**2, rel=0.1
    )


@pytest.mark.parametrize(
    ("share", "tolerance"), [(0, 1e-3), (1e-6, 1e-3), (1e-3, 2e-3), (1e-2, 0.05)]
)
def test_small_error_gives_least_squares(data, share, tolerance):
    data["W"] = data["x"]
    ols = smf.ols("y ~ W + I(W**2) + age", data).fit(cov_type="HC3")
    results = fit(f"y ~ X + I(X^2) + age | W ~ X + N(0, {share} * sd(W))", data)
    assert (
        np.abs((results.params[:4].to_numpy() - ols.params) / ols.bse).max() < tolerance
    )
    np.testing.assert_allclose(results.bse[:4], ols.bse, rtol=0.01)
    theirs = ols.get_prediction(data).summary_frame(0.1)
    half = (theirs["obs_ci_upper"] - theirs["obs_ci_lower"]).mean() / 2
    assert results.calibrate(0.1).zeta == pytest.approx(half, rel=0.01)


@settings(max_examples=8)
@given(
    powers=st.tuples(*[st.integers(-6, 6)] * 3),
    shift=st.floats(-100, 100),
    seed=st.integers(0, 99),
)
def test_units_and_row_order_do_not_matter(powers, shift, seed):
    formula = "y ~ X * age + I(X^2) | W ~ X + N(0, s)"
    data, (a, b, c) = simulated(150), 10.0 ** np.array(powers)
    other = data.assign(
        y=a * (data["y"] + shift), W=b * (data["W"] + shift), age=c * data["age"]
    )
    plain = fit(formula, data, known={"s": 0.4})
    moved = fit(formula, other.sample(frac=1, random_state=seed), known={"s": 0.4 * b})
    assert_close(
        moved.predict_interval(other) / a - shift, plain.predict_interval(), 1e-4
    )
    assert_close(moved.tvalues.iloc[-3:], plain.tvalues.iloc[-3:], 1e-3)
    assert_close(moved.calibrate().bse / a, plain.calibrate().bse, 1e-4)


@pytest.mark.parametrize("distribution", ["skewed", "two-humped"])
@pytest.mark.parametrize(
    "working_model",
    ["normal", "uniform", stats.uniform(-1, 2)],
    ids=["normal", "uniform", "narrow"],
)
def test_wrong_working_model_leaves_no_bias(distribution, working_model):
    data = robustness.rows(distribution, 5000, np.random.default_rng(0))
    results = fit(robustness.FORMULA, data, working_model=working_model)
    assert_within_errors(results, robustness.TRUTH | {"sigma": 0.5})
    assert results.bse["X"] < 0.05


@pytest.mark.parametrize("simulation", [1, 2])
@pytest.mark.parametrize("mean_model", [2, 3])
def test_start_values_are_found_for_a_nonlinear_mean(simulation, mean_model):
    scenario = paper_scenario(simulation, mean_model)
    model = scenario.model(scenario.draw(500))
    found, told = model.fit(), model.fit(start_params=[1, 4, 1, 1, 0.5])
    assert found.converged
    assert (
        np.abs(found.fittedvalues - told.fittedvalues).mean() < 0.02
    )  # a wrong basin gives 0.1


@pytest.mark.parametrize("seed", [4, 5, 9])
def test_sigma_that_collapses_is_held_and_reported(seed):
    # In these data sets Newton's method alone finds no root.
    scenario = replace(paper_scenario(1, 1), options={})
    results = scenario.model(
        scenario.generate(500, np.random.default_rng([1, seed]))
    ).fit("semiparametric")
    assert_within_errors(results, {"X": 4, "Z1": 1})
    assert np.isnan(results.bse["sigma"])
    assert "sigma is on its lower bound" in results.summary().notes[0]


def test_false_root_is_not_called_converged():
    # With 50 rows and a wrong error distribution, this score has a root at a slope of
    # 24.
    scenario, rng = paper_scenario("A2", 1), generator(0, 100, 19)
    data, _ = scenario.generate(100, rng), scenario.generate(10_000, rng)
    results = scenario.model(data).fit()
    with warned("half the rows did not converge"):
        rule = results.calibrate(0.1, calibration="conformal", random_state=rng)
    assert rule.zeta < 2 * results.calibrate(0.1).zeta


def test_steep_tail_does_not_lift_sigmas_bound(data):
    data["y"] = np.random.default_rng(1).normal(np.exp(2 * data["x"]), 0.5)
    assert_within_errors(fit("y ~ exp(2 * X)" + ERROR, data), {"sigma": 0.5})


def test_measurement_that_is_mostly_noise_is_warned_of(data):
    data["W"] = np.random.default_rng(1).normal(data["x"], 2)
    with warned("barely show"):
        fit("y ~ X | W ~ X + N(0, 2)", data)


@pytest.mark.parametrize(("n", "own_sd"), [(1000, 0.2), (8000, 0.1)])
def test_so_is_one_that_a_covariate_all_but_determines(n, own_sd):
    draw = np.random.default_rng(1)
    v, own, error, scatter = draw.normal(size=(4, n))
    x = v + own_sd * own  # leaves a reliability of 0.14 or 0.04, of 0.8 in all
    data = pd.DataFrame({"v": v, "W": x + error / 2, "y": x + v + scatter})
    with warned(r"0\.[01]\d given the covariates.*barely show"):
        fit("y ~ X + v | W ~ X + N(0, 0.5)", data, "moments")
    with warned(r"0\.[01]\d given the covariates.*barely show how X"):
        fit("y ~ X + V | W ~ X + N(0, 0.5) | v ~ V + N(0, 0.01)", data, "moments")


def test_fit_that_does_not_converge_says_so(data):
    with warned("did not converge"):
        results = meerr.eiv(FORMULA, data, working_model="uniform").fit(maxiter=1)
    assert results.converged is False
    assert results.summary().tables[0].loc["Converged"].item() == "NO"
    with warned("did not converge"):
        results.predict_interval(calibration="empirical")


def test_outcome_without_noise_is_refused(data):
    with refused("exact"):
        fit("y ~ X + age" + ERROR, data.assign(y=2 * data["age"]), "semiparametric")


def test_whole_power_as_a_start_finds_the_same_fit():
    rng = np.random.default_rng(0)
    x = rng.uniform(1.5, 6, 400)
    data = {"y": rng.normal(2 * x**1.3, 0.8), "W": np.maximum(rng.normal(x, 0.4), 0.1)}
    whole, near = (
        fit("y ~ a*X^b" + ERROR, data, parameters={"a": 1, "b": b}) for b in (1, 1.01)
    )
    assert_close(whole.params / near.bse, near.tvalues, 0.01)


def test_row_that_is_all_noise_is_nearly_weightless():
    data = line(120).assign(s=0.4)
    data.loc[7, ["W", "s"]] = 55.0, 40.0
    formula = "y ~ X | W ~ X + N(0, s)"
    whole, rest = fit(formula, data), fit(formula, data.drop(7))
    assert (abs(whole.params - rest.params) < 0.25 * rest.bse).all()


def test_one_least_number_of_rows():
    assert fit("y ~ X" + ERROR, line(8)).converged
    for n in (4, 5):
        with refused("at least 6"):
            meerr.eiv("y ~ X" + ERROR, line(n))


def test_sigma_too_small_to_resolve_is_refused_with_one_that_is_not(data):
    with refused("cannot resolve", "at least 0.000", "'moments'"):
        fit("y ~ X" + ERROR, data, known={"sigma": 1e-6})


def test_demings_sigma_has_no_floor_that_precise_data_reach():
    x = rng().uniform(20, 400, 100)
    y, w = rng(1).normal(x, 0.1, (2, 100))
    results = fit("y ~ X | W ~ X + N(0, 1*sigma)", {"y": y, "W": w})
    assert results.params["sigma"] == pytest.approx(np.std(y - w) / 2**0.5, rel=0.05)
    assert results.calibrate().zeta == pytest.approx(1.96 * np.std(y - w), rel=0.1)
