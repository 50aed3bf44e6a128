"""Newton's method on equations whose roots are known."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

from meerr.numerics.equations import Differenced
from meerr.numerics.newton import newton
from tests.helpers import assert_close, line


@pytest.mark.parametrize("cautious", [False, True])
@pytest.mark.parametrize("start", [0.0, -4.0])
def test_root_and_sandwich_are_those_of_a_logistic_fit(start, cautious):
    data = line()
    x, y = sm.add_constant(data[["W", "a"]].to_numpy()), data["y"].to_numpy() > 1

    def scores(beta):
        return x * (y - special.expit(x @ beta))[:, None]

    root = newton(
        lambda b: Differenced(scores, b), np.full(3, start), 100, cautious=cautious
    )
    expected = sm.Logit(y, x).fit(disp=0, cov_type="HC0")
    assert root.converged
    assert_close(root.x, expected.params, 1e-5)
    influence = root.point.rows @ root.point.inverse
    assert_close(np.linalg.norm(influence, axis=0) / len(y), expected.bse, 1e-5)


@pytest.mark.parametrize(("start", "converged"), [(0.1, True), (0.0, False)])
def test_root_that_is_a_minimum_is_not_called_converged(start, converged):
    # The slope of x^2/2 - x^4/4, which has a minimum at 0 and a maximum at 1.
    def evaluate(x):
        return Differenced(lambda x: (x - x**3)[None], x, (x**4 / 4 - x**2 / 2).item())

    root = newton(evaluate, np.array([start]), 50)
    assert root.converged == converged
    assert_close(root.x, 1 if converged else 0, 1e-5)
