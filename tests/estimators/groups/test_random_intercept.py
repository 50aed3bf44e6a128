"""A random intercept, and a group's true mean, against lme4 and known truths."""

import numpy as np
import pandas as pd
import pytest

import meerr
from meerr.errors import collecting_warnings
from tests.groups.simulated import STATED, TWICE, assert_copies_agree, grouped
from tests.helpers import (
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    jackknife,
    notes,
    quietly,
    refused,
    rng,
)

MEAN = "y ~ X + z + (1 | g)"
MEMBERS = " | own ~ X + N(0, s)"
TRUTH = {"Intercept": 0, "X": 1, "z": 0.5, "sigma": 0.6, "sigma:g": 0.8}


# From lme4 1.1-31: the coefficients, sigma, and the intercepts' sd.
@pytest.mark.parametrize(
    ("formula", "table", "theirs"),
    [
        (
            "log(bilirubin) ~ X + year + female + (1 | id) | albumin ~ X + N(0, 0)",
            "pbc_visits",
            [2.34041115, -0.40223178, 0.06283656, -0.40177648, 0.47861367, 0.99797993],
        ),
        (
            "score ~ X * female + (1 | school) | ses ~ X + N(0, 0)",
            "school_maths",
            [13.28467804, 2.19535428, -1.18486554, 0.30806964, 6.06661034, 2.1216471],
        ),
    ],
)
@pytest.mark.parametrize("method", ["auto", "naive"])
def test_without_error_it_is_lme4s_fit(formula, table, theirs, method):
    results = quietly(formula, meerr.datasets.load(table), method)
    assert_close(results.params, theirs, 1e-6)


@pytest.mark.parametrize("shared", [False, True])
def test_it_finds_the_truth_for_one_x_or_many(shared):
    rows = grouped(5000, (1, 2, 6), shared=shared)
    rows["y"] += 0.3 * rows["x"] * rows["t"]
    options = {"subject": "g"} if shared else {}
    results = fit("y ~ X + z + X:t + (1 | g)" + TWICE, rows, **options)
    assert_within_errors(results, TRUTH | {"X:t": 0.3, "s": 0.5})
    assert results.bse["X"] < 0.02


def test_subjects_may_lie_within_the_groups():
    rows = grouped(6000, shared=True).assign(site=lambda rows: rows["g"] // 3)
    rows["y"] += 0.8 * rng(1).normal(size=2000)[rows["site"]] - rows["effect"]
    results = fit("y ~ X + z + (1 | site)" + STATED, rows, subject="g")
    assert_within_errors(results, {"X": 1, "sigma": 0.6, "sigma:site": 0.8})
    assert results.df_resid == 1999


def schools(groups, sizes=(1, 2, 6), product=0.0, seed=0):
    rows = grouped(groups, sizes, seed, shared=True)
    rows["own"] = rng(seed + 1).normal(rows["x"])
    return rows.assign(y=rows.eval(f"y + 0.7 * own + {product} * x * own"))


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        (MEAN + TWICE, grouped(1600), {}),
        (MEAN + TWICE, grouped(1600, shared=True), {"subject": "g"}),
        (MEAN + " + own" + MEMBERS, schools(3000), {"subject": "g"}),
        ("y ~ X + own" + MEMBERS, schools(3000), {"subject": "g"}),
        (
            "y ~ X + own + f" + MEMBERS,
            schools(3000, (2, 6)).eval("f = own + z"),
            {"subject": "g"},
        ),
    ],
)
def test_standard_errors_agree_with_a_jackknife(formula, data, options):
    results = quietly(formula, data, cluster=data["g"] % 20, **options)

    def estimate(groups):
        return quietly(formula, data[data["g"].isin(groups["g"])], **options).params

    spread = jackknife(estimate, pd.DataFrame({"g": data["g"].unique()}), 20)
    np.testing.assert_allclose(results.bse, spread, rtol=0.06)


@pytest.mark.parametrize("intercept", ["", " + (1 | g)"])
def test_a_groups_true_mean_may_modify_its_members_slope(intercept):
    rows = schools(12_000, product=0.4)
    results = fit(f"y ~ X * own + z{intercept}{MEMBERS}", rows, subject="g")
    scatter = {"sigma": 0.6, "sigma:g": 0.8} if intercept else {"sigma": 1}
    truth = {"Intercept": 0, "X": 1, "own": 0.7, "X:own": 0.4, "s": 1}
    assert_within_errors(results, truth | scatter)
    assert results.bse["X"] < 0.04


def test_equal_groups_give_the_slopes_of_the_analysis_of_covariance():
    rows = schools(2000, [4])
    means = rows.groupby("g")[["own", "y"]].mean()
    within = (rows[["own", "y"]] - means.loc[rows["g"]].to_numpy()).cov() * 7999 / 6000
    between = means.cov() - within / 4
    results = fit("y ~ X + own + (1 | g)" + MEMBERS, rows, subject="g")
    slopes = [each["own"]["y"] / each["own"]["own"] for each in (within, between)]
    assert_close([results.params["own"], results.params[["X", "own"]].sum()], slopes)


