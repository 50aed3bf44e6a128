"""Absorbed fixed effects, against pyfixest, dummies and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot as plt

import meerr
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
    warned,
)

ONE, TWO = "y ~ X + z | g", "y ~ X + z | g + t"


def panel(groups=400, **options):
    """Rows whose effects go with x."""
    rows = grouped(groups, **options)
    rows[["x", "w1", "w2", "y"]] += rows[["effect"]].to_numpy()
    return rows


# From pyfixest 0.60: the coefficients, then their standard errors.
@pytest.mark.parametrize(
    ("effects", "options", "theirs"),
    [
        ("id", {}, [-0.470707443, 0.30300489, 0.049044984, 0.04292776]),
        ("id + t", {"cluster": "id"}, [-0.22631183, 0.24770064, 0.05008998, 0.0540752]),
        ("id + t", {"cluster": "t"}, [-0.22631183, 0.24770064, 0.06619675, 0.02882194]),
        ("id + t", {"weights": "k"}, [-0.22986955, 0.23458842, 0.04661639, 0.04122248]),
        ("id + female^t", {"weights": "k"}, [-0.23078131, 0.22947606]),
    ],
)
@pytest.mark.parametrize("method", ["auto", "naive"])
def test_without_error_it_is_pyfixests_fit(effects, options, theirs, method):
    rows = meerr.datasets.load("pbc_visits")
    rows = rows.assign(t=rows["year"].round(), k=1 + rows.index % 3)
    formula = f"log(bilirubin) ~ X + spiders | {effects} | albumin ~ X + N(0, 0)"
    results = quietly(formula, rows, method, **options)
    assert_close([*results.params[:2], *results.bse[:2]][: len(theirs)], theirs)


def test_one_factor_gives_the_corrected_fit_with_dummies():
    rows = panel(100).assign(k=lambda rows: 1 + rows.index % 3)
    mean = "y ~ X + I(X^2) + z"
    own = quietly(f"{mean} | g{TWICE}", rows, weights="k")
    dummies = quietly(f"{mean} + C(g){TWICE}", rows, "moments", weights="k")
    names = ["X", "I(X ** 2)", "z"]
    assert_close(own.params[names], dummies.params[names])
    effects = own.fixef()["g"]
    assert_close(effects[7] - effects[0], dummies.params["C(g)[T.7]"])


def test_pairs_give_the_correction_of_their_differences():
    rows = panel(sizes=[2])
    w, y = (rows.groupby("g")[name].diff().dropna() for name in ("w1", "y"))
    results = fit("y ~ X | g" + STATED, rows)
    slope = w @ y / (w @ w - 0.5 * len(w))
    assert_close(results.params["X"], slope)
    terms = w * (y - slope * w) + 0.5 * slope
    se = np.sqrt(terms @ terms * 400 / 399) / (w @ w - 0.5 * len(w))
    assert_close(results.bse["X"], se)
    assert results.df_resid == 399
    shown = str(results.summary()).split("within groups:")[1].split()[0]
    assert float(shown) == pytest.approx(1 - 0.5 * len(w) / (w @ w), abs=1e-3)


def _measured(rows):
    draw, n = rng(5), len(rows)
    rows["sd"], rows["v"] = draw.uniform(0.1, 0.9, n), draw.normal(rows["z"], 0.4)
    rows["w"], rows["other"] = (
        draw.normal(rows["x"], rows["sd"]),
        draw.normal(rows["x"]),
    )
    rows["other"] += 2 * rows["effect"]  # a valid instrument only beside the effects
    return rows.assign(true=rows["x"].where(rows.index % 5 == 0))


@pytest.mark.parametrize(
    ("formula", "options", "truth"),
    [
        (TWO + STATED, {}, {"z": 0.5, "sigma": 0.6}),
        (TWO + TWICE, {"cluster": "g"}, {"s": 0.5, "sigma": 0.6}),
        (TWO + " | w ~ X + N(0, sd)", {}, {"sigma": 0.6}),
        (TWO + " | w1 ~ X + N(0, s)", {"validation": "true"}, {"s": 0.5}),
        (TWO + " | w1 ~ X + N(0, s) | X ~ other", {}, {"s": 0.5}),
        ("y ~ X * Z | g + t | v ~ Z + N(0, 0.4)" + STATED, {}, {"Z": 0.5, "X:Z": 0}),
        ("y ~ X + I(X^2) + offset(0.5 * z) | g" + STATED, {}, {"I(X ** 2)": 0}),
    ],
)
def test_each_kind_of_error_finds_the_truth(formula, options, truth):
    results = fit(formula, _measured(panel(4000)), **options)
    assert_within_errors(results, {"X": 1} | truth)
    assert results.bse["X"] < 0.025


def test_a_misclassified_class_finds_the_truth():
    rows = panel(3000)
    member = rows["x"] > 0
    rows["y"] += member - rows["x"]
    rows["said"] = member ^ (rng(1).random(len(rows)) < 0.1)
    part = " | said ~ misclassified(X, sensitivity=0.9, specificity=0.9)"
    results = fit(ONE + part, rows)
    assert abs(results.params.iloc[0] - 1) < 3.5 * results.bse.iloc[0] < 0.15
    assert results.predict(rows.head()).notna().all()


@pytest.mark.parametrize("part", [TWICE, " | w1 ~ X + N(0, s) | X ~ other"])
def test_standard_errors_carry_the_errors_estimated_size(part):
    rows = _measured(panel(1500, sizes=[2])).assign(part=lambda rows: rows["g"] % 40)
    rows["w2"] = rows["w2"].where(rows.index % 7 == 0)
    results = quietly(ONE + part, rows, cluster="part")

    def estimate(groups):
        return quietly(ONE + part, rows[rows["g"].isin(groups["g"])]).params

    spread = jackknife(estimate, pd.DataFrame({"g": range(1500)}))
    np.testing.assert_allclose(results.bse, spread, rtol=0.06)
    np.testing.assert_allclose(quietly(ONE + part, rows).bse, spread, rtol=0.3)


def test_a_subjects_one_reading_may_modify_a_change():
    rows = grouped(3000, shared=True).assign(year=lambda rows: 2000 + rows["t"])
    rows["y"] += 0.5 * rows["x"] * rows["t"]
    results = fit("y ~ X:year + z | g + year" + TWICE, rows, subject="g")
    assert_within_errors(results, {"X:year": 0.5, "z": 0.5, "s": 0.5})
    assert results.bse["X:year"] < 0.015


def test_effects_are_those_of_dummies_with_the_first_level_at_zero():
    rows = panel(40).assign(t=lambda rows: "wave " + rows["t"].astype(str))
    results = fit(TWO + " | x ~ X + N(0, 0)", rows)
    other = smf.ols("y ~ 0 + C(g) + C(t) + x + z", rows).fit()
    effects = results.fixef()
    assert_close(effects["g"], other.params[:40])
    assert_close(effects["t"], [0, *other.params[40:44]])
    assert effects["t"].index[1] == "wave 1"
    assert_close(results.predict(rows), other.fittedvalues)
    assert_close(results.params["sigma"], other.scale**0.5)
    with refused("no absorbed fixed effects"):
        fit("y ~ X" + STATED, rows, "moments").fixef()


@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize(
    ("method", "shape"),
    [("auto", "constant"), ("auto", "quantile"), ("naive", "constant")],
)
def test_intervals_cover_a_new_row_of_a_known_level(size, method, shape):
    rows = panel(3000, sizes=[size + 1])
    new = rows[rows["t"] == size]
    results = fit(ONE + STATED, rows.drop(new.index), method)
    intervals = results.predict_interval(new, 0.1, shape=shape)
    assert coverage(intervals, new["y"]) == pytest.approx(0.9, abs=0.02)


def test_a_prediction_shrinks_the_reading_by_the_reliability_within_groups():
    rows = panel(2000)
    results, naive = (fit(ONE + STATED, rows, method) for method in (None, "naive"))
    new = {"g": [3, 3], "z": [0, 0], "w1": [0, 1]}
    assert np.diff(results.predict(new)) == pytest.approx(naive.params["X"], rel=1e-3)
    assert_close(np.diff(results.predict(new, error_sd=0)), results.params["X"])
    assert results.predict_latent(new)["sd"][0] == pytest.approx(0.2**0.5, rel=0.02)


def test_rows_whose_effects_are_unknown_are_refused():
    rows = panel(60).assign(half=lambda rows: rows["g"] % 2)
    rows["wave"] = 10 * rows["half"] + rows["t"].clip(0, 1)
    new = {"g": [0], "half": [1], "wave": [10], "z": [0], "w1": [0]}
    results = fit("y ~ X + z | g + wave" + STATED, rows)
    with refused("'g' has the value 99", "not seen in training"):
        results.predict(new | {"g": [99]})
    with refused("No training rows connect"):
        results.predict(new)
    with refused("g^half has the level", "random intercept"):
        fit("y ~ X + z | g^half" + STATED, rows).predict(new)
    assert results.predict(new | {"g": [None]}).isna().all()


def test_singletons_are_dropped_until_none_is_left():
    rows = panel(100)
    chain = rows.head(3).assign(g=[100, 100, 101], t=[0, 9, 9]).set_axis([-1, -2, -3])
    results = fit(TWO + STATED, pd.concat([rows, chain]), cluster="g")
    assert results.nobs == len(rows)
    assert_close(results.bse, fit(TWO + STATED, rows, cluster="g").bse)
    assert "alone in a level" in notes(results)


def test_little_signal_is_warned_of_and_none_is_refused():
    rows = grouped(3000)
    rows["w1"] += 3 * rows["effect"] - 0.79 * rows["x"]
    with warned("only 1.% of the variance of some term is signal"):
        fit(ONE + STATED, rows)
    with refused("leave no signal"):
        fit(ONE + " | w1 ~ X + N(0, 0.6)", rows)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ X + effect | g + t", {}, "absorb the design column 'effect'"),
        ("y ~ X + I(g + 1e6 * t) | g + t", {}, "absorb the design column"),
        ("y ~ X + t + I(t + effect) | g", {}, "collinear with the terms before"),
        ("effect ~ X | g", {}, "absorb the outcome"),
        ("y ~ X | g^t", {}, "alone in its level of g^t"),
        ("I(y > 0) ~ X | g", {"family": "binomial"}, "strata(g)"),
        ("t ~ X | g", {"family": "poisson"}, "Write C(g) in the mean"),
        ("y ~ X | g", {"mean_function": np.exp}, "identity link"),
        ("y ~ X | g", {"sigma_formula": "z"}, "sigma_formula="),
        ("Y ~ X | g | y ~ Y + N(0, 0.1)", {}, "a latent outcome"),
        ("y ~ qcut(X, 3) | g", {}, "without steps"),
        ("y ~ X | firm", {}, "firm"),
    ],
)
def test_what_the_effects_rule_out_is_named(formula, options, words):
    with refused(words):
        fit(formula + STATED, panel(100), **options)


def test_what_needs_a_level_or_whole_groups_is_refused():
    model = meerr.eiv(ONE + STATED, panel(100))
    results = model.fit()
    for words, call in {
        "reference=": lambda: results.predict_curve({"X": [0]}),
        "no standard errors": results.get_prediction,
        "Conformal": lambda: results.calibrate(calibration="conformal"),
        "Leave error_sd= out": lambda: results.calibrate(error_sd=0.1),
        "leverage": lambda: model.fit(cov_type="HC3"),
        "break up the small groups": lambda: model.fit(cov_type="bootstrap"),
        "Folds would leave": lambda: meerr.studies.cross_validate(model),
        "methods 'moments'": lambda: model.fit("simex"),
    }.items():
        with refused(words):
            call()


def test_the_bootstrap_of_groups_agrees_with_the_sandwich():
    model = meerr.eiv(TWO + TWICE, panel(300), cluster="g")
    resampled = model.fit(cov_type="bootstrap", draws=120)
    np.testing.assert_allclose(resampled.bse, model.fit().bse, rtol=0.25)


@pytest.mark.parametrize("method", ["auto", "naive"])
def test_copies_keep_the_levels(method, tmp_path):
    rows = panel(100)
    rows["g"], rows["t"] = "00" + rows["g"].astype(str), rows["t"] + 0.5
    results = fit("y ~ X + z:t | g + t" + TWICE, rows, method)
    assert_copies_agree(results, rows.tail(), tmp_path / "fit")
    assert meerr.load(tmp_path / "fit").fixef()["g"].equals(results.fixef()["g"])


def test_plots_put_the_effects_into_the_lines_and_allow_for_their_error():
    results = fit(ONE + STATED, panel(1000).eval("y = y + 50"))
    ax = results.plot_fit().axes[0]
    middle = np.median(ax.collections[-1].get_datalim(ax.transData).intervaly)
    for line in ax.get_lines()[-2:]:
        assert np.median(line.get_ydata()) == pytest.approx(middle, abs=3)
    trend = results.plot_diagnostics().axes[0].get_lines()
    assert all(np.mean(line.get_ydata()) > 0.85 for line in trend)
    plt.close("all")
