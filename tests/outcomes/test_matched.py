"""Conditional logistic regression, against enumeration, statsmodels and simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from statsmodels.discrete.conditional_models import ConditionalLogit

import meerr
from meerr.outcomes.matched_sets import MatchedSets
from tests.helpers import ERROR, EXACT, assert_close, quietly, refused, rng

MEAN = "case ~ X + z + strata(set)"


def sets(count, seed=0, sizes=(2, 7), sd=0.4):
    """Sets of unequal size, whose own risks go with a skewed x."""
    draw = rng(seed)
    member = np.repeat(np.arange(count), draw.integers(*sizes, count))
    n, level = len(member), draw.normal(size=count)[member]
    x, z = level / 2 + (draw.gamma(2, size=n) - 2) / 1.4, draw.normal(size=n)
    case = draw.binomial(1, special.expit(level - 0.5 + 0.8 * x - 0.5 * z))
    w, w2 = draw.normal(x, sd, (2, n))
    columns = {"set": member, "case": case, "W": w, "W2": w2, "z": z, "age": level}
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


def fitted(formula, data, method=None, family="binomial", **options):
    return quietly(formula, data, method, family=family, **options)


@given(st.lists(st.floats(-8, 8), min_size=2, max_size=7), st.data())
def test_chances_and_information_are_those_of_every_choice_of_cases(eta, data):
    eta, n = np.array(eta), len(eta)
    cases = data.draw(st.integers(1, n - 1))
    chosen = itertools.combinations(range(n), cases)
    ways = np.array([np.isin(np.arange(n), each) for each in chosen], float)
    shares = special.softmax(ways @ eta)
    point = MatchedSets(np.zeros(n, int), ways[0], np.ones(n))(eta, np.eye(n))
    assert_close(point.expected, shares @ ways)
    assert_close(point.loss, -2 * np.log(shares[0]))
    assert_close(point.information, np.cov(ways.T, aweights=shares, bias=True))


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("method", ["moments", "regression_calibration", "naive"])
def test_without_error_it_is_statsmodels_fit_with_sets_as_units(method):
    data = sets(150)
    model = ConditionalLogit(data["case"], data[["W", "z"]], groups=data["set"])
    known = model.fit(method="newton", disp=0)
    scores = [model.score_grp(k, known.params.values) for k in range(model._n_groups)]
    errors = np.linalg.norm(np.array(scores) @ known.cov_params().to_numpy(), axis=0)
    results = fitted(MEAN + EXACT, data, method)
    assert_close(results.params, known.params, 1e-6)
    np.testing.assert_allclose(results.bse, errors, rtol=0.01)
    assert results.df_resid == 149


def test_large_sets_are_close_to_an_intercept_for_each():
    data = sets(4, sizes=(900, 1000))
    own = fitted(MEAN + ERROR, data, "moments")
    other = fitted("case ~ X + z + C(set)" + ERROR, data, "semiparametric")
    np.testing.assert_allclose(own.params, other.params[["X", "z"]], rtol=0.01)
    np.testing.assert_allclose(own.bse, other.bse[["X", "z"]], rtol=0.03)


def test_limits_cover_with_a_skewed_x_and_an_estimated_error():
    formula = MEAN + " | W + W2 ~ X + N(0, s)"
    fits = [fitted(formula, sets(500, k, sd=0.8), "moments") for k in range(80)]
    slopes, errors = np.transpose([(f.params["X"], f.bse["X"]) for f in fits])
    assert abs(slopes.mean() - 0.8) < 3 * slopes.std() / np.sqrt(80)
    assert errors.mean() == pytest.approx(slopes.std(), rel=3 / np.sqrt(160))
    assert fitted(formula, sets(5000, sd=0.8), "naive").params["X"] < 0.65


def test_a_sets_weight_counts_it_that_many_times():
    data = sets(120).eval("weight = 1 + set % 2")
    again = data.query("weight == 2").eval("set = -set")
    weighted = fitted(MEAN + ERROR, data, "moments", weights="weight")
    copied = fitted(MEAN + ERROR, pd.concat([data, again]), "moments")
    assert_close(weighted.params, copied.params, 1e-6)


def test_few_sets_are_still_the_units():
    data = sets(12, sizes=(6, 9))
    own = fitted(MEAN + ERROR, data, "moments").bse
    named = fitted(MEAN + ERROR, data, "moments", cluster="set").bse
    np.testing.assert_allclose(own, named, rtol=0.06)


def test_the_bootstrap_agrees_and_a_file_opens(tmp_path):
    model = meerr.eiv(MEAN + ERROR, sets(300), family="binomial")
    results = model.fit("moments")
    resampled = model.fit("moments", cov_type="bootstrap")
    np.testing.assert_allclose(resampled.bse, results.bse, rtol=0.15)
    results.save(tmp_path / "file")
    assert str(meerr.load(tmp_path / "file").summary()) == str(results.summary())


def test_a_term_that_tells_cases_apart_fails_aloud():
    data = sets(60).eval("z = case + age")
    with refused("odds ratio", "'z'", "no finite estimate"):
        fitted(MEAN + ERROR, data, "naive")


PROBIT = sm.families.Binomial(sm.families.links.Probit())


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (MEAN + " + age", {}, "matching absorbs"),
        ("case ~ X + strata(case)", {}, "No set has both"),
        ("I(case + 1) ~ X + strata(set)", {}, "Recode"),
        ("cbind(case, 1 - case) ~ X + strata(set)", {}, "a row for each person"),
        (MEAN, {"family": PROBIT}, "logit link"),
        (MEAN, {"family": "poisson"}, "'cox' or 'binomial'"),
        (MEAN, {"weights": "unequal"}, "whole sets"),
        (MEAN + " + I(X^2)", {"method": "moments"}, "only for lines"),
        (MEAN, {"method": "two_phase", "validation": "true"}, "weights each row"),
    ],
)
def test_refusals(formula, options, words):
    data = sets(80).eval("unequal = 1 + z**2")
    data["true"] = data["W2"].where(data["z"] > 0)
    with refused(words):
        fitted(formula + ERROR, data, **options)
