"""The error's parameters and their standard errors, against closed forms."""

import numpy as np
import pytest

import meerr
from tests.helpers import (
    assert_close,
    fit,
    jackknife,
    line,
    quietly,
    refused,
    rng,
)

GROUPS = 12


@pytest.mark.parametrize(
    "method", ["semiparametric", "moments", "regression_calibration"]
)
def test_substudy_adds_its_variance_by_the_delta_method(method):
    data, other = line(3000).drop(columns="W2"), line(150, 1)[["W", "W2"]]
    results = fit("y ~ X | W + W2 ~ X + N(0, s)", data, method, external=other)
    squares = (other["W"] - other["W2"]) ** 2 / 2
    assert results.params["s"] ** 2 == pytest.approx(squares.mean())
    stated = fit(f"y ~ X | W ~ X + N(0, var={squares.mean()})", data, method)
    extra = results.params["X"] / (data["W"].var() - squares.mean()) * squares.sem()
    assert results.bse["X"] ** 2 - stated.bse["X"] ** 2 == pytest.approx(
        extra**2, rel=0.1
    )


def test_validated_regression_is_weighted_least_squares():
    data = line(300)
    data[["W", "W2"]] = 1 + 3 * data[["W", "W2"]]
    data["W2"] = data["W2"].where(data.index % 2 == 0)
    data["true"] = data["x"].where(data.index < 30)
    model = meerr.eiv("y ~ X | W + W2 ~ u + 2*v*X + N(0, s)", data, validation="true")
    results = model.fit("moments", cov_type="HC0")

    readings = data[["W", "W2"]]
    mean, count = readings.mean(axis=1), readings.count(axis=1)
    design = np.column_stack([np.ones(30), 2 * data["x"][:30]])
    weighted = design * count[:30].to_numpy()[:, None]
    solver = np.linalg.solve(weighted.T @ design, weighted.T)
    residual = mean[:30] - design @ solver @ mean[:30]
    assert_close(results.params[["u", "v"]], solver @ mean[:30])
    assert_close(results.bse[["u", "v"]], np.sqrt(solver**2 @ residual**2))
    squares = np.nansum(readings.sub(mean, axis=0) ** 2) + count[:30] @ residual**2
    assert_close(results.params["s"] ** 2, squares / (150 + 30 - 2))


def test_error_sds_standard_error_is_that_of_a_mean_square():
    data = line()
    results = meerr.eiv("y ~ X | W + W2 ~ X + N(0, s)", data).fit(cov_type="HC0")
    squares = (data["W"] - data["W2"]) ** 2 / 2
    assert_close(results.bse["s"], squares.sem(ddof=0) / (2 * np.sqrt(squares.mean())))


def test_error_correlations_standard_error_is_that_of_a_correlation():
    n, rho = 4000, 0.7
    data = line(n)
    errors = rng(1).multivariate_normal([0, 0], [[1, rho], [rho, 1]], (2, n)) / 2
    data[["u1", "v1"]], data[["u2", "v2"]] = data[["x", "a"]].to_numpy() + errors
    formula = "y ~ U + V | u1 + u2 ~ U + N(0, su) | v1 + v2 ~ V + N(0, sv)"
    error = fit(formula, data, "moments").bse["corr(U, V)"]
    assert error == pytest.approx((1 - rho**2) / np.sqrt(n), rel=0.1)


def test_error_sd_carries_the_uncertainty_of_a_box_cox_power():
    data = line(2400)
    data[["W", "W2"]] = np.exp(3 + data[["W", "W2"]] / 2)
    formula = "y ~ log(X) | boxcox(W) + boxcox(W2) ~ boxcox(X) + N(0, s)"

    def first_stage(rows, **more):
        return quietly(formula, rows, "regression_calibration", **more)

    names = ["boxcox", "s"]
    expected = jackknife(lambda rows: first_stage(rows).params[names], data, GROUPS)
    own = first_stage(data, cluster=np.arange(2400) % GROUPS)
    assert_close(own.bse[names] / expected, 1, 0.05)


def test_one_replicate_cannot_give_the_error_sd():
    data = line()
    data["W2"] = data["W2"].where(data.index == 0)
    with refused("too few", "known="):
        fit("y ~ X | W + W2 ~ X + N(0, s)", data)
