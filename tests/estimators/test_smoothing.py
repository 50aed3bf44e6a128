"""The smoother, against local linear regression done plainly."""

import numpy as np

from meerr.estimators.smoothing import Smoother
from tests.helpers import (
    assert_close,
)


def test_smoother_is_local_linear_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 2))
    y, bandwidth = np.sin(2 * x[:, 0]) + x[:, 1], np.array([0.5, 1.0])
    smoother = Smoother.pool(x, y)
    for row in np.argsort(np.abs(x).sum(axis=1))[:100:20]:
        gaps, others = np.delete(x - x[row], row, axis=0), np.delete(y, row)
        root = np.exp(-((gaps / bandwidth) ** 2).sum(axis=1) / 4)
        design = np.column_stack([root, gaps * root[:, None]])
        expected = np.linalg.lstsq(design, others * root, rcond=None)[0][0]
        # The smoother's slopes have a slight ridge.
        assert_close(smoother.leave_out(np.array([row]), bandwidth), expected, 0.02)
