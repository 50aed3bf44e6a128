"""The corrected score estimates the ordinary fit, whether or not the mean is right."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

import meerr
from meerr.corrected.score import refusal
from meerr.errors import collecting_warnings
from meerr.estimators.moments.fit import Moments
from meerr.model import design_of
from tests.derivatives import problem_of
from tests.helpers import ERROR, EXACT, assert_close, fit, jackknife, line, rng

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "binomial": sm.families.Binomial(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def bent(family, n, seed=0):
    """Rows whose linear predictor is no polynomial and no spline."""
    data, draw = line(n, seed), rng(seed + 1)
    eta = 0.6 * data["x"] + 0.5 * np.sin(2 * data["x"]) + 0.3 * data["a"]
    outcomes = {
        "gaussian": eta + draw.exponential(size=n),
        "poisson": draw.poisson(np.exp(eta) * draw.gamma(3, 1 / 3, n)),
        "binomial": draw.binomial(1, special.expit(2 * eta)),
        "gamma": draw.gamma(4, np.exp(eta) / 4),
    }
    return data.assign(y=outcomes[family])


@pytest.mark.parametrize("mean", ["X + a", "X + I(X**2)", "X + np.tanh(X)"])
@pytest.mark.parametrize("family", FAMILIES)
def test_it_finds_the_ordinary_fit_of_a_wrong_mean(family, mean):
    data = bent(family, 20_000)
    ordinary = smf.glm(f"y ~ {mean}", data.assign(X=data["x"]), family=FAMILIES[family])
    results = fit(f"y ~ {mean}" + ERROR, data, "moments", family=family)
    gaps = (results.params.to_numpy() - ordinary.fit().params.to_numpy()) / results.bse
    assert (gaps.abs() < 3).all(), gaps


@pytest.mark.parametrize("mean", ["X + I(X**2)", "np.tanh(X) + a"])
@pytest.mark.parametrize("family", FAMILIES)
def test_without_error_it_is_the_ordinary_fit(family, mean):
    data = bent(family, 300)
    ordinary = smf.glm(f"y ~ {mean}", data.assign(X=data["W"]), family=FAMILIES[family])
    results = fit(f"y ~ {mean}" + EXACT, data, "moments", family=family)
    assert_close(results.params, ordinary.fit().params, 1e-4)


def exposed(seed, n=2000):
    draw = rng(seed)
    log_time = draw.normal(size=n)
    x = log_time + draw.normal(size=n)
    y = draw.poisson(np.exp(log_time + 0.3 * x))
    return pd.DataFrame({"y": y, "W": draw.normal(x), "time": np.exp(log_time)})


@given(seed=st.integers(0, 1000))
def test_poisson_root_is_nakamuras_and_never_a_false_one(seed):
    data = exposed(seed)
    y, w, time = data.to_numpy().T

    def nakamura(beta):
        mean = time * np.exp(beta[0] + beta[1] * w - beta[1] ** 2 / 2)
        return [np.sum(y - mean), np.sum(y * w - (w - beta[1]) * mean)]

    results = fit(
        "y ~ X | W ~ X + N(0, 1)", data, "moments", family="poisson", exposure="time"
    )
    assert_close(results.params, optimize.fsolve(nakamura, [0, 0.3]), 1e-3)


def test_score_without_a_root_says_so():
    data = exposed(0, 60).assign(y=lambda rows: rng(1).poisson(np.exp(0.9 * rows["W"])))
    model = meerr.eiv("y ~ X | W ~ X + N(0, 1)", data, family="poisson")
    messages = []
    try:
        with collecting_warnings(messages):
            model.fit("moments")
    except meerr.MeerrError as error:
        messages.append(str(error))
    assert any("corrected score has no" in message for message in messages)


def test_two_variables_under_a_log_link():
    data = line(20_000)
    data["V"] = rng(1).normal(data["a"], 0.5)
    data["y"] = rng(2).poisson(np.exp(0.5 * data["x"] - 0.3 * np.abs(data["a"] + 1)))
    results = fit(
        f"y ~ X + U{ERROR} | V ~ U + N(0, 0.5)", data, "moments", family="poisson"
    )
    ordinary = smf.poisson("y ~ x + a", data).fit(disp=0).params.to_numpy()
    assert (np.abs(results.params - ordinary) < 3 * results.bse).all()


@pytest.mark.parametrize(
    ("family", "outcome", "block"),
    [
        ("gaussian", "gaussian", "sigma"),
        ("gamma", "gamma", "sigma"),
        ("negativebinomial", "poisson", "shape:alpha"),
    ],
)
def test_sigma_and_alpha_have_the_jackknifes_error(family, outcome, block):
    data = bent(outcome, 1500)

    def whole(rows):
        model = meerr.eiv("y ~ X | W + W2 ~ X + N(0, s)", rows, family=family)
        own = Moments(design_of(model).problem)
        return own.as_default()

    own = whole(data)
    layout = own.problem.layout
    position = layout.span(block)
    # The rows are sorted by their reading, and the jackknife's groups follow them.
    groups = design_of(meerr.eiv("y ~ X | W + W2 ~ X + N(0, s)", data)).order % 15
    totals = np.bincount(groups, own.influence.rows[:, position][:, 0]) / len(data)
    expected = jackknife(lambda rows: whole(rows).theta[position], data, 15)
    assert np.sqrt(15 * totals.var(ddof=1)) == pytest.approx(expected.item(), rel=0.12)


@pytest.mark.parametrize(
    ("part", "words"),
    [("W ~ X + Laplace(0, 0.3)", "a Laplace error"), ("X ~ W + N(0, 0.3)", "Berkson")],
)
def test_only_a_classical_normal_error_has_a_corrected_score(part, words):
    assert words in refusal(problem_of(f"y ~ X | {part}", line()))
