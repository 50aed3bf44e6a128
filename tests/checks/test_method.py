"""The default keeps what the user has stated, or says that it could not."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import (
    ERROR,
    fit,
    line,
    quietly,
    warned,
)

# Pearson's points with York's weights, as in York, "Least-squares fitting of a
# straight line".
YORK = pd.DataFrame(
    {
        "x": [0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4],
        "y": [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5],
        "sx": np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5,
        "sy": np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5,
    }
)


def test_known_sigma_is_kept_and_gives_yorks_line():
    formula = "Y ~ X | x ~ X + N(0, sx) | y ~ Y + N(0, sy)"
    results = quietly(formula, YORK, known={"sigma": 0})
    assert results.method == "semiparametric"
    assert results.params["X"] == pytest.approx(-0.4805, abs=0.005)
    assert results.params["Intercept"] == pytest.approx(5.4799, abs=0.03)


def test_quartiles_that_are_taken_for_true_steps_are_named():
    formula = "y ~ qcut(X, 4)" + ERROR
    with warned("level within each bin of qcut"):
        fit(formula, line(2000), "regression_calibration")
    fit("y ~ qcut(X, 4) | x ~ X + N(0, 0.001)", line(2000), "regression_calibration")
