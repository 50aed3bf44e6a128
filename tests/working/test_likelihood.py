"""The working density and its likelihood, where a normal gives closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import meerr
from meerr.core.integrable import integrable
from meerr.core.joint import State
from meerr.estimators.semiparametric import scope
from meerr.estimators.semiparametric.estimate import estimate, find_start
from meerr.estimators.semiparametric.starts import (
    first_fit,
    variance_bounds,
)
from meerr.model import design_of
from meerr.resources import computing
from meerr.working import likelihood
from meerr.working.density import normal_guess
from tests.derivatives import assorted, jacobian, problem_of
from tests.helpers import ERROR, assert_close, fit, quietly, rng

N = 180
X, Z, U, E = special.ndtri(stats.qmc.Halton(4, scramble=False).random(N + 1)[1:].T)
DATA = assorted(N).assign(W=3 + 2 * (X + 0.4 * U), y=X + 0.7 * E, z=0.6 * X + 0.8 * Z)
PART = " | W ~ X + N(0, 0.8)"


@pytest.fixture(autouse=True)
def as_in_a_fit():
    with computing(""):
        yield


def problem(latent="", **options):
    return integrable(problem_of("y ~ X" + PART + latent, DATA, **options))


def log_density(working, x):
    return working.splines(x) @ working.coefficients


def test_first_guess_matches_the_readings_moments():
    own = problem(" | X ~ z")
    working, x, sd = normal_guess(own, own.layout.start)
    w, z = DATA.sort_values("W")[["W", "z"]].to_numpy().T
    expected = np.polyval(np.polyfit(z, w, 1), z)
    variance = np.var(w - expected) - 0.64
    share = variance / (variance + 0.64)
    assert_close([x, sd], [expected + share * (w - expected), 0 * w + 0.8 * share**0.5])
    assert_close(log_density(working, x), -((x - w.mean()) ** 2) / (2 * variance))
    assert_close(
        own.observations.covariates @ working.slopes, (expected - w.mean()) / variance
    )


@pytest.mark.parametrize(("slope", "least"), [(0.5, 0.15 / 20), (9, 0.7 / 20)])
def test_sigma_stays_above_a_twentieth_of_the_scatter_that_the_error_causes(
    slope, least
):
    own = problem()
    beta = np.linalg.solve(own.mean.unwhiten, [0, slope])
    theta = own.layout.put(
        own.layout.put(own.layout.start, "mean", beta), "sigma", 0.49
    )
    working, x, _ = normal_guess(own, theta)
    bounds = variance_bounds(own, State(theta, working), x, np.full(N, 0.3))
    assert_close(bounds.range(own.layout, "sigma"), [least**2, 8 * 0.49])


def test_maximum_under_a_normal_is_the_method_of_moments():
    own = problem(weights="weight")
    state, bounds = first_fit(own, own.layout.start, None)
    found = likelihood.maximize(own, state, bounds, flexible=False, tolerance=1e-8)
    rows = DATA[["W", "y"]]
    mean, spread = (
        np.average(rows, 0, DATA["weight"]),
        np.cov(rows.T, aweights=DATA["weight"], ddof=0),
    )
    slope = spread[0, 1] / (spread[0, 0] - 0.64)
    beta = own.mean.unwhiten @ own.beta(found.state.theta)
    # The working normal is cut off at the ends of the support.
    assert_close(beta, [mean[1] - slope * mean[0], slope], 0.003)
    assert_close(
        own.scatter(found.state.theta), spread[1, 1] - slope * spread[0, 1], 0.003
    )
    log = stats.multivariate_normal(mean, spread).logpdf(rows)
    assert_close(
        found.log_likelihood / N, np.average(log, weights=DATA["weight"]), 0.003
    )
    # The leverages add up to the five parameters, less what the cut-off ends take.
    assert 4.7 < found.leverage.sum() <= 5


def test_scores_are_the_slopes_of_the_log_likelihood():
    own = problem(" | X ~ z", weights="weight")
    objective = likelihood.Objective(
        own, first_fit(own, own.layout.start, None)[0], True
    )
    x = objective.start + 0.03
    total = objective(x).total
    assert_close(total, jacobian(lambda x: objective(x).log_likelihood, x), 1e-4)


def test_flexible_density_finds_two_modes_that_the_readings_blur():
    data = assorted(2000)
    x = np.sign(data["a"]) + 0.4 * data["x"]
    data = data.assign(W=x + 0.4 * data["b"], y=x + 0.7 * data["c"])
    start = find_start(integrable(problem_of("y ~ X" + ERROR, data)), None)
    at = np.linspace(-2, 2, 41)
    true = stats.norm.pdf(at, [[-1], [1]], 0.4).mean(axis=0)
    found = start.state.working.average_density(at, np.zeros(1))
    blurred = stats.norm.pdf(at, [[-1], [1]], 0.4 * 2**0.5).mean(axis=0)
    assert np.linalg.norm(found - true) < 0.5 * np.linalg.norm(blurred - true)


def test_normal_working_model_has_exponential_tails():
    data = DATA.assign(
        W=DATA["W"].mask(DATA.index == 0, 15), y=DATA["y"].mask(DATA.index == 0, 6)
    )
    own = integrable(problem_of("y ~ X" + PART, data))
    working = estimate(own, find_start(own, None), "normal").state.working
    x = np.linspace(0, 16, 17)
    bend, slope, _ = np.polyfit(x[:7], log_density(working, x[:7]), 2)
    z = (x + slope / (2 * bend)) * np.sqrt(-2 * bend)
    found, expected = log_density(working, x), -special.huber(3.5, z)
    assert_close(found - found[3], expected - expected[3], 0.02)


def test_stated_density_is_put_on_the_measured_scale_and_given_tails():
    data = DATA.assign(v=np.exp(DATA["W"]))
    formula = "y ~ log(X) | log(v) ~ log(X) + N(0, 0.8)"
    design = design_of(
        meerr.eiv(formula, data, working_model=stats.lognorm(1.5, scale=np.exp(3)))
    )
    (density,) = scope.working_models(design)
    x, own, w = np.linspace(-2, 8, 11), integrable(design.problem), DATA["W"]
    assert_close(density(x), stats.norm.pdf(x, 3, 1.5), 1e-4)
    working = estimate(own, find_start(own, None), density).state.working
    tails = 0.02 * stats.laplace.pdf(x, w.mean(), w.std(ddof=0) / 2)
    assert_close(
        log_density(working, x), np.log(stats.norm.pdf(x, 3, 1.5) + tails), 0.01
    )


def test_sharpness_is_the_counts_move_for_one_sd_of_the_error():
    data = DATA.assign(count=np.round(np.exp(6 + X / 2)))
    own = problem_of("count ~ X" + PART, data, family="poisson")
    a, b = quietly("count ~ X" + PART, data, "naive", family="poisson").params
    expected = np.sqrt(np.exp(a + b * data["W"]).mean()) * np.expm1(0.8 * b)
    assert_close(scope.sharpness(own), expected)
    assert (
        scope.sharpness(
            replace(own, observations=replace(own.observations, y=own.y // 10))
        )
        == 0
    )


def test_outcomes_that_the_model_cannot_reach_are_named():
    """Counts of millions grow as exp(X**2), and a natural spline ends in a line."""
    draw = rng()
    assigned = (draw.gamma(2, size=1300) - 2) / 2**0.5
    x = draw.normal(assigned, 1.2)
    data = {"a": assigned, "y": draw.poisson(3000 * np.exp(0.4 * x + 0.06 * x**2))}
    with pytest.raises(meerr.MeerrError, match="all but impossible.*negativebinomial"):
        fit("y ~ ns(X, 3) | X ~ a + N(0, 1.2)", data, family="poisson")
