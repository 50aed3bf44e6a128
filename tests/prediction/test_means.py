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


def test_rows_with_no_reading_have_no_mean_and_no_error():
    results = fit("y ~ X" + ERROR, line(), "moments")
    table = results.get_prediction({"W": [np.nan, np.nan]}).summary_frame()
    assert len(table) == 2
    assert table.isna().all(axis=None)
