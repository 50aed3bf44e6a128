"""Survival curves, against R's survfit."""

import pandas as pd

import meerr
from tests.helpers import ROOT, assert_close, fit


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