def test_all_pupils_give_lavaans_slopes():
    formula = "score ~ M + ses + (1 | school) | ses ~ M + N(0, s)"
    params = fit(formula, meerr.datasets.load("school_maths"), subject="school").params
    assert params["ses"] == pytest.approx(2.191, abs=0.002)
    assert params["M"] + params["ses"] == pytest.approx(6.095, abs=0.04)


@pytest.mark.parametrize("shape", ["constant", "quantile"])
@pytest.mark.parametrize(
    ("formula", "draw"),
    [
        (MEAN + TWICE, lambda seed: grouped(2500, seed=seed, shared=True)),
        (MEAN + " + own" + MEMBERS, lambda seed: schools(2500, seed=seed)),
    ],
)
def test_intervals_cover_a_new_group(formula, draw, shape):
    new = draw(7)
    results = fit(formula, draw(0), subject="g")
    intervals = results.predict_interval(new, 0.1, shape=shape)
    assert coverage(intervals, new["y"]) == pytest.approx(0.9, abs=0.022)


def test_groups_that_do_not_differ_leave_the_pooled_fit():
    rows = grouped(300)
    rows["y"] -= rows.eval("y - x - 0.5 * z").groupby(rows["g"]).transform("mean")
    results = fit(MEAN + " | x ~ X + N(0, 0)", rows)
    pooled = fit("y ~ X + z | x ~ X + N(0, 0)", rows, "naive", cluster="g")
    assert_close(results.params, [*pooled.params, 0])
    assert_close(results.bse[:3], pooled.bse[:3])
    assert "sigma:g is 0" in notes(results)


def test_a_weight_counts_a_group_so_many_times():
    rows = grouped(600).assign(k=lambda rows: 1 + rows["g"] % 2)
    again = rows[rows["k"] == 2].assign(g=lambda rows: -rows["g"])
    repeated = fit(MEAN + TWICE, pd.concat([rows, again], ignore_index=True))
    assert_close(fit(MEAN + TWICE, rows, weights="k").params, repeated.params, 2e-3)


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(meerr.MeerrWarning, match="did not converge"):
        assert not meerr.eiv(MEAN + STATED, grouped()).fit(maxiter=1).converged


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("I(y > 0) ~ X + (1 | g)" + STATED, {"family": "binomial"}, "cluster='g'"),
        ("y ~ X + (1 | g:t)" + STATED, {}, "has one row"),
        ("effect ~ X + (1 | g)" + STATED, {}, "the same in all rows of each group"),
        (MEAN + STATED, {"cluster": "t"}, "lie in several clusters"),
        (MEAN + STATED, {"weights": "k"}, "one value for each group"),
        ("y ~ X + (1 | t)" + STATED, {"subject": "g"}, "lie in several clusters"),
        ("y ~ X + w1" + STATED, {"subject": "g"}, "two different values of w1"),
        ("y ~ X + I(X^2) + own" + MEMBERS, {"subject": "g"}, "linear in a group's"),
        ("y ~ X + own | own ~ 2*X + N(0, s)", {"subject": "g"}, "scatter about"),
        (
            "t ~ X + own" + MEMBERS,
            {"subject": "g", "family": "poisson"},
            "normal family",
        ),
    ],
)
def test_what_the_groups_rule_out_is_named(formula, options, words):
    rows = schools(100).assign(k=lambda rows: 1 + rows["t"])
    with refused(words):
        fit(formula, rows, **options)


@pytest.mark.parametrize("formula", [MEAN + TWICE, "y ~ X + own" + MEMBERS])
def test_copies_keep_the_groups(formula, tmp_path):
    rows = schools(200)
    results = fit(formula, rows, subject="g")
    assert_copies_agree(results, rows.tail(9), tmp_path / "fit")


@pytest.mark.parametrize("intercept", ["", " + (1 | g)"])
def test_a_members_other_covariates_may_go_with_its_value(intercept):
    rows = schools(8000, (2, 4)).assign(half=lambda rows: rows["g"] % 2)
    rows["f"] = (rng(9).normal(rows["own"]) > 0) * 1.0
    formula = f"y ~ X + own + z + f * half{intercept}{MEMBERS}"
    results = fit(formula, rows, subject="g")
    assert_within_errors(results, {"X": 1, "own": 0.7, "f": 0, "f:half": 0})
    assert results.bse["f"] < 0.04


def test_a_groups_share_is_no_misclassification():
    rows = schools(500).assign(own=lambda rows: (rows["own"] > 0) * 1.0)
    with collecting_warnings(said := []):
        fit("y ~ X + own" + MEMBERS, rows, subject="g")
    assert "misclassified" not in " ".join(said)


@pytest.mark.parametrize(
    "formula", ["y ~ X + z" + TWICE, MEAN + TWICE, "y ~ X + own" + MEMBERS]
)
def test_cross_validation_finds_the_held_out_subjects_readings(formula):
    model = meerr.eiv(formula, schools(500), subject="g")
    methods = None if "own" in formula else {"own": {"method": "moments"}}
    folds = meerr.studies.cross_validate(model, 3, methods=methods, alpha=0.1)
    assert not folds["failed"].any()
    assert folds["coverage"].mean() == pytest.approx(0.9, abs=0.03)
