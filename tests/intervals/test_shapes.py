import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.output import reference
from meerr.studies import paper_scenario
from tests.helpers import FORMULA, assert_close, coverage, fit, length, refused

SHAPES = ["constant", "shortest", "adaptive", "set"]
SCENARIO = paper_scenario(2, 2)
NEW = SCENARIO.draw(6000, 1)


@pytest.fixture(scope="module")
def sine():
    return SCENARIO.model(SCENARIO.draw(3000)).fit(start_params=[1, 4, 1, 1, 0.5])


@pytest.mark.parametrize("shape", SHAPES)
def test_shape_comes_close_to_its_limit(sine, shape):
    limit = reference("limits").set_index(["simulation", "mean_model"])[shape]["2", 2]
    rule = sine.calibrate(0.1, shape=shape)
    pieces = rule.predict_set(NEW)
    assert (rule.calibration, 0 < rule.bse < 0.05) == ("efficient", True)
    assert coverage(pieces, NEW["y"]) == pytest.approx(0.9, abs=0.015)
    assert length(pieces) == pytest.approx(limit, rel=0.035)


@pytest.mark.parametrize("calibration", ["empirical", "conformal"])
@pytest.mark.parametrize("shape", SHAPES)
def test_shapes_work_with_ranked_scores(sine, shape, calibration):
    pieces = sine.calibrate(0.1, shape=shape, calibration=calibration).predict_set(NEW)
    assert coverage(pieces, NEW["y"]) == pytest.approx(0.9, abs=0.027)


def test_sets_have_several_ordered_pieces(sine):
    pieces = sine.predict_set(NEW[:300], 0.2)
    assert list(pieces.columns) == ["lower", "upper"]
    assert pieces.index.has_duplicates
    assert pieces.index.is_monotonic_increasing
    for _, row in pieces.groupby(level=0):
        assert (np.diff(row.to_numpy().ravel()) >= 0).all()
    with refused("predict_set"):
        sine.predict_interval(shape="set")


def test_adaptive_covers_across_the_measurement():
    scenario = paper_scenario(2, 1)
    results, new = scenario.model(scenario.draw(1000)).fit(), scenario.draw(10_000, 1)
    worst = {}
    for shape in ("constant", "adaptive"):
        ends = results.predict_interval(new, 0.1, shape=shape)
        inside = new["y"].between(ends["lower"], ends["upper"])
        worst[shape] = inside.groupby(pd.qcut(new["W"], 5, labels=False)).mean().min()
    assert worst["constant"] < 0.75 < 0.85 < worst["adaptive"]


def test_list_of_working_models_keeps_the_shortest(data):
    models = ["uniform", "normal", stats.norm(2, 1)]
    each = [fit(FORMULA, data, working_model=model) for model in models]
    chosen = fit(FORMULA, data, working_model=models)
    for shape in ("constant", "shortest"):
        least = min(r.calibrate(shape=shape).zeta for r in each)
        assert_close(chosen.calibrate(shape=shape).zeta, least)


def test_counts_whose_log_mean_is_convex_get_their_quantiles():
    draw = np.random.default_rng(0)
    x = draw.normal(size=3000)
    y = draw.poisson(np.exp(1 + 0.6 * x + 0.3 * x**2))
    data = pd.DataFrame({"W": draw.normal(x, 0.6), "y": y})
    formula = "y ~ X + I(X^2) | W ~ X + N(0, 0.6)"
    results = fit(formula, data[:400], "semiparametric", family="poisson")
    new = data[400:].query("-3 < W < 3")
    rule = results.calibrate(0.1, shape="quantile", calibration="empirical")
    limits = rule.predict_interval(new)
    assert coverage(limits, new["y"]) == pytest.approx(0.9, abs=0.045)


def test_bins_that_widen_give_the_quantiles_of_even_ones(monkeypatch):
    draw = np.random.default_rng(0)
    x = draw.normal(size=400)
    data = pd.DataFrame({"W": draw.normal(x, 0.3), "y": draw.poisson(np.exp(5 + x))})
    found = []
    for most in 10, 10_000:
        monkeypatch.setattr("meerr.quadrature.predictive._MOST_BINS", most)
        formula = "y ~ X | W ~ X + N(0, 0.3)"
        results = fit(formula, data, "semiparametric", family="poisson")
        found.append(results.predict_interval(alpha=0.1, shape="quantile"))
    np.testing.assert_allclose(*found, rtol=0.01, atol=1)
