"""Matched sets, whose rows share a risk set."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from statsmodels.discrete.conditional_models import ConditionalLogit

from tests.helpers import fit, rng

MEAN = "Surv(one, case) ~ X + strata(pair)"
X = rng().normal(size=(300, 2))
FIRST = rng(1).random(300) < expit(0.5 * (X[:, 0] - X[:, 1]))
PAIRS = pd.DataFrame(
    {
        "pair": np.repeat(np.arange(300), 2),
        "one": 1.0,
        "x": X.ravel(),
        "w": rng(2).normal(X.ravel(), 0.5),
        "case": np.c_[FIRST, ~FIRST].ravel() * 1,
    }
)


def test_exact_readings_give_the_conditional_logit():
    results = fit(MEAN + " | x ~ X + N(0, 0)", PAIRS, family="cox")
    model = ConditionalLogit(PAIRS["case"], PAIRS[["x"]], groups=PAIRS["pair"])
    other = model.fit(disp=0)
    assert results.params["X"] == pytest.approx(other.params["x"], rel=1e-3)
    assert results.bse["X"] == pytest.approx(other.bse["x"], rel=0.06)


def test_sets_are_clusters_without_being_named():
    formula = MEAN + " | w ~ X + N(0, 0.5)"
    plain = fit(formula, PAIRS, "moments", family="cox")
    named = fit(formula, PAIRS, "moments", family="cox", cluster="pair")
    assert plain.bse["X"] == pytest.approx(named.bse["X"], rel=0.01)
