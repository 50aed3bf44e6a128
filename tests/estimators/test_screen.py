"""The default's first look at the outcome's model, in the corrected residuals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import meerr
from meerr.estimators.moments.fit import Moments
from meerr.estimators.screen import Screen
from meerr.estimators.semiparametric.fit import Semiparametric
from meerr.model import design_of
from tests.helpers import fit, notes, rng

SQUARE = "y ~ X + I(X^2) + z | w ~ X + N(0, 0.5)"


def rows(n, seed=0, noise=lambda x, z, draw: draw.normal(size=len(x))):
    draw = rng(seed)
    x = draw.uniform(-2, 2, n)
    z = draw.normal(0.5 * x)
    y = x + 0.3 * x**2 + z + noise(x, z, draw)
    return pd.DataFrame({"y": y, "z": z, "w": draw.normal(x, 0.5), "x": x})


def screen(formula, data, **options):
    return Screen.of(Moments(design_of(meerr.eiv(formula, data, **options)).problem))


DEPARTURES = {
    "outcome variance": lambda x, z, draw: draw.normal(0, np.exp(0.3 * z)),
    "outcome shape": lambda x, z, draw: draw.exponential(size=len(x)),
    "mean form": lambda x, z, draw: draw.normal(0.5 * x**3),
}


@pytest.mark.parametrize("name", DEPARTURES)
def test_a_gross_departure_is_named_with_no_efficient_score(name, monkeypatch):
    monkeypatch.setattr(Semiparametric, "estimate", None)
    results = fit(SQUARE, rows(4000, noise=DEPARTURES[name]))
    assert results.method == "moments"
    assert f"above all in the {name}." in notes(results)


@pytest.mark.parametrize("formula", [SQUARE, "y ~ X + z | w + w2 ~ X + N(0, s)"])
def test_under_the_model_its_pvalues_are_near_uniform(formula):
    """150 data sets give a share to 0.04."""
    found = []
    for seed in range(150):
        data = rows(1500, seed)
        data["w2"] = rng([1, seed]).normal(data["x"], 0.5)
        data["y"] -= 0.3 * data["x"] ** 2 * (formula != SQUARE)
        found.append(screen(formula, data))
    assert sum(each.is_gross for each in found) <= 1
    for name in DEPARTURES:
        share = np.mean([each.pvalues[name] < 0.3 for each in found])
        assert 0.19 < share < 0.41, name


def test_an_error_sd_from_few_rows_is_no_departure():
    other = pd.DataFrame({"w": 0.3 * np.resize([1, -1], 8), "w2": 0.0})
    other["w"] *= [0.2, 0.5, 1, 1, 2, 2, 3, 3]
    data = rows(20_000, noise=lambda x, z, draw: draw.normal(0, 0.3, len(x)))
    sd = np.sqrt(np.mean(other["w"] ** 2) / 2)
    assert screen(SQUARE.replace("0.5", f"{sd}"), data).is_gross
    formula = "y ~ X + I(X^2) + z | w + w2 ~ X + N(0, s)"
    assert screen(formula, data, external=other).pvalues["outcome variance"] > 0.01


def test_counts_are_screened_for_overdispersion():
    data = rows(3000)
    mean = np.exp(1 + 0.5 * data["x"])
    formula = "y ~ X | w ~ X + N(0, 0.5)"
    plain = data.assign(y=rng(1).poisson(mean))
    spread = data.assign(y=stats.nbinom.rvs(3, 3 / (3 + mean), random_state=1))
    assert screen(formula, plain, family="poisson").pvalue > 0.01
    assert screen(formula, spread, family="poisson").is_gross


@pytest.mark.parametrize("seed", range(5))
def test_rare_counts_with_no_pair_of_events_are_no_departure(seed):
    data = rows(2500, seed)
    data["y"] = rng([1, seed]).poisson(np.exp(0.2 * data["x"] - 4))
    results = fit("y ~ X | w ~ X + N(0, 0.5)", data, family="poisson")
    assert results.method == "semiparametric"


def test_its_terms_have_mean_zero_even_for_errors_wider_than_the_damping():
    """At 20,000 rows, a bias of 0.03 of a term's sd would be gross."""
    data = rows(20_000)
    data["sd"] = np.resize([0.2, 0.2, 0.5, 0.5, 3.0], len(data))
    data["w"] = rng(1).normal(data["x"], data["sd"])
    assert screen(SQUARE.replace("0.5", "sd"), data).pvalue > 0.01


def test_it_is_free_of_units_and_passes_over_few_clusters():
    data = rows(1000).assign(site=np.arange(1000) % 20)
    scaled = data.assign(y=1e7 * data["y"], z=1e-5 * data["z"], w=data["w"] + 50)
    own, other = screen(SQUARE, data), screen(SQUARE, scaled)
    assert other.pvalues == pytest.approx(own.pvalues, rel=1e-3)
    assert not Screen.serves(design_of(meerr.eiv(SQUARE, data, cluster="site")).problem)
