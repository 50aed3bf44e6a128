"""A noisy reading that stands in the outcome or the mean as well."""

import re

import pandas as pd
import pytest

import meerr
from tests.helpers import fit, refused, rng

GROUP = rng().integers(0, 2, 1500)
X = rng(1).normal(130 + 10 * GROUP, 15)
DATA = pd.DataFrame(
    {"group": GROUP, "base": rng(2).normal(X, 10), "follow": rng(3).normal(X, 12)}
)
PART = " | base ~ X + N(0, 10)"


def test_change_score_is_refused_with_a_formula_that_gives_the_truth():
    with pytest.raises(meerr.MeerrError, match="stands in the outcome") as error:
        fit("I(follow - base) ~ X + group" + PART, DATA)
    remedy = re.search(r"Use (.*)\. For a change", str(error.value))[1]
    results = fit(remedy, DATA)
    assert abs(results.params["X"] - 1) < 3 * results.bse["X"]
    assert abs(results.params["group"]) < 3 * results.bse["group"]


def test_reading_in_the_mean_is_refused():
    with refused("base"):
        fit("follow ~ X + I(base > 130)" + PART, DATA)


def test_exact_reading_may_stand_anywhere():
    formula = "I(follow - base) ~ X | base ~ X + N(0, 0)"
    slope = DATA["base"].cov(DATA["follow"]) / DATA["base"].var() - 1
    assert fit(formula, DATA, "moments").params["X"] == pytest.approx(slope)
