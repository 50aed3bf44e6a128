"""Warnings of rows that leave a corrected score too little to work with."""

import numpy as np
import pandas as pd

from tests.helpers import fit, lifetimes, rng, warned


def test_groups_that_leave_too_little_signal_are_named():
    draw, group = rng(), np.arange(600) // 3
    x = draw.normal(size=200)[group] + draw.normal(0, 0.25, 600)
    data = pd.DataFrame({"y": draw.normal(x), "W": draw.normal(x, 0.5), "id": group})
    with warned("only [12].% of the variance of some term is signal"):  # 20% in truth
        fit("y ~ X + C(id) | W ~ X + N(0, 0.5)", data, "moments")


def test_a_hazard_with_no_root_is_partly_corrected_and_says_so():
    x = rng().normal(size=200)
    data = pd.DataFrame(
        {"t": lifetimes(x, slope=1), "e": 1, "W": rng(2).normal(x, 0.8)}
    )
    formula = "Surv(t, e) ~ X | W ~ X + N(0, 0.9)"
    with warned("corrects for .0% of the error's variance"):
        results = fit(formula, data, "moments", family="weibull")
    assert (
        results.params["X"] > fit(formula, data, "naive", family="weibull").params["X"]
    )


def alike_in_groups(own_sd):
    draw, group = rng(), np.arange(600) // 3
    x = draw.normal(size=200)[group] + draw.normal(0, own_sd, 600)
    return pd.DataFrame({"y": draw.normal(x), "W": draw.normal(x, 0.5), "id": group})


def test_little_signal_in_groups_is_told_once():
    with warned("is signal") as told:
        fit("y ~ X + C(id) | W ~ X + N(0, 0.5)", alike_in_groups(0.25), "moments")
    assert len(told) == 1


def test_a_partly_corrected_fit_in_groups_is_told_of_its_little_signal_too():
    data = alike_in_groups(0.1)
    formula = "y ~ X + I(X**2) + I(X**3) + C(id) | W ~ X + N(0, 0.5)"
    with warned("given the covariates"), warned("corrects for .0%"):
        fit(formula, data, "moments")
