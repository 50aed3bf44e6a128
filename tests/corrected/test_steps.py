"""Limits of the corrected score allow for a mean that truly steps."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import (
    lifetimes,
    notes,
    quietly,
    rng,
)

FORMULA = "y ~ cut(X, [-9, -0.5, 0.5, 9]) | w ~ X + N(0, {})"


def stepped(sd, n=20000):
    x = rng().normal(size=n)
    y = rng(1).normal(np.digitize(x, [-0.5, 0.5]))
    return pd.DataFrame({"w": rng(2).normal(x, sd), "y": y})


@pytest.mark.parametrize("sd", [0.3, 0.5])
def test_limits_reach_the_true_steps(sd):
    results = quietly(FORMULA.format(sd), stepped(sd), "moments")
    distance = (results.params.to_numpy()[:3] - [0, 1, 2]) / results.bse.to_numpy()[:3]
    assert np.abs(distance).max() < 2.5
    assert "step" in notes(results)


def test_exact_readings_need_no_allowance():
    data = stepped(0, 3000)
    lowest = data["y"][data["w"] <= -0.5]
    results = quietly(FORMULA.format(0), data, "moments")
    assert results.bse["Intercept"] == pytest.approx(lowest.sem(), rel=0.01)


def test_limits_in_coxs_model_reach_a_true_step():
    def miss(seed):
        x = rng(seed).normal(size=6000)
        times, w = lifetimes(x > 0, seed + 100, 1), rng(seed + 200).normal(x, 0.5)
        formula = "Surv(t, e) ~ I(X > 0) | w ~ X + N(0, 0.5)"
        data = pd.DataFrame({"t": times, "w": w, "e": 1})
        results = quietly(formula, data, "moments", family="cox")
        return (1 - results.params.iloc[0]) / results.bse.iloc[0]

    assert np.mean([miss(seed) for seed in range(8)]) < 1.4
