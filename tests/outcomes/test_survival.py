"""Cox's model, against statsmodels and known truths."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import meerr
from meerr.core.observations import Survival
from meerr.model import design_of
from meerr.outcomes.partial_likelihood import PartialLikelihood
from tests.helpers import (
    ERROR,
    EXACT,
    assert_close,
    assert_within_errors,
    fit,
    jackknife,
    lifetimes,
    line,
    refused,
    rng,
)

FORMULA = "Surv(time, died) ~ X + a"


def followed(n):
    data = line(n)
    time = rng(1).exponential(np.exp(-0.5 * data["x"] - 0.3 * data["a"]))
    data["time"] = np.ceil(20 * np.minimum(time, 1)) / 20  # with many ties
    data["entry"] = data["time"] * rng(2).uniform(0, 0.6, n)
    return data.assign(died=(time < 1) * 1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        (FORMULA + " + strata(g)", {"strata": "g"}),
        ("Surv(entry, time, died) ~ X + a", {"entry": "entry"}),
    ],
)
def test_naive_fit_is_statsmodels_with_efrons_ties(formula, options):
    data = followed(400)
    theirs = smf.phreg(
        "time ~ W + a", data, status="died", ties="efron", **options
    ).fit()
    ours = fit(formula + ERROR, data, "naive", family="cox")
    assert_close(ours.params, theirs.params, 1e-5)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=0.15)  # a sandwich here


@pytest.mark.parametrize("method", ["naive", "regression_calibration"])
def test_weighted_sandwich_is_the_jackknifes(method):
    data = followed(800).assign(weight=rng(3).uniform(1, 4, 800))

    def model(rows, **options):
        return meerr.eiv(
            FORMULA + " | W + W2 ~ X + N(0, s)",
            rows,
            family="cox",
            weights="weight",
            **options,
        )

    expected = jackknife(lambda rows: model(rows).fit(method).params[:2], data)
    np.testing.assert_allclose(
        model(data, cluster=np.arange(800) % 40).fit(method).bse[:2],
        expected,
        rtol=0.04,
    )


@pytest.mark.parametrize("method", [None, "simex"])
def test_corrections_recover_the_hazard_ratio(method):
    model = meerr.eiv(FORMULA + ERROR, followed(5000), family="cox")
    results = model.fit(method, draws=10)
    assert_within_errors(results, {"X": 0.5, "a": 0.3}, 2.5)
    assert results.params["X"] > 1.1 * model.fit("naive").params["X"]
    ratio = results.predict_curve({"X": [1]}, reference={"X": 0}, exponentiate=True)
    assert_close(ratio["estimate"], np.exp(results.params["X"]))
    with refused("no prediction intervals"):
        results.predict_interval()


def test_martingale_residuals_give_the_total_score():
    draws = rng()
    n = 300
    time = draws.integers(2, 12, n).astype(float)
    survival = Survival(
        time=time,
        entry=time - draws.integers(1, 9, n),
        baseline=draws.integers(3, size=n),
    )
    event, weights = draws.binomial(1, 0.6, n), draws.lognormal(0, 1, n)
    design, beta = draws.normal(2, 1, (n, 2)), np.array([0.5, -0.3])
    likelihood = PartialLikelihood(survival, event, weights)

    def value(beta):
        return -likelihood(design @ beta, design).loss / 2

    slopes = [(value(beta + h) - value(beta - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    martingale = event - likelihood.expected(design @ beta)
    assert (weights * martingale) @ design == pytest.approx(slopes, rel=1e-6)


def test_score_is_the_slope_of_the_weighted_partial_likelihood():
    data = followed(300).assign(weight=rng(3).lognormal(0, 1, 300))
    formula = "Surv(entry, time, died) ~ X + a + strata(g)" + ERROR
    model = meerr.eiv(formula, data, family="cox", weights="weight")
    problem = design_of(model).problem
    mean, beta = problem.at_face_value(), np.array([0.2, -0.4])
    survival = problem.outcome.times
    likelihood = PartialLikelihood(survival, problem.y, problem.weights)

    def value(beta):
        return -likelihood(mean.predictor(beta), mean.gradient(beta)).loss / 2

    slopes = [(value(beta + h) - value(beta - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert problem.outcome.regressor(problem).score(mean, beta) == pytest.approx(
        slopes, rel=1e-6
    )


def test_event_coding_is_read_from_the_whole_column():
    data = line().assign(t=lambda d: lifetimes(d["x"]), status=1 + np.arange(400) % 2)
    formula = "Surv(t, status) ~ X" + EXACT
    with refused("codes an event as 2", "have none"):
        meerr.eiv(formula, data, family="cox", subset=data["status"] == 1)
    dead = fit(formula, data, "naive", family="cox", subset=data["status"] == 2)
    assert_close(dead.params, smf.phreg("t ~ W", data[1::2]).fit().params, 1e-5)


@pytest.mark.parametrize("gap", [25, 45, 400])
def test_cox_does_not_feel_the_distance_between_strata(gap):
    data = line().assign(
        t=lambda d: lifetimes(d["x"], slope=1), e=1, s=np.arange(400) % 2
    )
    near, far = (
        fit("Surv(t, e) ~ X + strata(s)" + EXACT, rows, "naive", family="cox")
        for rows in (data, data.assign(W=data["W"] + gap * data["s"]))
    )
    assert_close(near.tidy(), far.tidy(), 1e-6)
