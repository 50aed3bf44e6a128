"""Cox's sums over risk sets, against R and against a loop over the event times."""

import numpy as np
import pytest

import meerr
from meerr.core.observations import Survival
from meerr.outcomes.partial_likelihood import PartialLikelihood
from meerr.outcomes.risk_sets import Risks, RiskSets
from tests.derivatives import assorted, jacobian, problem_of
from tests.helpers import ERROR, assert_close, fit, rng

N = 40
DRAW = rng()
TIME = DRAW.integers(1, 7, N) * 1.0
TIMES = Survival(TIME - DRAW.integers(1, 6, N), TIME, DRAW.integers(2, size=N))
EVENT, WEIGHTS = DRAW.integers(2, size=N), DRAW.uniform(1, 3, N)
DESIGN, MOVED = DRAW.normal(size=(2, N, 2))
BETA = np.array([0.4, -0.3])


def efron(weights, before, at_event):
    """Yield each event's row, weight, total risk and number at risk."""
    for k in np.flatnonzero(EVENT):
        own = TIMES.baseline == TIMES.baseline[k]
        at_risk = own & (TIMES.entry < TIME[k]) & (TIME[k] <= TIME)
        tied = own & (TIME[k] == TIME) & (EVENT == 1)
        left = 1 - tied[:k].sum() / tied.sum()
        total = (weights * (at_risk & ~tied)) @ before + left * (
            weights * tied
        ) @ at_event
        yield k, weights[tied].mean(), total, at_risk.sum()


def log_likelihood(beta, weights=WEIGHTS):
    eta = DESIGN @ beta
    sets = efron(weights, np.exp(eta), np.exp(eta))
    return sum(weights[k] * eta[k] - w * np.log(total) for k, w, total, _ in sets)


def test_partial_likelihood_and_its_derivatives():
    likelihood = PartialLikelihood(TIMES, EVENT, WEIGHTS)
    point = likelihood(DESIGN @ BETA, DESIGN)
    assert_close(point.loss, -2 * log_likelihood(BETA))
    assert_close(point.score, jacobian(log_likelihood, BETA))
    slopes = jacobian(lambda beta: likelihood(DESIGN @ beta, DESIGN).score, BETA)
    assert_close(point.information, -slopes)
    assert_close(likelihood.expected(DESIGN @ BETA), point.expected)
    assert_close(WEIGHTS @ point.expected, WEIGHTS @ EVENT)


@pytest.mark.parametrize("least", [0, 9])
def test_scores_are_the_totals_derivatives_in_the_weights(least):
    before, at_event = (
        np.exp(x @ BETA)[:, None] * np.column_stack([np.ones(N), x])
        for x in (DESIGN, MOVED)
    )

    def total(weights):
        return sum(
            (weights[k] * MOVED[k] - w * sums[1:] / sums[0]) * (size >= least)
            for k, w, sums, size in efron(weights, before, at_event)
        )

    found = RiskSets(TIMES, EVENT, WEIGHTS).scores(
        Risks(before, at_event, MOVED), least
    )
    assert_close(found, WEIGHTS[:, None] * jacobian(total, WEIGHTS))


def test_baseline_and_its_derivatives_in_the_weights():
    before, at_event = np.exp(DESIGN @ BETA), np.exp(MOVED @ BETA)
    reached = TIME[:, None] <= [2, 5]

    def hazards(weights):
        found = np.zeros((2, 2))
        for k, w, total, _ in efron(weights, before, at_event):
            found[TIMES.baseline[k]] += reached[k] * w / total
        return found

    found, shares = RiskSets(TIMES, EVENT, WEIGHTS).baseline(
        before, at_event, reached, True
    )
    assert_close(found, hazards(WEIGHTS))
    assert_close(shares, WEIGHTS[:, None] * jacobian(hazards, WEIGHTS).sum(axis=1))


@pytest.mark.parametrize("method", ["naive", "moments"])
def test_ties_entry_strata_and_weights_together_are_coxphs(method):
    # coxph(Surv(start, end, died) ~ albumin + age + strata(female), weights=w, id=id,
    # robust=TRUE)
    data = meerr.datasets.load("pbc").query("day == 0")
    end, age = np.ceil(data["years"]), np.floor(data["age"])
    data = data.assign(end=end, start=np.minimum(age % 3, end - 1), w=1 + age % 4)
    formula = (
        "Surv(start, end, died) ~ X + age + strata(female) | albumin ~ X + N(0, 0)"
    )
    results = meerr.eiv(formula, data, family="cox", weights="w").fit(
        method, cov_type="HC0"
    )
    assert_close(results.params, [-1.12222290386, 0.02798251452], 1e-6)
    np.testing.assert_allclose(results.bse, [0.24201103374, 0.01010094398], rtol=1e-4)


def test_times_that_differ_by_round_off_are_tied():
    data = assorted(80).assign(time=lambda d: np.ceil(3 * d["time"]))
    formula = "Surv(time, died) ~ X" + ERROR
    blurred = data.assign(time=data["time"] * (1 + 1e-12 * data["a"]))
    parted = data.assign(time=data["time"] * (1 + 1e-3 * data["a"]))
    tied, same, other = (
        fit(formula, each, "naive", family="cox").params["X"]
        for each in (data, blurred, parted)
    )
    assert_close(same, tied)
    assert abs(other - tied) > 1e-3


def test_two_columns_of_strata_are_crossed():
    data = assorted(120).assign(both=lambda d: d["g"] + d["event"].astype(str))
    crossed, joined = (
        fit(f"Surv(time, died) ~ X + {strata}" + ERROR, data, "naive", family="cox")
        for strata in ("strata(g) + strata(event)", "strata(both)")
    )
    assert_close(crossed.params, joined.params)


def test_model_of_x_sees_many_strata_through_each_rows_fellows():
    data = assorted(180).assign(set=np.arange(180) // 3).sort_values("W")
    problem = problem_of(
        "Surv(time, died) ~ X + strata(set)" + ERROR, data, family="cox"
    )
    fellows = (data.groupby("set")["W"].transform("sum") - data["W"]) / 2
    assert_close(problem.observations.context[:, -1], fellows - data["W"].mean())


def test_model_of_x_sees_a_few_strata_as_columns():
    data = assorted(60).sort_values("W")
    problem = problem_of("Surv(time, died) ~ X + strata(g)" + ERROR, data, family="cox")
    levels = data["g"].to_numpy(object)[:, None] == ["q", "r"]
    assert_close(problem.observations.context[:, -2:], levels * 1)
