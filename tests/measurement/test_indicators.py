"""Items with their own scales, against lavaan and known truths."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import meerr
from meerr.errors import collecting_warnings
from tests.groups.simulated import assert_copies_agree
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
    warned,
)

LOADINGS, SDS = np.array([1, -0.7, 1.5, 0.5]), np.array([0.8, 0.6, 1.4, 0.7])


def part(name, order="1234"):
    return f" | {' + '.join(name.lower() + k for k in order)} ~ indicators({name})"


A, B, D = map(part, "ABD")


def survey(n=4000, missing=0.0, seed=0):
    """Four items for each of a skewed A, a skewed B, and D = 0.5 A + N(0, 0.8)."""
    draw = rng(seed)
    a, b = (draw.gamma(3, size=(2, n)) - 3) / 3**0.5
    rows = pd.DataFrame({"y": draw.normal(0.5 * a + 0.3 * a * b)})
    rows["case"] = 1 * (draw.logistic(0.5 * a) > 0)
    rows["time"], rows["event"] = draw.exponential(np.exp(-0.5 * a)), 1
    for name, x in {"a": a, "b": b, "d": draw.normal(0.5 * a, 0.8)}.items():
        values = np.outer(x, LOADINGS) + [0, 3, 1, 2] + SDS * draw.normal(size=(n, 4))
        values[draw.random((n, 4)) < missing] = np.nan
        rows[[name + k for k in "1234"]] = values
    return rows


def test_loadings_and_their_errors_are_lavaans_with_missing_items():
    # lavaan 0.6's cfa, with missing="ml" and estimator="MLR".
    people = meerr.datasets.load("personality")
    results = quietly("age ~ C" + part("C", "12345"), people, "moments")
    loadings = [f"loading:c{k}" for k in "2345"]
    theirs = [1.187596, 1.048810, -1.359188, -1.410605]
    assert_close(results.params[loadings], theirs, 1e-5)
    assert_close(results.params[["sd:c1", "sd:c5"]] ** 2, [1.082300, 1.739936], 1e-5)
    theirs = [0.051187, 0.059459, 0.086466, 0.095608]
    np.testing.assert_allclose(results.bse[loadings], theirs, rtol=0.01)


def test_lines_give_the_estimates_of_lavaans_sam():
    people = meerr.datasets.load("personality").drop(columns="education").dropna()
    parts = part("A", "21345") + part("C", "12345") + part("N", "12345")
    results = quietly("N ~ A + C + female" + parts, people)
    assert_close(results.params[1:4], [-0.290856, -0.435648, 0.486029], 1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "truth"),
    [
        ("y ~ A * B" + A + B, {}, {"A:B": 0.3, "B": 0, "Intercept": 0}),
        ("y ~ A + I(A^2)" + A, {}, {"I(A ** 2)": 0}),
        ("case ~ A" + A, {"family": "binomial"}, {"Intercept": 0}),
        ("Surv(time, event) ~ A" + A, {"family": "cox"}, {}),
        ("D ~ A" + A + D, {}, {"sigma": 0.8, "loading:d3": 1.5}),
        ("D ~ A" + part("A", "12") + part("D", "13"), {}, {"sigma": 0.8}),
    ],
)
def test_each_model_finds_the_truth_with_items_missing(formula, options, truth):
    results = fit(formula, survey(12_000, 0.2), **options)
    items = {"loading:a2": -0.7, "intercept:a2": 3, "sd:a1": 0.8}
    assert_within_errors(results, {"A": 0.5} | items | truth)
    assert results.bse["A"] < 0.03


@pytest.mark.parametrize(
    ("formula", "method"),
    [
        ("y ~ A * B" + A + B, "moments"),
        ("D ~ A" + A + D, "moments"),
        ("y ~ A" + part("A", "12"), "moments"),
        ("y ~ A" + A, "regression_calibration"),
    ],
)
def test_standard_errors_agree_with_a_jackknife(formula, method):
    rows = survey(8000, 0.1)
    rows.loc[rows["y"] > 1, "a3"] = np.nan
    rows[["a1", "d1"]] += 10
    results = quietly(formula, rows, method, cluster=rows.index % 16)
    spread = jackknife(lambda own: quietly(formula, own, method).params, rows, 16)
    np.testing.assert_allclose(results.bse, spread, rtol=0.12)


@given(st.permutations("234"), st.floats(0.01, 100), st.floats(-1e3, 1e3))
def test_the_order_and_units_of_later_items_do_not_matter(order, unit, origin):
    rows = survey(300, 0.1)
    other = rows.assign(a3=origin - unit * rows["a3"])
    own = quietly("y ~ A" + A, rows).tidy()[:3]
    changed = quietly("y ~ A" + part("A", ["1", *order]), other).tidy()[:3]
    assert_close(own.iloc[:, :2], changed.iloc[:, :2], 1e-4)


def test_the_summary_has_the_scores_reliability():
    results = fit("y ~ A" + A, survey(20_000))
    precision = np.sum((LOADINGS / SDS) ** 2)
    assert results.reliability == pytest.approx(precision / (1 + precision), abs=0.01)
    assert results.error_sd == pytest.approx(precision**-0.5, rel=0.03)
    assert "Reliability of the score" in str(results.summary())
    assert not [name for name in results.params.index if name.endswith(":A")]


@pytest.mark.parametrize("formula", ["y ~ A" + A, "D ~ A" + A + D])
def test_new_rows_need_one_item_and_copies_agree(formula, tmp_path):
    results, new = fit(formula, survey(missing=0.1)), survey(seed=1)
    sds = results.predict_latent({"a1": [0, 0], "a2": [3, None]})["sd"]
    assert sds[0] < 0.85 * sds[1]
    assert_copies_agree(results, new[["a3"]][:5], tmp_path / "fit")
    if formula.startswith("y"):
        covered = coverage(results.predict_interval(new, 0.1), new["y"])
        assert covered == pytest.approx(0.9, abs=0.02)


def test_items_that_share_an_error_are_named_with_the_bias():
    rows = survey(8000)
    rows[["a1", "a3"]] += np.outer(rng(2).normal(size=8000), [0.7, 1])
    with warned("does not explain how a(1 goes with a3|2 goes with a4)"):
        results = fit("y ~ A" + A, rows)
    assert results.diagnostics().loc["indicators", "bias"] > 1
    assert (
        fit("y ~ A" + A, survey(8000)).diagnostics().loc["indicators", "pvalue"] > 0.01
    )


def test_a_negative_variance_is_reported():
    covariance = [[1, 0.8, 0.8], [0.8, 1, 0.5], [0.8, 0.5, 1]]
    rows = pd.DataFrame(rng().multivariate_normal([0] * 3, covariance, 2000))
    rows = rows.set_axis(["a1", "a2", "a3"], axis=1).eval("y = a2 + a3")
    with collecting_warnings(said := []):
        results = fit("y ~ A" + part("A", "123"), rows)
    assert "variance of a1 is estimated to be negative" in said[0]
    c = rows.cov(ddof=0).to_numpy()
    assert_close(results.params["var:a1"], c[0, 0] - c[0, 1] * c[0, 2] / c[1, 2])
    assert results.conf_int().loc["var:a1", 1] < 0


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ A | a1 + a2 + a3 + noise ~ indicators(A)", {}, "'noise' is unrelated"),
        ("y ~ A | noise + a1 + a2 ~ indicators(A)", {}, "'noise' is unrelated"),
        ("y ~ A | a1 + a2 + I(2 * a1) ~ indicators(A)", {}, "repeats an earlier"),
        ("y ~ A | a1 + a2 + event ~ indicators(A)", {}, "the same in every row"),
        ("y ~ A | a1 + a2 + rare ~ indicators(A)", {}, "under 10 values"),
        ("y ~ A | u + v + w ~ indicators(A)", {}, "do not identify"),
        ("noise ~ A | a1 + a2 ~ indicators(A)", {}, "Two items do not identify"),
        ("y ~ A | a1 - a2 + a3 + a4 ~ indicators(A)", {}, "needs no sign"),
        ("y ~ A | a1 ~ indicators(A)", {}, "One item"),
        ("y ~ A | a1 + a2 + a3 ~ indicators(A, k=1)", {}, "no options"),
        ("y ~ A" + A, {"validation": "a1"}, "no true values"),
        ("y ~ A" + A, {"external": survey(50)}, "Leave out external="),
        ("D ~ A" + A + D, {"family": "poisson"}, "gaussian"),
        ("y ~ A + a2" + A, {}, "a2 is a reading"),
    ],
)
def test_bad_items_are_named(formula, options, words):
    rows = survey(1000).assign(noise=rng(4).normal(size=1000))
    rows["rare"] = rows["a3"].where(rows.index < 5)
    covariance = [[1, 0.5, 0.3], [0.5, 1, -0.2], [0.3, -0.2, 1]]
    rows[[*"uvw"]] = rng().multivariate_normal([0] * 3, covariance, 1000)
    with refused(words):
        fit(formula, rows, **options)


@pytest.mark.parametrize(
    "method", ["semiparametric", "regression_calibration", "simex"]
)
def test_methods_that_would_take_an_outcomes_scale_as_known_are_refused(method):
    with refused("indicators, as the outcome", "'moments'"):
        fit("D ~ A" + A + D, survey(300), method)


@pytest.mark.parametrize("skipped", ["a1 < 0", "y > 0"])
def test_gaps_that_are_not_by_chance_are_warned_of(skipped):
    rows = survey()
    rows.loc[rows.eval(skipped), ["a2", "a3"]] = np.nan
    with warned("check of the missing items fails"):
        fit("y ~ A" + A, rows)


def test_a_subset_by_an_item_is_warned_of():
    rows = survey()
    with warned("subset= is a function of 'a1'"):
        fit("y ~ A" + A, rows, subset=rows["a1"] > 0)


def test_two_traits_that_are_pooled_are_warned_of():
    items = " | a2 + a1 + a3 + a4 + a5 + n1 + n2 + n3 + n4 + n5 ~ indicators(G)"
    with warned("check of the indicators fails"):
        fit("age ~ G" + items, meerr.datasets.load("personality"))


def error_of_square(origin=0, unit=1):
    """The standard error of a square, with the first item on another scale."""
    rows = survey(600).eval("y = y + 0.3 * a1 ** 2")
    rows["a1"] = origin + unit * rows["a1"]
    return quietly("y ~ A + I(A^2)" + A, rows, "semiparametric").bse["I(A ** 2)"]


def test_standard_errors_do_not_depend_on_an_items_origin():
    assert error_of_square(origin=1000) == pytest.approx(error_of_square(), rel=0.01)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_standard_errors_follow_the_first_items_unit(unit):
    scaled = error_of_square(unit=unit)
    assert scaled * unit**2 == pytest.approx(error_of_square(), rel=1e-4)


def test_items_beside_a_plain_reading_take_the_corrected_score():
    formula = "y ~ A + X" + A + " | b1 ~ X + N(0, 0.8)"
    results = quietly(formula, survey(600))
    assert "no distribution for the items' errors" in notes(results)
