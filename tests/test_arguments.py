import numpy as np
import pytest

from tests.helpers import refused, warned


@pytest.mark.parametrize("alpha", [0, 1, -0.1, 95, np.nan, "0.05", None])
def test_alpha_outside_the_unit_interval(results, alpha):
    for call in (results.calibrate, results.conf_int, results.summary):
        with refused("alpha"):
            call(alpha)


def test_alpha_that_looks_like_the_level(results):
    for call in (results.predict_interval, results.conf_int):
        with warned("not the level.*alpha=0.05"):
            call(alpha=0.95)


def test_alpha_too_small_to_integrate(results):
    with refused("below 1e-6"):
        results.calibrate(1e-12)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"shape": "short"}, "Did you mean 'shortest'"),
        ({"calibration": "split"}, "'conformal'"),
        ({"error_sd": -1}, "0 or more"),
        ({"error_sd": [0.1, 0.2]}, "one number"),
        ({"center": 3}, "function"),
        ({"center": lambda d: d["W"], "shape": "adaptive"}, "constant"),
        ({"random_state": -1}, "random_state"),
    ],
)
def test_bad_interval_options(results, options, word):
    with refused(word):
        results.predict_interval(**options)
