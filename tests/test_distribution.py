"""The distribution of the true values."""

import numpy as np
from scipy import stats

import meerr
from tests.helpers import (
    ERROR,
    assert_covers,
    fit,
    line,
    refused,
    warned,
)

REPLICATES = "W + W2 ~ X + N(0, s)"
LEVELS = [0.05, 0.5, 0.95]


def test_usual_intake_is_the_mean_of_the_readings():
    data = np.exp(line(3000)[["W", "W2"]])
    found = meerr.deconvolve("log(W) + log(W2) ~ log(X) + N(0, s)", data, usual=True)
    assert_covers(found.quantile(LEVELS), np.exp(stats.norm.ppf(LEVELS) + 0.4**2 / 2))
    with refused("transform on the true value"):
        meerr.deconvolve("log(W) + log(W2) ~ X + N(0, s)", data, usual=True)


def test_groups_covariates_and_weights():
    data = line(1500).assign(high=lambda d: d["a"] > 0)
    data[["W", "W2"]] += data[["high"]].to_numpy() * 2
    groups = meerr.deconvolve(REPLICATES, data, by="high")
    assert_covers(groups.mean(), [0, 2])
    assert len(groups.plot().axes[0].lines) == 2
    weights = np.where(data["high"], 3, 1)
    pooled = meerr.deconvolve(REPLICATES + " | X ~ high", data, weights=weights)
    assert_covers(pooled.mean(), 1.5)


def test_results_have_a_distribution():
    assert_covers(fit("y ~ X" + ERROR, line(1500)).latent_distribution().sd(), 1)


def test_data_that_cannot_tell_are_refused_or_warned_of():
    data = line()
    with refused("add replicates"):
        meerr.deconvolve("W ~ X + N(0, s)", data)
    with refused("reliability"):
        meerr.deconvolve("W ~ X + N(0, reliability=0.05)", data)
    with warned("share the lowest value"), warned("two-part model"):
        meerr.deconvolve(REPLICATES, data[["W", "W2"]].clip(lower=0))
