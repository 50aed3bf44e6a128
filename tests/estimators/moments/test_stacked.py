"""The conditional score and Weibull's model, with their survival curves."""

import numpy as np
import pandas as pd
import pytest

import meerr
from tests.helpers import assert_close, assert_within_errors, fit, jackknife, rng

FORMULA = "Surv(t, d) ~ X + z | W ~ X + N(0, 0.6)"


def cohort(n):
    draw = rng()
    x, z = draw.normal(size=(2, n))
    event = draw.exponential(np.exp(-0.8 * x - 0.3 * z)) ** (1 / 1.5)
    end = draw.exponential(1.3 * np.exp(-0.5 * z))
    columns = {"t": np.minimum(event, end), "d": event < end, "z": z}
    return pd.DataFrame(columns | {"W": draw.normal(x, 0.6)})


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_strong_effect_and_its_curve_are_recovered(family, tmp_path):
    results = fit(FORMULA, cohort(12_000), family=family)
    assert results.method == "moments"
    assert_within_errors(results, {"X": 0.8, "z": 0.3}, 3)
    at, times = {"X": [1], "z": [0]}, np.array([0.3, 0.8])
    curve = results.predict_survival(at, times)
    true = np.exp(-np.exp(0.8) * times**1.5)
    assert (np.abs(curve["estimate"] - true) < 3 * curve["se"]).all()
    results.save(tmp_path / "fit")
    assert_close(meerr.load(tmp_path / "fit").predict_survival(at, times), curve)
    assert len(results.plot_survival({"X": [0, 1], "z": 0}).axes[0].lines) == 2


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_errors_of_slope_and_curve_agree_with_the_jackknife(family):
    def both(data):
        results = fit(FORMULA, data, "moments", family=family)
        curve = results.predict_survival({"X": [1], "z": [0]}, [0.5]).iloc[0]
        return [results.params["X"], curve["estimate"]], [results.bse["X"], curve["se"]]

    data = cohort(800)
    assert_close(jackknife(lambda d: both(d)[0], data) / both(data)[1], 1, 0.15)
