"""Classical error, from a stated sd, replicates or validated rows."""

import numpy as np
import pytest
from scipy import stats

import meerr
from benchmarks.designs import DESIGNS
from tests.helpers import (
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    quietly,
    refused,
    warned,
)


@pytest.mark.filterwarnings(
    "ignore:The measurement of X is far outside"
)  # t errors are
@pytest.mark.parametrize("name", DESIGNS)
def test_design_recovers_the_truth_and_covers(name):
    scenario, truth = DESIGNS[name]
    results, new = scenario.model(scenario.draw(1500, 0)).fit(), scenario.draw(4000, 1)
    assert_within_errors(results, truth)
    covered = coverage(
        results.predict_interval(new, 0.1, calibration="efficient"), new["y"]
    )
    assert covered == pytest.approx(0.9, abs=0.03)  # over three sds


@pytest.mark.parametrize(
    ("data", "formula", "slope", "error", "variance"),
    [
        (
            "nhanes_diet",
            "hdl ~ X + age + female | log(sugar1) + log(sugar2)",
            -2.09282,
            0.6713,
            0.33842,
        ),
        (
            "nhanes_bp",
            "hba1c ~ X + age + female | sbp1 + sbp2 + sbp3",
            0.0052242,
            0.001354,
            13.4653,
        ),
    ],
)
def test_replicates_agree_with_eivreg(data, formula, slope, error, variance):
    # The figures are from eivreg in the R package eivtools 0.1-8, another estimator.
    results = quietly(formula + " ~ X + N(0, s)", meerr.datasets.load(data))
    assert results.params["X"] == pytest.approx(slope, abs=error / 2)
    assert results.bse["X"] == pytest.approx(error, rel=0.2)
    assert results.params["s"] ** 2 == pytest.approx(variance, rel=1e-3)


def test_validated_quarter_recovers_the_slope_of_measured_weight():
    data = meerr.datasets.load("nhanes_weight")
    data["weight"] = data["weight"].where(data.index % 4 == 0)
    formula = "waist ~ X + height + age + female | weight_reported ~ a + b*X + N(0, s)"
    results = quietly(formula, data, validation="weight")
    assert results.params["X"] == pytest.approx(0.7735, abs=0.02)
    assert list(results.params.index[-4:]) == ["sigma", "a", "b", "s"]
    line = stats.linregress(*data.dropna()[["weight", "weight_reported"]].to_numpy().T)
    assert_close(results.params[["a", "b"]], [line.intercept, line.slope])


def test_sd_column_is_read_from_new_rows(data):
    data["s"] = np.where(data.index % 3, 0.4, 0)
    data["W"] = data["W"].where(data["s"] > 0, data["x"])
    results = fit("y ~ poly(X, 2) | W ~ X + N(0, s)", data)
    new = {"W": [1.5, 1.5, 1.5], "s": [0, 0.2, 0.4]}
    latent = results.predict_latent(new)
    assert list(latent.loc[0]) == [1.5, 0]
    assert latent["sd"].is_monotonic_increasing
    assert_close(results.predict({"W": 1.5}, error_sd=0.2), results.predict(new)[1])
    with refused("'s'"):
        results.predict({"W": 1.5})
    with warned("noisier"):
        results.predict_interval({"W": 1.5, "s": 1.0})
    with refused("row 1", "0 or more"):
        results.predict({"W": [1, 1], "s": [0.1, -0.1]})
