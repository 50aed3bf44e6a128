"""Forward differences, against derivatives by hand."""

import numpy as np

from meerr.numerics.jacobian import jacobian
from tests.helpers import assert_close


def product_and_sine(x):
    return np.array([x[0] * x[1], np.sin(x[1]), 3.0])


def test_each_row_is_the_derivative_in_one_entry():
    found = jacobian(product_and_sine, np.array([2, 1]), np.array([1e-7, 2e-7]))
    assert_close(found, [[1, 0, 0], [2, np.cos(1), 0]], 1e-6)


def test_an_entry_without_a_step_is_held():
    found = jacobian(product_and_sine, np.array([2.0, 1.0]), np.array([1e-7, 0]))
    assert_close(found, [[1, 0, 0], [0, 0, 0]], 1e-6)
