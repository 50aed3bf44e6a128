"""The arguments of ``fit``."""

import numpy as np

from tests.helpers import FORMULA, assert_close, fit, refused


def test_start_params_by_position_or_name(results):
    for start in (results.params, results.params.to_numpy(), np.ones(5)):
        assert_close(
            results.model.fit(start_params=start).params / results.bse,
            results.tvalues,
            0.05,
        )
    with refused("start_params", "'Intercept'"):
        results.model.fit(start_params=[1, 2])


def test_unknown_method(data):
    with refused("'direct'"):
        fit(FORMULA, data, "bayes")
