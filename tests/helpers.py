"""Simulated data and assertions that many tests share."""

import re
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import meerr
from meerr.errors import collecting_warnings

ROOT = Path(__file__).parents[1]
ERROR = " | W ~ X + N(0, 0.4)"
EXACT = " | W ~ X + N(0, 0)"
CORRECTIONS = ["semiparametric", "moments", "regression_calibration", "simex"]
FORMULA = "y ~ poly(X, 2) + gender + log(age)" + ERROR


def simulated(n=300, seed=0):
    """Rows with a quadratic mean. The column x holds the true value."""
    rng = np.random.default_rng(seed)
    x, age = rng.normal(size=n), rng.uniform(20, 80, n)
    gender = rng.choice(["f", "m"], n)
    mean = 1 + x + 0.5 * x**2 + 0.5 * (gender == "m") + 0.3 * np.log(age)
    w, w2 = rng.normal(x, 0.4, (2, n))
    columns = {"y": rng.normal(mean, 0.5), "W": w, "W2": w2, "x": x, "age": age}
    return pd.DataFrame(columns | {"gender": gender, "k": rng.integers(1, 4, n)})


def normal_line(n, seed=0):
    """Jointly normal rows: y = 1 + 2 X + N(0, 0.5) and W = X + N(0, 0.4)."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"y": rng.normal(1 + 2 * x, 0.5), "W": rng.normal(x, 0.4)})


def fit(formula, data, method=None, **options):
    return meerr.eiv(formula, data, **options).fit(method)


def quietly(formula, data, method=None, **options):
    """Fit data that are known to break the model."""
    with collecting_warnings([]):
        return fit(formula, data, method, **options)


def rng(seed=0):
    return np.random.default_rng(seed)


def line(n=400, seed=0):
    """Rows with y = 1 + 2 x + N(0, 0.8), W = x + N(0, 0.4), and spare columns."""
    draw = rng(seed)
    data = pd.DataFrame(draw.normal(size=(n, 4)), columns=[*"xabc"])
    data["g"] = draw.choice([*"pqr"], n)
    data["y"] = draw.normal(1 + 2 * data["x"], 0.8)
    data[["W", "W2"]] = draw.normal(data["x"], 0.4, (2, n)).T
    return data


def lifetimes(x, seed=1, slope=0.4):
    """Exponential times whose log hazard ratio is the slope."""
    return rng(seed).exponential(np.exp(-slope * x))


def jackknife(estimate, data, groups=40):
    """The standard error of an estimate, from leaving out each of some groups."""
    group = np.arange(len(data)) % groups
    values = np.array([estimate(data[group != k]) for k in range(groups)])
    return np.sqrt((groups - 1) * values.var(axis=0))


def coverage(intervals, y):
    """The share of outcomes that fall in one of their pieces."""
    inside = y[intervals.index].between(intervals["lower"], intervals["upper"])
    return inside.sum() / len(y)


def length(intervals):
    return (intervals["upper"] - intervals["lower"]).sum() / intervals.index.nunique()


def assert_close(a, b, tolerance=1e-7):
    np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def assert_within_errors(results, truth, errors=3.5):
    truth = pd.Series(truth)
    gaps = (results.params[truth.index] - truth) / results.bse[truth.index]
    assert results.converged
    assert (gaps.abs() < errors).all(), gaps


def assert_covers(table, truth):
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["se"]).all(), table


@contextmanager
def refused(*words):
    """Expect a meerr error whose message has all the words."""
    with pytest.raises(meerr.MeerrError) as caught:
        yield
    assert isinstance(caught.value, ValueError | TypeError)
    for word in words:
        assert word in str(caught.value)


def code_blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def warned(pattern):
    return pytest.warns(meerr.MeerrWarning, match=pattern)


def notes(results):
    return " ".join(results.summary().notes)
