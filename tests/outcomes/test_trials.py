"""Successes out of a number of trials."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

from tests.helpers import (
    ERROR,
    EXACT,
    assert_close,
    fit,
    line,
    rng,
)


def test_counts_may_be_off_by_round_off():
    m = rng().integers(20, 60, 400)
    yes = rng(1).binomial(m, 0.4)
    data = line().assign(p=yes / m, m=m, yes=yes)
    a, b = (
        fit(f"cbind({counts}) ~ X" + ERROR, data, "naive", family="binomial").params
        for counts in ("p*m, (1-p)*m", "yes, m - yes")
    )
    assert a.equals(b)


def test_share_of_trials_is_a_count():
    data = line().assign(n=12, k=rng().binomial(12, 0.4, 400))
    data["share"] = data["k"] / 12
    shares = fit("share ~ X" + ERROR, data, family="binomial", trials="n")
    assert_close(
        shares.params,
        fit("cbind(k, n - k) ~ X" + ERROR, data, family="binomial").params,
    )


def test_binomial_counts_without_error_are_a_glm():
    data = line()
    data["yes"] = rng().binomial(9, 1 / (1 + np.exp(-data["W"])))
    data["no"] = 9 - data["yes"]
    glm = smf.glm("yes + no ~ W", data, family=sm.families.Binomial()).fit()
    assert_close(
        fit("cbind(yes, no) ~ X" + EXACT, data, family="binomial").params,
        glm.params,
        1e-3,
    )
