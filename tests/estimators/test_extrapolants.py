"""SIMEX's curves, against numpy and numerical derivatives."""

import numpy as np
import pytest

from meerr.estimators.simex import MULTIPLES, extrapolate
from tests.derivatives import jacobian
from tests.helpers import assert_close

AT = np.array([-1.0, 0.7])


@pytest.mark.parametrize(("name", "degree"), [("linear", 1), ("quadratic", 2)])
def test_polynomial(name, degree):
    def curve(path):
        return np.polyval(np.polyfit([0, 0.5, 1, 1.5, 2], path, degree), AT)

    path = np.exp(-MULTIPLES)
    values, gradient = extrapolate(path, name, AT)
    assert_close(values, curve(path))
    assert_close(gradient, jacobian(curve, path).T)


@pytest.mark.parametrize("c", [0.05, 0.3, 0.8])
def test_rational_curve_is_recovered_with_its_gradient(c):
    path = 1 + 2 / (1 + c * MULTIPLES)
    values, gradient = extrapolate(path, "rational", AT)
    assert_close(values, 1 + 2 / (1 + c * AT), 1e-6)
    slopes = jacobian(lambda path: extrapolate(path, "rational", AT)[0], path, 1e-4)
    assert_close(gradient, slopes.T, 1e-3)


@pytest.mark.parametrize(("c", "held"), [(-0.2, 0), (2, 0.85)])
def test_rational_curve_at_a_bound_is_linear_in_the_path(c, held):
    path = 1 + 2 / (1 + c * MULTIPLES)
    values, gradient = extrapolate(path, "rational", AT)
    line = np.polyfit(MULTIPLES / (1 + held * MULTIPLES), path, 1)
    assert_close(
        [values, gradient @ path], [np.polyval(line, AT / (1 + held * AT))] * 2, 1e-5
    )
