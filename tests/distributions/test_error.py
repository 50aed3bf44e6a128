"""The distributions of the measurement error."""

import numpy as np
import pytest
from scipy import stats

from meerr.distributions.error import LaplaceError, NormalError, StudentError
from tests.helpers import (
    assert_close,
)

Z = np.linspace(-4, 4, 17)


@pytest.mark.parametrize(
    ("distribution", "expected"),
    [
        (NormalError(), stats.norm()),
        (LaplaceError(), stats.laplace(scale=0.5**0.5)),
        (StudentError(5), stats.t(5, scale=0.6**0.5)),
    ],
)
def test_distributions_agree_with_scipy(distribution, expected):
    assert_close(distribution.logpdf(Z), expected.logpdf(Z))


def test_mean_of_two_laplace_errors_has_its_closed_form():
    expected = (1 + 2 * np.abs(Z)) * np.exp(-2 * np.abs(Z)) / 2
    assert_close(np.exp(LaplaceError().of_mean(2).logpdf(Z)), expected, 1e-4)
