"""Residuals without a row's own pull, against refits."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

from meerr.core.observations import Sampling
from meerr.estimators.smoothing import Smoother
from meerr.inference.leverage import left_out, leverage
from meerr.intervals.request import Request
from meerr.intervals.shapes import Constant
from meerr.intervals.threshold import asymmetry
from tests.derivatives import assorted
from tests.helpers import ERROR, assert_close, fit, rng

DATA = assorted(120)


def test_row_with_a_level_to_itself_has_leverage_one_and_a_finite_residual():
    design = np.column_stack([np.ones(5), np.eye(5)[0], np.zeros(5)])
    assert_close(
        leverage(design, np.array([3, 1, 1, 2, 4.0])), [1, 1 / 8, 1 / 8, 1 / 4, 1 / 2]
    )
    own = design[:, :2]
    found = left_out(np.ones(5), own, np.linalg.pinv(own).T, Sampling.simple(5))
    assert_close(found, [10, *[4 / 3] * 4])


def test_cluster_is_left_out_to_first_order():
    design, cluster = sm.add_constant(DATA["W"]).to_numpy(), np.arange(120) // 3
    residual = sm.OLS(DATA["y"].to_numpy(), design).fit().resid
    sampling = Sampling(np.ones(120), cluster=cluster)
    hat = design @ np.linalg.pinv(design) * (cluster == cluster[:, None])
    found = left_out(residual, design, np.linalg.pinv(design).T, sampling)
    assert_close(found, residual + hat @ residual)


@pytest.mark.parametrize("method", ["naive", "regression_calibration"])
def test_lines_width_is_a_quantile_of_its_press_residuals(method):
    press = (
        sm.OLS(DATA["y"], sm.add_constant(DATA[["W", "a"]]))
        .fit()
        .get_influence()
        .resid_press
    )
    results = fit("y ~ X + a" + ERROR, DATA, method)
    for side, scores in ("both", np.abs(press)), ("upper", press):
        zeta = results.calibrate(0.2, side=side).zeta
        assert_close(zeta, np.quantile(scores, 0.8, method="weibull"))


def test_own_center_has_a_plain_quantile_and_its_binomial_variance():
    results = fit("y ~ X" + ERROR, DATA, "naive")
    own, ranked = (
        results.calibrate(0.2, center=lambda rows: 2 * rows["W"], calibration=each)
        for each in ("efficient", "empirical")
    )
    assert_close(
        own.zeta, np.quantile(abs(DATA["y"] - 2 * DATA["W"]), 0.8, method="weibull")
    )
    assert_close(own.variance, ranked.variance)


def local_line(x, y, weights, at, bandwidth):
    """Ridge regression under a normal kernel, on what a global line leaves."""
    line = sm.WLS(y, sm.add_constant(x), weights[0]).fit()
    own = weights[1] * np.exp(-np.sum(((x - at) / bandwidth) ** 2, axis=1) / 2)
    design = sm.add_constant(x - at) * np.sqrt(own / own.sum())[:, None]
    ridge = np.diag([0, *(0.02 * np.minimum(bandwidth, 1) ** 2)])
    target = design.T @ (line.resid * np.sqrt(own / own.sum()))
    return (
        line.params @ [1, *at] + np.linalg.solve(design.T @ design + ridge, target)[0]
    )


@pytest.mark.parametrize(
    ("n", "tolerance"), [(100, 1e-7), (900, 0.01)], ids=["rows", "cells"]
)
def test_weighted_smoother_with_and_without_a_row(n, tolerance):
    x, weights = rng().normal(size=(n, 2)), rng(1).uniform(1, 3, n)
    y, bandwidth = np.sin(2 * x[:, 0]) + rng(2).normal(x[:, 1]), np.array([0.5, 2.0])
    smoother, rows = Smoother.pool(x, np.zeros(n), weights).of(y), np.arange(6)
    kept = [local_line(x, y, (weights, weights), x[k], bandwidth) for k in rows]
    without = [
        local_line(x, y, (weights, weights * (np.arange(n) != k)), x[k], bandwidth)
        for k in rows
    ]
    assert_close(smoother.predict(x[rows], bandwidth), kept, tolerance)
    assert_close(smoother.leave_out(rows, bandwidth), without, tolerance)
    centroids = [
        np.average(x[own], 0, weights[own])
        for own in smoother.cell[rows, None] == smoother.cell
    ]
    assert_close(
        smoother.by_cell(bandwidth)[rows],
        smoother.predict(np.array(centroids), bandwidth),
    )


def test_no_nearby_bandwidth_of_the_reading_predicts_better():
    x = rng().normal(size=(150, 7))
    x[:, 5:] = np.sign(x[:, 5:])
    y = rng(1).normal(np.sin(2 * x[:, 0]), 0.3)
    smoother = Smoother.pool(x, y)
    best = smoother.choose_bandwidth(y)
    errors = [
        np.sum((y - smoother.leave_out(np.arange(150), best * [k, *[1] * 6])) ** 2)
        for k in (1, 1.4, 1 / 1.4)
    ]
    assert np.argmin(errors) == 0
    # So many columns share one bandwidth for the numbers, and one for the flags.
    assert np.ptp(best[1:5]) == np.ptp(best[5:]) == 0


@pytest.mark.parametrize("method", ["naive", "moments"])
def test_fitted_center_moves_coverage_by_the_weighted_density_at_the_limit(method):
    own = fit("y ~ X" + ERROR, DATA, method, weights="weight")._analysis.fit.predictor
    problem, request = own.problem, Request(0.2, replace(Constant(), side="upper"))
    if method == "naive":
        residual, found = own.residuals, own._drift(0.2, "upper")
        shown = problem.y - own.fitted.mean
    else:
        residual, found = own._left_out, own.drift(request)
        shown = residual
    design, weights = sm.add_constant(problem.measured.readings.mean), problem.weights
    rate = (weights * asymmetry(residual, 0.2, "upper")) @ design
    pulls = np.linalg.solve(design.T * weights @ design, design.T * weights * shown)
    assert_close(found, rate @ pulls)
