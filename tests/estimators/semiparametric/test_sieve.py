"""The sieve likelihood, taken if the efficient score would be slow."""

import pickle

import numpy as np
import pandas as pd
import pytest

import meerr
from meerr.estimators import default
from meerr.estimators.semiparametric.sieve import SieveLikelihood
from tests.helpers import (
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    notes,
    quietly,
    rng,
    warned,
)

LAPLACE = "y ~ X + I(X^2) + z | w ~ X + Laplace(0, 0.5)"
TRUTH = {"X": 1, "I(X ** 2)": 0.3, "z": 0.5, "sigma": 0.5}


@pytest.fixture(autouse=True)
def no_time(monkeypatch):
    monkeypatch.setattr(default, "_MOST_WORK", 0)
    monkeypatch.setattr(default, "_WORK_PER_ROW", 0)


def rows(n, seed=0):
    draw = rng(seed)
    x = (draw.gamma(4, size=n) - 4) / 2
    z = draw.normal(0.5 * x)
    y = x + 0.3 * x**2 + 0.5 * z + 0.5 * draw.standard_t(4, n) / 2**0.5
    w, normal = draw.laplace(x, 0.5 / 2**0.5), draw.normal(x, 0.5, (2, n))
    return pd.DataFrame({"y": y, "z": z, "w": w, "a": normal[0], "b": normal[1]})


def test_it_finds_the_truth_and_agrees_with_the_efficient_score():
    results = fit(LAPLACE, rows(1500), family="t")
    assert "The sieve likelihood was chosen" in notes(results)
    assert_within_errors(results, TRUTH)
    efficient = results.model.fit("semiparametric")
    assert ((results.params - efficient.params).abs() < 0.5 * efficient.bse).all()
    np.testing.assert_allclose(results.bse, efficient.bse, 0.15)
    new = rows(5000, 1).query("-4 < w < 6")
    for shape in "constant", "quantile":
        found = results.predict_interval(new, 0.1, shape=shape)
        assert coverage(found, new["y"]) == pytest.approx(0.9, abs=0.025)
    own, other = (r.get_prediction(new[:5]) for r in (results, efficient))
    assert_close(own.predicted_mean, other.predicted_mean, 0.02)
    np.testing.assert_allclose(own.se_mean, other.se_mean, 0.2)


def test_it_carries_an_estimated_error_and_is_saved(tmp_path):
    data = rows(600)
    formula = "y ~ X + I(X^2) + z | a + b ~ X + N(0, s)"
    results = fit(formula, data.drop(columns="b"), family="t", external=rows(40, 1))
    np.testing.assert_allclose(
        results.bse, results.model.fit("semiparametric").bse, 0.2
    )
    results.save(tmp_path / "fit")
    for copy in meerr.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results)):
        assert str(copy.summary()) == str(results.summary())


def test_several_variables_lose_the_shape_and_say_so():
    formula = "y ~ X + Z | a ~ X + N(0, 0.5) | z ~ Z + N(0, 0.1)"
    with warned("makes no use of the family's shape"):
        assert fit(formula, rows(300), family="t").method == "moments"


@pytest.mark.parametrize("column", ["g", "sd"])
def test_it_is_not_taken_if_the_spread_of_x_differs_between_rows(column):
    draw = rng()
    data = pd.DataFrame({"g": np.arange(800) % 2, "sd": draw.uniform(0.3, 0.6, 800)})
    x = draw.normal(0, np.where(data[column] > data[column].mean(), 1.4, 0.6))
    data["w"], data["y"] = draw.normal(x, data["sd"]), draw.normal(x + 0.3 * x**2, 0.5)
    with warned("makes no use of the family's shape"):
        results = fit("y ~ X + I(X^2) + g | w ~ X + N(0, sd)", data, family="t")
    assert_within_errors(results, {"X": 1, "I(X ** 2)": 0.3})


@pytest.mark.parametrize(("pvalue", "taken"), [(0.02, True), (0.001, False)])
def test_in_mild_doubt_it_is_a_last_resort_and_warns(monkeypatch, pvalue, taken):
    monkeypatch.setattr(SieveLikelihood, "tilt_pvalue", pvalue)
    draw = rng()
    x = draw.normal(size=600)
    data = pd.DataFrame({"w": draw.normal(x, 0.4), "y": draw.normal(x, 0.4)})
    formula = "y ~ X + I(X^2) | w ~ X + N(0, 0.4)"
    said = notes(quietly(formula, data, "auto", known={"sigma": 0.4}))
    assert ("biases the sieve likelihood (p = 0.02)" in said) == taken
    assert ("sieve likelihood was chosen" in said) == taken
    assert "sieve" not in notes(quietly(formula, data, "auto", family="t"))
