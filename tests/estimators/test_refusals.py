"""Models that a method cannot fit, and roots that do not exist."""

import numpy as np
import pytest

import meerr
from tests.derivatives import assorted
from tests.helpers import ERROR, fit, line, quietly, refused

DATA = assorted(120).eval("psu = no * 10 + yes")
TWO = ERROR + " | V ~ U + N(0, 0.4)"
STATED = " | r1 ~ misclassified(G, sensitivity=0.9, specificity=0.9)"
NOISY, SURVIVAL = " | y ~ Y + N(0, 0.3)", "Surv(time, died) ~ "
COX = {"family": "cox"}


@pytest.mark.parametrize(
    ("formula", "options", "method", "words"),
    [
        ("y ~ sin(X * a + U)" + TWO, {}, "moments", "only through : or *"),
        ("y ~ X + U + G" + TWO + STATED, {}, "moments", "one continuous latent"),
        ("event ~ X + U" + TWO, {"family": "binomial"}, "moments", "polynomial mean"),
        (
            "Y ~ ns(X, 2)" + ERROR + NOISY,
            {"error_corr": 0.3},
            "moments",
            "polynomial mean",
        ),
        ("Y ~ X" + ERROR + NOISY, {"error_corr": 0.3}, "simex", "correlates"),
        (
            SURVIVAL + "G" + STATED,
            {"family": "weibull"},
            "moments",
            "no misclassified reading",
        ),
        (SURVIVAL + "X * U" + TWO, COX, "moments", "only one latent"),
        (SURVIVAL + "sin(X * a)" + ERROR, COX, "moments", "through : or *"),
        (
            "Y ~ X" + ERROR + " | censored(floor, left=low) ~ Y + N(0, 0.3)",
            {"error_corr": 0.3},
            "moments",
            "No other correction",
        ),
        ("y ~ X + U" + TWO, {"sigma_formula": "X"}, "semiparametric", "sigma_formula"),
        (
            "y ~ I(X^2) + U" + TWO,
            {"sigma_formula": "a"},
            "semiparametric",
            "a curve beside lines",
        ),
        ("y ~ I(X^2) + I(U^2)" + TWO, {}, "semiparametric", "one linear index"),
        (
            "count ~ I(X^2) + U" + TWO,
            {"family": "poisson"},
            "semiparametric",
            "one linear index",
        ),
        ("y ~ X | W ~ X + N(0, 0.5*sigma)", {}, "moments", "the error's size"),
    ],
)
def test_method_says_what_it_lacks(formula, options, method, words):
    with refused(words):
        fit(formula, DATA, method, **options)


@pytest.mark.parametrize(
    ("options", "cov_type", "words"),
    [
        ({}, "cluster", "needs cov_kwds"),
        ({"cluster": "psu"}, "HC1", "for independent rows"),
        (
            {
                "replicate_weights": np.ones((120, 4)) + np.eye(120, 4),
                "replicate_type": "BRR",
            },
            "HC1",
            "Leave cov_type out",
        ),
    ],
)
def test_covariance_that_the_design_rules_out(options, cov_type, words):
    with refused(words):
        meerr.eiv("y ~ X" + ERROR, DATA, **options).fit("naive", cov_type=cov_type)


@pytest.mark.parametrize(
    ("outcome", "family", "words"),
    [
        ("event", "binomial", "Separation: 'flag' predicts"),
        ("count", "poisson", "Separation: 'flag' predicts"),
        ("Surv(time, died)", "cox", "ratio of 'flag' has"),
    ],
)
def test_group_without_events_is_named_alone(outcome, family, words):
    data = DATA.assign(flag=(DATA.index < 20) * 1.0)
    data.loc[:19, ["event", "count", "died"]] = 0
    formula = f"{outcome} ~ X + a + flag" + ERROR
    with refused(words):
        fit(formula, data, "naive", family=family)
    data.loc[0, ["event", "count", "died"]] = 1
    assert quietly(formula, data, "naive", family=family).converged


@pytest.mark.parametrize("rows", [3, 3000])
def test_separation_is_found_in_a_large_table_however_rare_the_level(rows):
    data = line(51_000).assign(flag=lambda own: (own.index < rows) * 1.0)
    data["event"] = (data["y"] > 1) & (data["flag"] == 0)
    with refused("Separation: 'flag' predicts"):
        fit("event ~ X + flag" + ERROR, data, "naive", family="binomial")


def test_extreme_fitted_share_is_no_separation():
    data = DATA.assign(W=DATA["W"].mask(DATA.index == DATA["event"].idxmax(), 30))
    assert quietly("event ~ X" + ERROR, data, "naive", family="binomial").converged


@pytest.mark.parametrize("term", ["qcut(X, 3)", "X + C(block)"])
def test_separation_is_refused_where_the_default_skips_the_efficient_score(term):
    data = line(400).assign(block=np.arange(400) % 20, flag=np.arange(400) < 30)
    data["event"] = (data["y"] > data["y"].median()) & ~data["flag"]
    with refused("Separation", "flag"):
        fit(f"event ~ {term} + flag" + ERROR, data, family="binomial")


def test_a_remedy_is_a_method_that_serves_the_model():
    data = line(400)
    data["true"], data["V"] = data["x"].where(data.index < 150), data["a"]
    formula = "y ~ X + U" + ERROR + " | V ~ U + N(0, 0.2)"
    results = fit(formula, data, validation={"X": "true"})
    assert "every noisy variable" in results.diagnostics().loc["error bias", "remedy"]
