"""Survival curves, against R's survfit."""

import numpy as np
import pandas as pd

import meerr
from tests.helpers import ROOT, assert_close, fit, lifetimes, quietly, rng


def test_with_no_error_curves_are_those_of_survfit():
    theirs = pd.read_csv(ROOT / "benchmarks/reference/survfit.csv")
    data = meerr.datasets.load("pbc").query("day == 0")
    formula = (
        "Surv(ceiling(years), died) ~ X + age + strata(female) | albumin ~ X + N(0, 0)"
    )
    at = {"X": [3, 4], "age": [50, 60], "female": [0, 1]}
    for method in "auto", "moments":
        curve = fit(formula, data, method, family="cox").predict_survival(at, [2, 5, 8])
        assert_close(curve["estimate"], theirs["survival"], 1e-6)


def test_survival_allows_for_the_doubt_in_a_step():
    x = rng().normal(size=3000)
    data = pd.DataFrame(
        {"t": lifetimes(x > 0, slope=1), "e": 1, "W": rng(2).normal(x, 0.6)}
    )
    formula = "Surv(t, e) ~ cut(X, [-9, 0, 9]) | W ~ X + N(0, 0.6)"
    found = quietly(formula, data, "moments", family="weibull").predict_survival(
        {"X": [-1, 1]}, [0.5]
    )
    truth = np.exp(-0.5 * np.exp([0, 1]))
    assert (np.abs(found["estimate"] - truth) < 2 * found["se"]).all()
