"""A shape or a variance model that the measurement error hides."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from meerr.estimators import default
from meerr.quadrature import nodes
from tests.helpers import assert_close, assert_within_errors, fit, quietly, rng, warned

LINE = "y ~ X | w ~ X + N(0, 0.4)"


def rows(n, sigma, skew=0.0, seed=0):
    draw = rng(seed)
    x, z = draw.normal(size=(2, n))
    noise = np.sinh(np.arcsinh(z) + skew)
    noise = (noise - noise.mean()) / noise.std()
    return pd.DataFrame({"y": x + sigma * noise, "w": draw.normal(x, 0.4)})


@pytest.mark.parametrize(("n", "sigma"), [(700, 0.12), (120, 0.6)])
def test_a_hidden_shape_is_held_and_the_fit_is_the_normal_one(n, sigma):
    data = rows(n, sigma)
    with warned("hides the shape.*skew and tail"):
        results = fit(LINE, data, family="shash")
    normal = fit(LINE, data, "semiparametric")
    assert list(results.params[-2:]) == [0, 1] and results.bse[-2:].isna().all()
    assert_close(results.params[:2], normal.params[:2], 0.002)
    np.testing.assert_allclose(results.bse[:2], normal.bse[:2], 0.02)


@pytest.mark.parametrize(("n", "sigma"), [(60, 3), (3000, 0.5)])
def test_a_shape_that_the_error_leaves_is_estimated(n, sigma):
    assert_within_errors(fit(LINE, rows(n, sigma, 0.5), family="shash"), {"skew": 0.5})


def test_a_shape_that_the_rows_show_is_estimated():
    data = rows(200, 0)
    data["y"] += 0.25 * rng(2).lognormal(0, 1, 200)
    assert quietly(LINE, data, family="shash").params["skew"] > 0.2


def test_a_shape_on_its_bound_is_warned_of():
    data = rows(300, 0)
    data["y"] += rng(1).choice([-2.0, 2.0], 300)
    with warned("is on a bound.*too small"):
        fit(LINE, data, family="shash")


@pytest.mark.parametrize("sigma", [0, 0.08])  # on its bound, and near it
def test_a_variance_model_with_no_scatter_is_warned_of(sigma, monkeypatch):
    monkeypatch.setattr(default, "_MOST_WORK", 0)
    monkeypatch.setattr(default, "_WORK_PER_ROW", 0)
    with warned("sigma_formula= and their standard errors mean nothing"):
        fit(LINE, rows(300, sigma), sigma_formula="X")


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_sharp_t_outcome_has_the_errors_of_the_reverse_regression(seed):
    """With no scatter, y gives X exactly, and the slope is one over that of w on y."""
    data = rows(400, 0, seed=seed).eval("w = y + 0.95 * (w - y)")
    results = quietly(LINE, data, "semiparametric", family="t")
    reverse = smf.ols("w ~ y", data).fit()
    expected = reverse.bse["y"] / reverse.params["y"] ** 2
    assert results.bse["X"] == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("seed", range(6))
def test_a_sharp_t_outcome_on_a_curve_has_the_normal_fits_errors(seed):
    """With so little scatter its shape cannot matter. The curve leaves the window."""
    draw = rng(seed)
    x = draw.normal(size=600)
    y = x + 0.4 * x**2 + 0.014 * draw.standard_t(4, 600)
    data = pd.DataFrame({"y": y, "w": draw.normal(x, 0.5)})
    formula = "y ~ X + I(X^2) | w ~ X + N(0, 0.5)"
    heavy = quietly(formula, data, "semiparametric", family="t")
    normal = quietly(formula, data, "semiparametric")
    np.testing.assert_allclose(heavy.bse[:3], normal.bse[:3], 0.15)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_heavy_shash_tails_have_the_errors_that_finer_nodes_give(seed, monkeypatch):
    draw = rng(seed)
    x, z = draw.normal(size=(2, 1000))
    noise = np.sinh((np.arcsinh(z) + 0.2) / 0.5)
    y = x + 0.4 * (noise - noise.mean()) / noise.std()
    data = pd.DataFrame({"y": y, "w": draw.normal(x, 0.4)})
    results = fit(LINE, data, "semiparametric", family="shash")
    monkeypatch.setattr(nodes, "SPACING", nodes.SPACING / 2)
    finer = fit(LINE, data, "semiparametric", family="shash")
    assert results.bse["X"] == pytest.approx(finer.bse["X"], rel=0.02)
    monkeypatch.setattr(nodes, "_FINEST_PEAK", 0.2)
    with warned("has a spike"):
        fit(LINE, data, "semiparametric", family="shash")
