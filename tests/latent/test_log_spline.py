"""The density's likelihood, against scipy and numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import meerr
from meerr.latent.density import Likelihood, LogSpline, likelihoods, quantiles
from tests.derivatives import assorted, jacobian, problem_of
from tests.helpers import ERROR, assert_close, refused, rng

DATA = assorted(80).assign(positive=lambda d: np.exp(d["W"] / 3))


def laid_out(part=ERROR, covariates=0):
    problem = problem_of("y ~ X" + part, DATA, weights="weight")
    given = problem.measured, problem.layout, problem.layout.start
    model = LogSpline.covering(
        *given, rng().normal(size=(80, covariates)), problem.weights
    )
    return problem, model, likelihoods(*given, model.edges, blurred=True)


@pytest.mark.parametrize(
    ("part", "density"),
    [
        ("W + W2 ~ X + N(0, 0.4)", lambda x, step: stats.norm(x, 0.4 / 2**0.5)),
        ("W ~ X + Laplace(0, 0.4)", lambda x, step: stats.laplace(x, 0.4 / 2**0.5)),
        ("positive ~ X + N(0, 0.1*X)", lambda x, step: stats.norm(x, 0.1 * x)),
        ("W ~ X + N(0, 0.001)", lambda x, step: stats.norm(x, step[0] / 3)),
    ],
)
def test_readings_likelihoods(part, density):
    problem, model, found = laid_out(" | " + part)
    x, step = (model.edges[1:] + model.edges[:-1]) / 2, np.diff(model.edges)
    expected = density(x, step).pdf(problem.measured.readings.mean[:, None])
    assert_close(found, expected / expected.max(axis=1, keepdims=True))


def test_error_finer_than_a_cell_is_integrated_over_it():
    problem, edges = problem_of("y ~ X | W ~ X + N(0, 0.05)", DATA), np.arange(-6.0, 7)
    found = likelihoods(problem.measured, problem.layout, problem.layout.start, edges)
    readings = problem.measured.readings.mean[:, None]
    expected = np.diff(stats.norm(readings, 0.05).cdf(edges))
    assert_close(found, expected / expected.max(axis=1, keepdims=True))


@pytest.mark.parametrize("covariates", [0, 2])
def test_penalised_likelihood_and_its_derivatives(covariates):
    problem, model, of_readings = laid_out(covariates=covariates)
    model, x = replace(model, penalty=3.0), rng(1).normal(0, 0.5, 19 + covariates)
    point = Likelihood(model, of_readings, x)
    tilt = model.covariates @ x[19:]
    masses = special.softmax(model.basis @ x[:19] + np.outer(tilt, model.line), axis=1)
    penalty = 3 * np.sum(np.diff(np.insert(x[:19], 10, 0), 3) ** 2) / 2
    log = problem.weights @ np.log(np.sum(masses * of_readings, axis=1))
    assert_close(point.loss, penalty - log)
    assert_close(
        model.cumulative(x)[1:], np.average(masses.cumsum(axis=1), 0, problem.weights)
    )

    def at(x):
        own = Likelihood(model, of_readings, x)
        return np.append(own.loss, own.score)

    slopes = jacobian(at, x)
    assert_close(slopes, -np.column_stack([point.score, point.information]), 1e-6)
    spread = np.linalg.slogdet(point.information)[1]
    assert_close(point.evidence, log - penalty + 17 * np.log(3) / 2 - spread / 2)


def test_grid_and_splines_are_even():
    problem, model, _ = laid_out()
    w = problem.measured.readings.mean
    assert_close(
        model.edges[[0, -1]], [w.min() - np.ptp(w) / 100, w.max() + np.ptp(w) / 100]
    )
    middles = (model.edges[1:] + model.edges[:-1]) / 2
    assert_close(model.line, (middles - w.mean()) / np.sqrt(w.var() - 0.16))
    whole = np.insert(model.basis, 10, 1 - model.basis.sum(axis=1), axis=1)
    assert_close(whole, whole[::-1, ::-1])


def test_quantiles_without_error_are_the_samples():
    problem, levels = problem_of("y ~ X | W ~ X + N(0, 0)", DATA), np.array([0.2, 0.7])
    given = problem.measured, problem.layout, problem.layout.start
    w, counts = np.sort(DATA["W"]), 1 + 3 * (np.arange(80) > 50)
    assert_close(quantiles(*given, np.ones(80), levels), np.quantile(w, levels))
    expected = np.quantile(np.repeat(w, counts), levels, method="inverted_cdf")
    assert_close(quantiles(*given, counts * 1.0, levels), expected)


def test_readings_that_cannot_tell_a_distribution():
    with refused("reliability is 0.0"):
        meerr.deconvolve("W ~ X + N(0, reliability=0.09)", DATA)
    with refused("needs readings with a classical error"):
        laid_out(" | X ~ W + N(0, 0.4)")
