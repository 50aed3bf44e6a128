"""The efficient score, against integration that shares none of its nodes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import meerr
from meerr.core.integrable import integrable
from meerr.distributions.working import Splines
from meerr.estimators.base import Settings
from meerr.estimators.semiparametric.estimate import estimate, find_start
from meerr.estimators.semiparametric.fit import Semiparametric
from meerr.estimators.semiparametric.jacobian import differentiate
from meerr.estimators.semiparametric.projection import project, projection_grid
from meerr.inference.covariance import covariance
from meerr.intervals.request import Request
from meerr.intervals.shapes import Constant
from meerr.model import design_of
from meerr.quadrature.groups import group_rows
from meerr.quadrature.posterior import expectations
from meerr.resources import computing
from meerr.studies import paper_scenario
from tests.helpers import ERROR, FORMULA, simulated


def solved(problem, working_model="auto"):
    with computing(""):
        problem = integrable(problem)
        return estimate(problem, find_start(problem, None), working_model)


def mean_scores(fit, row, x):
    """Return E[S* | x, z] and E[S_eff | x, z] in sds, by a fine rule in W and Y."""
    problem, discretization = fit.problem, fit.discretization
    joint, own = problem.joint(fit.state), problem.rows(fit.state).take(np.array([row]))
    group = discretization.groups[0]
    lattice = projection_grid(
        joint, group, own.sd[0], discretization.steepness, problem.n
    )
    system = project(joint, own, group, lattice)

    z = np.linspace(-6, 6, 49) + 0.037
    errors, noise = (grid.ravel() for grid in np.meshgrid(z, z))
    weights = stats.norm.pdf(errors) * stats.norm.pdf(noise) * (z[1] - z[0]) ** 2
    mean = joint.outcome.response(joint.curves(np.array([x])) @ own.loadings[0])
    rows = replace(own.take(np.zeros(len(errors), int)), w=x + own.sd * errors)
    layout = group_rows(joint, rows, discretization.steepness, bounded=True)
    seen = expectations(joint, rows, layout, mean + joint.sigma * noise)
    efficient = seen.scores - seen.basis @ system.score
    return (
        weights
        @ np.array([seen.scores, efficient])
        / np.sqrt(np.diag(system.covariance))
    )


@pytest.mark.parametrize("working_model", ["normal", "uniform"])
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("poly(X, 2) + age", {}),
        ("X * age", {}),
        ("X + gender", {"mean_function": np.exp}),
    ],
)
def test_score_has_mean_zero_given_x_and_z(terms, options, working_model):
    problem = design_of(
        meerr.eiv(f"y ~ {terms}{ERROR}", simulated(), **options)
    ).problem
    fit = solved(problem, working_model)
    x = np.linspace(-3, 3, 25) + 0.0123
    means = np.array([[mean_scores(fit, row, at) for at in x] for row in (20, 170)])
    weights = stats.norm.pdf(x) / stats.norm.pdf(x).sum()
    working, efficient = np.sqrt(np.einsum("j,rjsq->rsq", weights, means**2)).max(
        axis=(0, 2)
    )
    # The splines leave a ripple in x, larger under the uniform's hard edges. It
    # cancels over a smooth distribution of X.
    assert efficient < min(
        {"normal": 0.01, "uniform": 0.06}[working_model], working / 2
    )
    assert np.abs(weights @ means[:, :, 1]).max() < 0.001


def test_what_the_splines_miss_falls_as_they_grow():
    problem = design_of(meerr.eiv(FORMULA, simulated(), mean_function=np.exp)).problem
    misses = []
    for size in (5, 8, 14):
        splines = Splines.covering(
            problem.measured.readings.mean, *problem.splines.support, size
        )
        fit = solved(replace(problem, splines=splines), "normal")
        misses.append(
            max(np.abs(mean_scores(fit, 150, x)[1]).max() for x in (-1.2, 0.1, 1.3))
        )
    assert misses[0] > misses[1] > misses[2]


@pytest.mark.parametrize("mean_model", [1, 2, 3])
def test_doubling_the_nodes_changes_nothing_that_matters(mean_model):
    scenario = paper_scenario(2, mean_model)
    problem, found = (
        integrable(design_of(scenario.model(scenario.draw(300))).problem),
        [],
    )
    with computing(""):
        start = find_start(problem, None)
        for refine in (1.0, 2.0):
            own = estimate(replace(problem, refine=refine), start, "auto")
            fit = Semiparametric(own, ["auto"], 0, Settings())
            zeta = fit.predictor.efficient(Request(0.1, Constant())).threshold
            variances = np.append(
                np.diag(covariance(fit.influence, problem.sampling))[:5],
                zeta.variance / 300,
            )
            found.append((np.append(fit.theta[:5], zeta.zeta), np.sqrt(variances)))
    (coarse, coarse_errors), (fine, errors) = found
    assert np.abs((coarse - fine) / errors).max() < 0.05
    np.testing.assert_allclose(coarse_errors, errors, rtol=0.03)


def test_jacobian_agrees_with_moving_each_parameter():
    formula = "y ~ X * age + gender | W + W2 ~ X + N(0, s)"
    fit = solved(design_of(meerr.eiv(formula, simulated())).problem)
    jacobian = differentiate(
        fit.discretization, fit.state, fit.root.evaluation
    ).jacobian
    for k in np.flatnonzero(fit.problem.layout.estimated):
        step = 1e-4 * (np.arange(len(fit.state.theta)) == k)
        up, down = (
            fit.discretization.evaluate(
                replace(fit.state, theta=fit.state.theta + move)
            ).scores
            for move in (step, -step)
        )
        np.testing.assert_allclose(
            jacobian[:, k], (up - down).mean(axis=0) / 2e-4, atol=2e-3
        )
