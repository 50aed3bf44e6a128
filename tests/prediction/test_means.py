"""Predicted means with their errors."""

import numpy as np
import pytest

from tests.helpers import (
    ERROR,
    fit,
    jackknife,
    line,
)


@pytest.mark.parametrize(
    "method", ["semiparametric", "moments", "regression_calibration"]
)
def test_mean_given_the_reading_has_the_jackknifes_error(method):
    data, new = line(1200), {"W": [-1, 1.5]}

    def results(rows, **options):
        return fit("y ~ X" + ERROR, rows, method, working_model="normal", **options)

    own = results(data, cluster=np.arange(1200) % 12).get_prediction(new).se_mean
    np.testing.assert_allclose(
        own, jackknife(lambda rows: results(rows).predict(new), data, 12), rtol=0.1
    )
