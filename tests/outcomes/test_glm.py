"""The ordinary fit's parts, against statsmodels and numerical derivatives."""

import numpy as np
import pytest
import statsmodels.api as sm

import meerr
from tests.derivatives import (
    assert_errors_follow_the_weights,
    assorted,
    jacobian,
    problem_of,
)
from tests.helpers import ERROR, assert_close, fit

DATA = assorted(200)
DESIGN = sm.add_constant(DATA[["W", "a"]])
FAMILIES = {
    "y": sm.families.Gaussian(),
    "event": sm.families.Binomial(sm.families.links.Probit()),
    "count": sm.families.Poisson(),
    "amount": sm.families.Gamma(sm.families.links.Log()),
}


@pytest.mark.parametrize("y", FAMILIES)
def test_fit_is_statsmodels_with_the_observed_information(y):
    theirs = sm.GLM(DATA[y], DESIGN, FAMILIES[y]).fit(tol=1e-12)
    model = meerr.eiv(f"{y} ~ X + a" + ERROR, DATA, family=FAMILIES[y])
    own = model.fit("naive", cov_type="HC0")
    assert_close(own.params[:3], theirs.params, 1e-5)
    scores = theirs.model.score_obs(theirs.params)
    bread = np.linalg.inv(theirs.model.hessian(theirs.params, observed=True))
    assert_close(own.cov_params().iloc[:3, :3], bread @ scores.T @ scores @ bread, 1e-6)
    assert_close(own.params.get("sigma", 1), np.sqrt(theirs.scale), 1e-5)
    assert_close(own.resid_pearson, theirs.resid_pearson / np.sqrt(theirs.scale), 1e-4)


@pytest.mark.parametrize("y", FAMILIES)
def test_score_is_the_slope_of_the_loss(y):
    problem = problem_of(
        f"{y} ~ X + a" + ERROR, DATA, family=FAMILIES[y], weights="weight"
    )
    mean, regressor = problem.at_face_value(), problem.outcome.regressor(problem)

    def log(beta):
        fitted = problem.link.mean(mean.predictor(beta))
        return problem.weights * problem.family.logpdf(problem.y, fitted, 1.0)

    best = regressor.fit(mean)
    constant = problem.n * np.log(2 * np.pi) * (y == "y")
    assert_close(best.loss, -2 * log(best.beta).sum() - constant)
    beta = best.beta + 0.1
    assert_close(regressor.scores(mean, beta), jacobian(log, beta).T, 1e-6)
    assert_close(regressor.score(mean, beta), jacobian(log, beta).sum(axis=1), 1e-6)


def test_leverage_is_that_of_the_weighted_regression():
    family, successes = sm.families.Binomial(), DATA[["yes", "no"]]
    theirs = sm.GLM(successes, DESIGN, family).fit(tol=1e-12)
    mean, trials = theirs.fittedvalues, successes.sum(axis=1)
    weighted = DESIGN.mul(trials * mean * (1 - mean), axis=0).to_numpy()
    pull = DESIGN.to_numpy() @ np.linalg.inv(weighted.T @ DESIGN)
    kept = 1 - np.sum(pull * weighted, axis=1)
    rows = pull * ((DATA["yes"] - trials * mean) / kept).to_numpy()[:, None]
    own = fit("cbind(yes, no) ~ X + a" + ERROR, DATA, "naive", family="binomial")
    assert_close(own.cov_params(), len(DATA) * np.cov(rows.T, ddof=0))


@pytest.mark.parametrize(
    ("formula", "options", "tolerance"),
    [
        ("y ~ X + a", {}, 0.02),
        # alpha is orthogonal to the mean in expectation, and not in each sample.
        ("count ~ X", {"family": "negativebinomial"}, 0.1),
    ],
)
def test_error_of_sigma_and_of_alpha(formula, options, tolerance):
    assert_errors_follow_the_weights(
        formula + ERROR, DATA, "naive", tolerance=tolerance, **options
    )
