"""The summary's worst fifth, and its note on uneven coverage."""

import numpy as np
import pandas as pd

from tests.helpers import ERROR, line, quietly, rng

FORMULA = "y ~ X" + ERROR


def fanned(n):
    data = line(n)
    return data.assign(y=rng(1).normal(data["x"], np.exp(0.6 * data["x"])))


def test_uneven_coverage_is_counted_and_its_remedy_works():
    data = fanned(1000)
    results = quietly(FORMULA, data)
    limits = results.predict_interval(alpha=0.1)
    covered = data["y"].between(limits["lower"], limits["upper"])
    worst = covered.groupby(pd.qcut(data["W"], 5, False)).mean().min()
    text = " ".join(str(results.calibrate(0.1).summary()).split())
    assert f"worst fifth: {worst:.3f}" in text
    assert f"only {worst:.0%} of the training rows in the highest fifth" in text
    assert 'use shape="quantile"' in text
    assert "One width" not in str(results.calibrate(0.1, shape="quantile").summary())


def test_even_coverage_seldom_gets_the_note():
    fits = (quietly(FORMULA, line(300, k), "moments") for k in range(60))
    assert np.sum(["One width" in str(each.summary()) for each in fits]) <= 2


def test_a_small_table_has_no_fifths():
    assert "worst fifth" not in str(quietly(FORMULA, fanned(90), "moments").summary())
