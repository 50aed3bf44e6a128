"""The shares of a misclassified category's levels."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.proportion import proportion_confint

import meerr
from tests.helpers import (
    assert_close,
    assert_covers,
    fit,
    jackknife,
    refused,
    rng,
    warned,
)

SHARES = np.array([0.6, 0.3, 0.1])
LEVELS = np.array([*"abc"])
RATES = np.array([[0.85, 0.1, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])
rates = pd.DataFrame(RATES, LEVELS, LEVELS)
STATED = "g ~ misclassified(G, matrix=rates)"


def people(n=2000, seed=0):
    draw = rng(seed)
    true = draw.choice(3, n, p=SHARES)
    read = np.sum(draw.random((3, n, 1)) > RATES.cumsum(axis=1)[true], axis=2)
    data = pd.DataFrame(LEVELS[read].T, columns=["g", "g2", "g3"])
    data["true"] = pd.Series(LEVELS[true]).where(data.index % 4 == 0)
    return data.assign(
        y=draw.normal(true), event=draw.random(n) < 0.3, sex=data.index % 3 % 2
    )


def test_stated_rates_are_undone_by_their_inverse():
    data = people()
    read, inverse = data["g"].value_counts(normalize=True)[LEVELS], np.linalg.inv(RATES)
    covariance = (
        inverse.T @ (np.diag(read) - np.outer(read, read)) @ inverse / len(data)
    )
    found = meerr.deconvolve(STATED, data)
    assert list(found.index) == list(LEVELS)
    assert_close(found["estimate"], read @ inverse)
    assert_close(found["se"], np.sqrt(np.diag(covariance)))
    assert_close(
        meerr.eiv("y ~ G | " + STATED, data).fit().latent_distribution(), found
    )


def test_two_levels_have_wilsons_limits_corrected():
    data = pd.DataFrame({"test": np.arange(4000) < 260})
    part = "test ~ misclassified(P, sensitivity=0.9, specificity=0.95)"
    found = fit("P ~ 1 | " + part, data, family="binomial").latent_distribution(
        alpha=0.1
    )
    ends = np.array([0.065, *proportion_confint(260, 4000, 0.1, "wilson")])
    assert_close(
        found.loc[True, ["estimate", "lower", "upper"]], (ends - 0.05) / 0.85, 1e-5
    )


def test_validated_rows_are_weighted_to_the_readings():
    data = people()
    given = pd.crosstab(data["g"], data["true"], normalize="index")
    shares = data["g"].value_counts(normalize=True)[LEVELS] @ given
    found = meerr.deconvolve("g ~ misclassified(G)", data, validation="true")
    assert_close(found["estimate"], shares)
    by_proxy = fit("y ~ G | g ~ proxy(G)", data, validation="true")
    assert_close(by_proxy.latent_distribution(), found)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("g ~ misclassified(G)", {"validation": "true"}),
        ("g + g2 + g3 ~ misclassified(G)", {}),
    ],
)
def test_estimated_rates_enter_the_standard_errors(formula, options):
    data = people(4100).sample(frac=1, random_state=0).assign(unit=np.arange(4100) % 41)

    def shares(rows):
        return meerr.deconvolve(formula, rows, **options)["estimate"]

    found = meerr.deconvolve(formula, data, cluster="unit", **options)
    assert_covers(found, SHARES)
    np.testing.assert_allclose(found["se"], jackknife(shares, data, 41), 0.05)


def test_weights_groups_and_tables_of_counts():
    data = people()
    by_sex = meerr.deconvolve(STATED, data, by="sex")
    assert_close(by_sex.loc[1], meerr.deconvolve(STATED, data.query("sex == 1")), 1e-3)
    weighted = meerr.deconvolve(STATED, data, weights=1 + data["sex"])
    doubled = meerr.deconvolve(STATED, pd.concat([data, data.query("sex == 1")]))
    assert_close(weighted["estimate"], doubled["estimate"])
    counts = data.groupby(["g", data.index % 5])["event"].agg(["sum", "size"])
    counts = (
        counts.reset_index(names=["g", "k"])
        .eval("no = size - sum")
        .rename(columns={"sum": "yes"})
    )
    model = meerr.eiv("cbind(yes, no) ~ G + k | " + STATED, counts, family="binomial")
    assert_close(
        model.fit().latent_distribution(), meerr.deconvolve(STATED, data), 1e-4
    )


def test_a_category_has_no_usual_value():
    with refused("usual=True"):
        meerr.deconvolve(STATED, people(), usual=True)


def test_a_reading_that_was_never_validated_is_refused():
    data = people()
    data["true"] = data["true"].mask(data["g"] == "a")
    with refused("No validated row has the reading"):
        meerr.deconvolve("g ~ misclassified(G)", data, validation="true")


def test_a_share_that_mistakes_explain_is_0_with_limits():
    data = {"g": 1 * (np.arange(1000) < 19)}
    part = "g ~ misclassified(G, sensitivity=0.9, specificity=0.98)"
    with warned("shown as 0"):
        found = meerr.deconvolve(part, data).loc[1]
    upper = proportion_confint(19, 1000, method="wilson")[1]
    assert found["estimate"] == found["lower"] == 0
    assert found["upper"] == pytest.approx((upper - 0.02) / 0.88, rel=0.005)


def test_a_share_is_at_most_1():
    part = "g ~ misclassified(G, sensitivity=0.9, specificity=0.98)"
    with warned("shown as 0"):
        found = meerr.deconvolve(part, {"g": 1 * (np.arange(1000) < 950)})
    assert list(found["estimate"]) == [0, 1]
