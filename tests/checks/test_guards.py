"""A stated error that cannot be right, and rows that are not data."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import meerr
from meerr.errors import collecting_warnings
from tests.helpers import (
    ERROR,
    EXACT,
    fit,
    line,
    refused,
    rng,
    warned,
)


@pytest.mark.parametrize("reliability", [0.3, 0.6])
def test_impossible_reliability_is_told_the_least_possible(reliability):
    data = line()
    with warned("reliability of at least") as caught:
        fit(f"y ~ X | W ~ X + N(0, reliability={reliability})", data)
    least = re.search(r"at least ([\d.]*\d)", " ".join(str(w.message) for w in caught))
    assert float(least[1]) == pytest.approx(data["W"].corr(data["y"]) ** 2, abs=0.01)


@pytest.mark.parametrize("size", ["0.15*W", "s"])
def test_sd_worked_out_from_the_reading(size):
    x = rng().uniform(1, 10, 2000)
    data = pd.DataFrame(
        {"W": rng(1).normal(x, 0.15 * x), "y": rng(2).normal(1 + 2 * x, 0.8)}
    )
    with warned(".") as caught:
        fit(f"y ~ X | W ~ X + N(0, {size})", data.assign(s=0.15 * data["W"]), "moments")
    assert "N(0, 0.15*X)" in str(caught[0].message)


def test_reading_of_two_values_is_misclassification():
    x = rng().binomial(1, 0.5, 400)
    data = {"W": x ^ rng(1).binomial(1, 0.1, 400), "y": rng(2).normal(1 + 2 * x, 0.8)}
    with warned("misclassification"):
        fit("y ~ X | W ~ X + N(0, 0.2)", data, "moments")


def test_leftover_variable_that_the_replicates_contradict():
    s = 0.2  # noqa: F841
    with warned(r"replicates put the error sd of X at 0\.[34].*your variable"):
        meerr.eiv("y ~ X | W + W2 ~ X + N(0, s)", line()).fit()


def test_totals_row_is_named():
    data = line()[["y", "W"]] + 3
    data.loc["Total"] = data.sum()
    with warned("row 'Total'"):
        fit("y ~ X" + ERROR, data, "naive")


def test_row_that_decides_the_slope_is_named():
    data = line()
    data.loc[17, ["W", "y"]] = 30, -20
    with warned("without row 17, X moves"):
        fit("y ~ X" + ERROR, data, "naive")


def test_error_must_be_below_what_the_covariates_leave():
    data = line().assign(near=lambda rows: rows["W"] + 0.3 * rows["a"])
    with refused("given the other covariates"):
        meerr.eiv("y ~ X + near" + ERROR, data)


def test_weak_instrument_is_judged_by_its_partial_f():
    data = line().assign(
        z=lambda rows: rows["x"] + rows["a"], v=lambda rows: 0.2 * rows["x"] + rows["b"]
    )
    small, large = (
        np.linalg.lstsq(data.assign(one=1)[["one", *names]], data["W"], rcond=None)[1][
            0
        ]
        for names in ("z", "zv")
    )
    model = meerr.eiv("y ~ X + z | W ~ X + N(0, s) | X ~ z + v", data)
    assert f"F = {(small - large) / large * 397:.3g}," in repr(model)


def test_noisier_new_rows_are_warned_of():
    data = line().assign(s=rng().uniform(0.2, 0.6, 400))
    data["W"] = rng(1).normal(data["x"], data["s"])
    results = fit("y ~ X | W ~ X + N(0, s)", data)
    results.predict_interval(data.assign(s=1.2 * data["s"]))
    with warned("noisier"):
        results.predict_interval(data.assign(s=1.4 * data["s"]))


def test_overdispersed_counts_are_sent_to_the_negative_binomial():
    data = line(2000)
    data["y"] = rng().negative_binomial(2, 2 / (2 + np.exp(1.5 + data["x"] / 2)))
    with warned('family="negativebinomial"'):
        fit("y ~ X" + ERROR, data, "semiparametric", family="poisson")


@pytest.mark.parametrize("method", ["auto", "naive", "regression_calibration"])
def test_mean_outside_its_range_is_warned_of(method):
    data = line().assign(y=lambda d: rng().binomial(1, special.expit(2 * d["x"])))
    data.loc[0, ["W", "y"]] = 4.5, 1
    family = sm.families.Binomial(sm.families.links.Log())
    messages = []
    with collecting_warnings(messages):
        fit("y ~ X" + EXACT, data, method, family=family)
    assert any("impossible mean" in message for message in messages)
