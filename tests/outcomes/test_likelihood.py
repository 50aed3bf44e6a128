"""Weibull's and Tobin's likelihoods, against R and against their own derivatives."""

import numpy as np
import pytest
from scipy import optimize, stats

import meerr
from meerr.outcomes.censored import Tobit
from tests.derivatives import assorted, jacobian, problem_of
from tests.helpers import ERROR, EXACT, assert_close, fit

PBC = meerr.datasets.load("pbc").query("day == 0")
DATA = assorted(120).eval("entry = time * (a > 0) / 3")
WEIBULL = "Surv(entry, time, died) ~ X + a"
TOBIT = "censored(floor, left=low) ~ X + a"


def test_weibull_is_survregs():
    # survreg(Surv(years, died) ~ albumin + age, weights=1 + floor(age) %% 4), with its
    # coefficients over minus its scale, and then one over that scale.
    results = fit(
        "Surv(years, died) ~ X + age | albumin ~ X + N(0, 0)",
        PBC,
        "naive",
        family="weibull",
        weights=1 + np.floor(PBC["age"]) % 4,
    )
    expected = [-0.61268931237, -1.25480502352, 0.03851303266, 1.259922638]
    assert_close(results.params, expected, 1e-6)


@pytest.mark.parametrize("method", ["naive", "moments"])
def test_tobit_is_survregs(method):
    # survreg(Surv(pmax(albumin, 3.3), albumin >= 3.3, type="left") ~ years + age,
    # dist="gaussian", robust=TRUE), with the scale's error by the delta method.
    data = PBC.assign(seen=PBC["albumin"].clip(lower=3.3), low=PBC["albumin"] < 3.3)
    model = meerr.eiv("censored(seen, left=low) ~ X + age | years ~ X + N(0, 0)", data)
    results = model.fit(method, cov_type="HC0")
    estimates = [3.43596630082, 0.03869383559, -0.00162550140, 0.32243365981]
    errors = [0.101050721542, 0.005981341525, 0.001841663048, 0.014818641081]
    assert_close(results.params, estimates, 1e-6)
    np.testing.assert_allclose(results.bse, errors, rtol=1e-4)


def weibull(problem, eta, shape):
    times, own = (
        problem.outcome.times,
        stats.weibull_min(shape, 0, np.exp(-eta / shape)),
    )
    last = np.where(problem.y, own.logpdf(times.time), own.logsf(times.time))
    return last - own.logsf(times.entry)


def tobit(problem, eta, variance):
    own = stats.norm(eta, np.sqrt(variance))
    seen = own.logpdf(problem.y) + np.log(2 * np.pi) / 2
    return np.where(problem.outcome.side, own.logcdf(problem.y), seen)


KINDS = pytest.mark.parametrize(
    ("formula", "family", "log"),
    [(WEIBULL, "weibull", weibull), (TOBIT, "gaussian", tobit)],
)


@KINDS
def test_log_likelihood_and_its_scores(formula, family, log):
    problem = problem_of(formula + ERROR, DATA, family=family)
    eta = np.linspace(-1, 1, problem.n)
    found = np.squeeze(problem.outcome.likelihood(problem, eta[:, None], 1.3))
    slopes = jacobian(lambda x: log(problem, eta + x[0], 1.3 * np.exp(x[1])), [0, 0])
    assert_close(found, [log(problem, eta, 1.3), *slopes], 1e-6)


@KINDS
def test_score_and_loss_are_those_of_the_profile_likelihood(formula, family, log):
    problem = problem_of(formula + ERROR, DATA, family=family, weights="weight")
    mean, regressor = problem.at_face_value(), problem.outcome.regressor(problem)
    best = regressor.fit(mean)
    value = best.nuisance[problem.outcome.block][0]
    assert_close(
        best.loss, -2 * problem.weights @ log(problem, mean.predictor(best.beta), value)
    )

    def total(x):
        return problem.weights @ log(problem, mean.predictor(x[:-1]), x[-1])

    beta = best.beta + 0.05
    value = optimize.minimize_scalar(
        lambda v: -total(np.append(beta, v)), bounds=(0.1, 5)
    ).x
    assert_close(
        regressor.score(mean, beta), jacobian(total, [*beta, value])[:-1], 1e-3
    )


def test_weibull_expects_as_many_events_as_there_are():
    problem = problem_of(WEIBULL + ERROR, DATA, family="weibull")
    assert_close(
        problem.regress(problem.at_face_value()).mean.sum(), DATA["died"].sum(), 1e-5
    )


def test_known_sigma_is_held():
    results = fit(TOBIT + EXACT, DATA, "moments", known={"sigma": 0.7})
    design = np.column_stack([np.ones(len(DATA)), DATA[["W", "a"]]])

    def log(beta):
        own = stats.norm(design @ beta, 0.7)
        return np.where(DATA["low"], own.logcdf(0), own.logpdf(DATA["floor"])).sum()

    assert_close(jacobian(log, results.params), 0, 1e-3)


def test_noise_in_a_censored_outcome_comes_off_sigma():
    noisy = "Y ~ X + a" + EXACT + " | censored(floor, left=low) ~ Y + N(0, 0.5)"
    plain, own = (fit(each, DATA, "moments").params for each in (TOBIT + EXACT, noisy))
    assert_close(own, [*plain[:3], np.sqrt(plain["sigma"] ** 2 - 0.25)], 1e-5)


@pytest.mark.parametrize("sign", [-1, 1])
def test_censored_residuals_fill_their_tail(sign):
    whole = stats.norm.ppf((np.arange(400) + 0.5) / 400, 0.3, 2)
    side = sign * (sign * whole > 1)
    outcome = problem_of(TOBIT + ERROR, DATA).outcome
    outcome = Tobit(**vars(outcome) | {"side": side})
    found = outcome.residuals(np.where(side, sign, whole) + 5, np.full(400, 5.0))
    assert_close(np.sort(found)[20:-20], whole[20:-20], 0.05)
