"""The default's choice between the efficient score and the corrected score."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import special

import meerr
from benchmarks.departures import SQUARE, draw
from meerr.estimators import default as rules
from meerr.estimators.rules import RULES
from tests.helpers import (
    ERROR,
    ROOT,
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    line,
    quietly,
    rng,
    warned,
)


def test_true_model_keeps_the_efficient_estimates():
    model = meerr.eiv("y ~ X + a" + ERROR, line())
    results = model.fit()
    assert results.method == "semiparametric"
    assert results.params.equals(model.fit("semiparametric").params)
    assert "The efficient score was kept" in results.summary().notes[-1]


@pytest.fixture(scope="module")
def left():
    data, formula = draw("BC", rng(), n=4000)
    return fit(formula, data)


def test_wrong_outcome_gets_the_corrected_score_under_the_same_names(left):
    assert left.method == "moments"
    assert list(left.params.index) == ["Intercept", "X", SQUARE, "z", "sigma"]
    # The outcome's sd is 0.7 exp(0.35 x - 0.12), whose mean square is 0.49.
    assert_within_errors(left, {"X": 0.7, SQUARE: 0, "sigma": 0.7})
    assert_close(left.params[:4], left.model.fit("moments").params)
    assert left.diagnostics().loc["outcome variance", "pvalue"] < 1e-6
    assert "was chosen: the check of the outcome" in left.summary().notes[-1]


def test_choice_is_saved_and_pickled(left, tmp_path):
    left.save(tmp_path / "fit")
    for copy in meerr.load(tmp_path / "fit"), pickle.loads(pickle.dumps(left)):
        assert str(copy.summary()) == str(left.summary())


@pytest.mark.parametrize("error_sd", [None, 0.2, 1.0])
@pytest.mark.parametrize(
    "shape", ["constant", "shortest", "adaptive", "quantile", "set"]
)
def test_every_shape_covers_with_any_device(left, shape, error_sd):
    new, _ = draw("BC", rng(1), error_sd=error_sd or 0.6, n=4000)
    rule = left.calibrate(0.1, shape=shape, error_sd=error_sd)
    assert coverage(rule.predict_set(new), new["y"]) == pytest.approx(0.9, abs=0.025)
    assert 0 < rule.bse < 0.1 * abs(rule.zeta)


def test_doubt_widens_the_limits_and_keeps_the_estimates():
    pairs = []
    for seed in range(6):
        model = meerr.eiv("y ~ X + I(X^2)" + ERROR, line(300, seed))
        pairs.append((model.fit(), model.fit("semiparametric")))
    doubted = [(a, b) for a, b in pairs if "comes near" in a.summary().notes[-1]]
    assert 0 < len(doubted) < len(pairs)
    for default, efficient in doubted:
        assert default.params.equals(efficient.params)
        assert (default.bse[:3] > efficient.bse[:3]).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_wrong_mean_is_found_and_its_remedy_mends_it(family):
    data = line(4000)
    mean = data["x"] - 0.5 * data["x"] ** 2
    data["y"] = rng(1).normal(mean)
    if family == "binomial":
        data["y"] = rng(1).binomial(1, special.expit(mean))
    results = fit("y ~ X + a" + ERROR, data, family=family)
    ordinary = {"gaussian": smf.ols, "binomial": smf.logit}[family]("y ~ x + a", data)
    slope = ordinary.fit(**{"disp": 0} if family == "binomial" else {}).params["x"]
    assert abs(results.params["X"] - slope) < 1.5 * results.bse["X"]
    pvalue, _, remedy = results.diagnostics().loc["mean form"]
    assert pvalue < 1e-6
    assert remedy == "y ~ ns(X, 3) + a" + ERROR
    assert (
        fit(remedy, data, family=family).diagnostics().loc["mean form", "pvalue"] > 1e-3
    )


def test_skewed_outcome_is_not_taken_for_a_bend():
    data, formula = draw("B", rng(), n=8000)
    results = quietly(formula.replace(" + I(X^2)", ""), data, "semiparametric")
    assert results.diagnostics().loc["mean form", "pvalue"] > 0.01


def test_richer_family_that_disagrees_says_so():
    data, formula = draw("C", rng(), n=8000)
    with warned('Use method="moments"'):
        results = fit(formula, data, family="t")
    assert results.method == "semiparametric"
    assert results.diagnostics().loc["corrected score", "pvalue"] < 1e-3


def test_overdispersed_counts_need_no_other_family():
    data = line(2000)
    data["y"] = rng().negative_binomial(2, 2 / (2 + np.exp(1.5 + data["x"] / 2)))
    results = fit("y ~ X" + ERROR, data, family="poisson")
    assert results.method == "moments"
    assert_within_errors(results, {"Intercept": 1.5, "X": 0.5})


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_vast_counts_go_to_the_corrected_score(family):
    data = line(100)
    m = rng(1).integers(1000, 590_000, 100)
    data["yes"] = rng(2).binomial(m, special.expit(data["x"] / 2))
    data["no"], data["count"] = (
        m - data["yes"],
        rng(2).poisson(1e6 * np.exp(data["x"] / 2)),
    )
    outcome = "cbind(yes, no)" if family == "binomial" else "count"
    results = fit(f"{outcome} ~ X" + ERROR, data, family=family)
    assert results.method == "moments"
    assert_within_errors(results, {"X": 0.5})


def test_default_leaves_an_efficient_score_that_would_be_slow(monkeypatch):
    monkeypatch.setattr(rules, "_MOST_WORK", 0)
    monkeypatch.setattr(rules, "_WORK_PER_ROW", 0)
    model = meerr.eiv("y ~ X + a" + ERROR, line())
    results = model.fit()
    assert "would be slow" in results.summary().notes[-1]
    assert_close(results.params["X"], model.fit("moments").params["X"])
    assert list(results.params.index) == list(model.fit("semiparametric").params.index)
    # With no other estimator to stand in, it takes what time it needs.
    results = fit("y ~ X + a" + ERROR, line(), working_model="normal")
    assert "The efficient score was kept" in results.summary().notes[-1]


def test_the_manual_quotes_the_rules_in_their_order():
    page = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    rows = [f"| {k} | {rule.when} |" for k, rule in enumerate(RULES, 1)]
    assert [row for row in rows if row not in page] == []


@pytest.mark.parametrize(("others", "taken"), [("", True), (" + a + b + c + g", False)])
def test_two_phase_takes_over_with_ten_validated_rows_a_coefficient(others, taken):
    data = line(600).eval("y = y + 6 * (W - x)")
    data["true"] = data["x"].where(data.index < 60)
    formula = f"y ~ X{others} | W ~ X + N(0, sigma_U)"
    assert (quietly(formula, data, validation="true").method == "two_phase") == taken
