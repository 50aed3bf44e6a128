"""Average marginal effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.helpers import (
    EXACT,
    assert_close,
    fit,
    line,
    refused,
    rng,
)


def test_marginal_effects_are_those_of_statsmodels():
    data = line().assign(high=lambda d: (d["y"] > 1) * 1)
    results = fit("high ~ X + a" + EXACT, data, family="binomial")
    theirs = smf.logit("high ~ W + a", data).fit(disp=0, cov_type="HC3").get_margeff()
    frame = results.get_margeff().summary_frame()
    assert_close(frame["dy/dx"], theirs.margeff, 1e-4)
    assert_close(frame["Std. Err."] / theirs.margeff_se, 1, 0.03)
    with refused("no derivative"):
        fit("y ~ X + I((a * 9) // 1)" + EXACT, data).get_margeff()


def test_rows_that_sit_on_a_step_give_its_contrast():
    data = line(1000).assign(kids=rng(5).poisson(1, 1000))
    results = fit("y ~ X + I(kids > 0)" + EXACT, data, "moments")
    effects = results.get_margeff().summary_frame()["dy/dx"]
    assert sorted(effects) == pytest.approx(sorted(results.params.iloc[1:3]))


def test_counts_average_as_their_trials_would():
    counts = pd.DataFrame({"W": rng().normal(size=30)})
    counts["m"] = np.where(counts["W"] > 0.5, 200, 10)
    counts["yes"] = rng(1).binomial(counts["m"], 1 / (1 + np.exp(2 - 2 * counts["W"])))
    rows = counts.loc[counts.index.repeat(counts["m"])]
    rows = rows.assign(y=(rows.groupby(level=0).cumcount() < rows["yes"]) * 1)
    other = smf.logit("y ~ W", rows.reset_index()).fit(disp=0).get_margeff()
    formula = "cbind(yes, m - yes) ~ X" + EXACT
    effects = fit(formula, counts, "moments", family="binomial").get_margeff()
    assert_close(effects.summary_frame()["dy/dx"], other.margeff, 1e-5)
