"""Every estimator's standard errors carry the first stage, from one place."""

import numpy as np
import pandas as pd
import pytest

import meerr
from meerr.core.first_stage import FirstStage
from meerr.estimators.registry import ESTIMATORS, VARIANTS, estimator_of
from meerr.model import design_of
from tests.helpers import quietly, rng

N, PANEL = 1500, 60
READ = " | w + w2 ~ X + N(0, s)"
CLASSIFIED = " | label ~ misclassified(G)"
# The method, the formula, its options, and the parameter to watch.
CASES = {
    "semiparametric": ("semiparametric", "y ~ X" + READ, {}, "X"),
    "moments": ("moments", "y ~ X" + READ, {}, "X"),
    "sigma of the default": (None, "y ~ X + C(block)" + READ, {}, "sigma"),
    "regression_calibration": ("regression_calibration", "y ~ X" + READ, {}, "X"),
    "simex": ("simex", "y ~ X" + READ, {}, "X"),
    "conditional score": ("moments", "Surv(t, e) ~ X" + READ, {"family": "cox"}, "X"),
    "corrected likelihood": (
        "moments",
        "Surv(t, e) ~ X" + READ,
        {"family": "weibull"},
        "X",
    ),
    "ordinal score": ("moments", "stage ~ X" + READ, {"family": "ordinal"}, "X"),
    "calibrated levels": (
        "regression_calibration",
        "stage ~ X" + READ,
        {"family": "ordinal"},
        "X",
    ),
    "meta-regression": ("semiparametric", "Y ~ 1 | w + w2 ~ Y + N(0, s)", {}, "sigma"),
    "york": ("semiparametric", "Y ~ X" + READ + " | y ~ Y + N(0, bar)", {}, "X"),
    "within": ("moments", "y ~ X | block" + READ, {}, "X"),
    "in groups": ("moments", "y ~ X + (1 | block)" + READ, {}, "X"),
    "share": ("moments", "G ~ 1" + CLASSIFIED, {"family": "binomial"}, "Intercept"),
}


def study():
    draw = rng()
    x = draw.normal(size=N)
    data = pd.DataFrame({"w": draw.normal(x, 0.5), "y": draw.normal(x, 0.6)})
    data["t"], data["e"] = draw.exponential(np.exp(-0.7 * x)), 1
    data["label"], data["block"] = (draw.random(N) < 0.4) * 1, np.arange(N) % 30
    data["bar"] = np.geomspace(0.001, 0.3, N)
    return data.assign(stage=np.digitize(data["y"], [-0.5, 0.5]))


def panel():
    draw = rng(1)
    x, true = draw.normal(size=PANEL), np.arange(PANEL) % 2
    data = pd.DataFrame(
        {"w": draw.normal(x, 0.5), "w2": draw.normal(x, 0.5), "true": true}
    )
    return data.assign(label=np.where(draw.random(PANEL) < 0.2, 1 - true, true))


def fitted(case, external):
    method, formula, options, name = CASES[case]
    if case == "share":
        options = {**options, "validation": "true"}
    results = quietly(formula, study(), method, external=external, **options)
    return results.params[name], results.bse[name] ** 2


@pytest.mark.parametrize("case", CASES)
def test_first_stage_adds_the_variance_that_a_jackknife_of_its_rows_shows(
    case, monkeypatch
):
    rows = panel()
    whole = fitted(case, rows)[1]
    monkeypatch.setattr(FirstStage, "carried", lambda self, own, slopes: own)
    added = whole - fitted(case, rows)[1]
    # A jackknife of six groups has an sd that is itself uncertain by a third.
    groups = np.arange(PANEL) // 10
    left_out = np.array([fitted(case, rows[groups != k])[0] for k in range(6)])
    assert added > 0.15 * whole
    assert 0.4 < np.sqrt(5 * left_out.var() / added) < 1.9


def test_the_cases_reach_every_estimator_whose_coefficients_have_a_first_stage():
    reached = set()
    for method, formula, options, _ in CASES.values():
        own = {**options, "validation": "true"} if "label" in formula else options
        model = meerr.eiv(formula, study(), external=panel(), **own)
        reached.add(estimator_of(design_of(model), method or "moments"))
    every = {each for each in (*ESTIMATORS.values(), *VARIANTS) if each.corrects}
    assert {each.saved_as or each.name for each in every - reached} == {
        "two_phase",
        "detected rows",
        "constant cv",
        "truncated score",  # which the data choose, so it is tested in its own file
    }


def test_the_two_phase_fit_reports_the_error_of_its_first_stage(monkeypatch):
    data = study().assign(true=lambda d: (d["w"] + rng(2).normal(0, 0.3, N))[:200])
    formula, options = "y ~ X | w ~ X + N(0, s)", {"validation": "true"}
    results = quietly(formula, data, "two_phase", **options)
    assert results.bse["s"] == pytest.approx(0.3 / np.sqrt(400), rel=0.2)
    monkeypatch.setattr(FirstStage, "carried", lambda self, own, slopes: own)
    assert quietly(formula, data, "two_phase", **options).bse["s"] == 0


def test_the_default_leaves_the_corrected_score_that_it_reports_as_it_was():
    design = design_of(meerr.eiv("y ~ X | w ~ X + N(0, 0.5)", study()))
    plain = ESTIMATORS["moments"](design.problem)
    before = plain.theta.copy(), plain.reported.copy(), plain.influence
    assert plain.as_default().reported.sum() == before[1].sum() + 1
    assert np.array_equal(plain.theta, before[0])
    assert np.array_equal(plain.reported, before[1])
    assert plain.influence is before[2]
