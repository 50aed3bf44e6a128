"""An outcome that has a measurement error of its own."""

import numpy as np
import pytest
from scipy import optimize

from tests.helpers import (
    fit,
    line,
    rng,
)


@pytest.mark.parametrize("n", [30, 1000])
def test_deming_regression_has_its_closed_form(n):
    data = line(n)
    (xx, xy), (_, yy) = data[["W", "y"]].cov().to_numpy()
    slope = (yy - 4 * xx + np.sqrt((yy - 4 * xx) ** 2 + 16 * xy**2)) / (2 * xy)
    results = fit("y ~ X | W ~ X + N(0, 0.5*sigma)", data)
    assert results.params["X"] == pytest.approx(slope, abs=0.1 * results.bse["X"])


@pytest.mark.parametrize("n", [12, 300])
def test_no_intrinsic_scatter_gives_yorks_line(n):
    x = np.linspace(0, 8, n)
    x_err, y_err = np.geomspace(0.03, 1, n), np.geomspace(1, 0.05, n)
    data = {
        "x": rng().normal(x, x_err),
        "y": rng(1).normal(5 - x / 2, y_err),
        "x_err": x_err,
        "y_err": y_err,
    }

    def distances(line):
        return (data["y"] - line[0] - line[1] * data["x"]) / np.hypot(
            y_err, line[1] * x_err
        )

    york = optimize.least_squares(distances, [5, -0.5])
    error = np.sqrt(np.linalg.inv(york.jac.T @ york.jac)[1, 1])
    results = fit(
        "Y ~ X | x ~ X + N(0, x_err) | y ~ Y + N(0, y_err)", data, known={"sigma": 0}
    )
    assert results.params["X"] == pytest.approx(york.x[1], abs=error / 2)


def test_error_in_the_outcome_comes_off_sigma_and_off_the_true_outcomes_interval():
    data = line(2000)
    plain = fit("y ~ X | W ~ X + N(0, 0.4)", data)
    latent = fit("Y ~ X | W ~ X + N(0, 0.4) | y ~ Y + N(0, 0.5)", data)
    assert latent.params["sigma"] ** 2 + 0.25 == pytest.approx(
        plain.params["sigma"] ** 2, rel=2e-3
    )
    measured, true = (
        latent.calibrate(error_sd=sd).zeta / 1.96 for sd in (None, {"Y": 0})
    )
    assert measured**2 - true**2 == pytest.approx(0.25, rel=0.03)
