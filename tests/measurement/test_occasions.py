"""Replicates that have drifted, and repeats that only some outcomes have."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import meerr
from tests.groups.simulated import assert_copies_agree
from tests.helpers import (
    assert_close,
    assert_within_errors,
    fit,
    jackknife,
    notes,
    quietly,
    refused,
    rng,
    warned,
)

TWO, THREE = (f" ~ X | {w} ~ X + N(0, s)" for w in ("w1 + w2", "w1 + w2 + w3"))
LEFT = {"gaussian": "y", "binomial": "case", "cox": "Surv(time, event)"}


def cohort(n=4000, drift=0.0, seed=0):
    """Rows whose slopes are 0.7. Some have w2, and fewer w3 at twice the drift."""
    draw = rng(seed)
    x = draw.normal(size=n)
    time = draw.exponential(np.exp(-0.7 * x))
    rows = pd.DataFrame({"x": x, "y": draw.normal(0.7 * x), "event": time < 2})
    rows["time"], rows["case"] = time.clip(0, 2), 1 * (draw.logistic(0.7 * x) > 0)
    for k, share in enumerate([1, 1 / 3, 1 / 5]):
        rows[f"all{k + 1}"] = draw.normal(x + k * drift, 0.8)
        rows[f"w{k + 1}"] = rows[f"all{k + 1}"].where(draw.random(n) < share)
    return rows


def as_long(rows, readings=("w1", "w2")):
    own = rows.rename_axis("id").reset_index()
    return own.melt(["id", "y"], list(readings), value_name="w").dropna()


def test_shifts_are_those_of_a_level_for_each_row():
    rows = cohort(300, 0.5).assign(k=lambda rows: 1 + rows.index % 3)
    rows.loc[:60, "w1"] = np.nan
    long = as_long(rows, ["w1", "w2", "w3"]).join(rows["k"], "id")
    other = smf.wls("w ~ C(id) + variable", long, weights=long["k"]).fit()
    results = quietly("y" + THREE, rows, "moments", shift=True, weights="k")
    assert_close(results.params[["shift:w2", "shift:w3"]], other.params[-2:])
    by_hand = rows.assign(w2=rows["w2"] - other.params.iloc[-2])
    by_hand["w3"] -= other.params.iloc[-1]
    expected = quietly("y" + THREE, by_hand, "moments", weights="k")
    assert_close(results.params[:3], expected.params, 0.01)
    new = {"w1": [1.0], "w2": [1 + results.params["shift:w2"]]}
    assert_close(
        results.predict(new),
        results.predict({"w1": [1.0], "w3": [1 + other.params.iloc[-1]]}),
    )


@pytest.mark.parametrize("family", LEFT)
def test_a_shift_is_warned_of_and_then_removed(family):
    rows, formula = cohort(8000, 0.8), LEFT[family] + TWO
    with warned("replicate shift.*w2 runs .* higher.*shift=True"):
        fit(formula, rows, family=family)
    results = fit(formula, rows, family=family, shift=True)
    assert_within_errors(results, {"X": 0.7, "s": 0.8, "shift:w2": 0.8})
    assert "replicate shift" not in results.diagnostics().index


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y" + THREE, {"shift": True}),
        ("y" + THREE, {"repeats": "calibration"}),
        ("y" + THREE, {"shift": True, "repeats": "calibration"}),
        ("y ~ log(X) | boxcox(p1) + boxcox(p2) ~ boxcox(X) + N(0, s)", {"shift": True}),
    ],
)
def test_standard_errors_agree_with_a_jackknife(formula, options):
    rows = cohort(3000, 0.8 * ("shift" in options)).eval("y = y + 3 * x")
    rows[["p1", "p2"]] = np.exp(rows[["w1", "all2"]] / 3)
    results = quietly(formula, rows, "moments", cluster=rows.index % 20, **options)
    spread = jackknife(
        lambda r: quietly(formula, r, "moments", **options).params, rows, 20
    )
    np.testing.assert_allclose(results.bse, spread, rtol=0.08)


@pytest.mark.parametrize("options", [{"shift": True}, {"repeats": "calibration"}])
def test_a_long_table_counts_its_visits_in_order(options, tmp_path):
    rows = cohort(600, 0.5 * ("shift" in options))
    long = as_long(rows)
    results = fit("y ~ X | w ~ X + N(0, s)", long, subject="id", **options)
    assert_close(results.tidy(), fit("y" + TWO, rows, **options).tidy(), 1e-6)
    assert ("shift:w[2]" in results.params) == ("shift" in options)
    assert_copies_agree(results, long[long["id"] < 9], tmp_path / "fit")


def test_a_substudy_may_hold_the_shifted_repeats():
    main, other = cohort().drop(columns="w2"), cohort(3000, 1.0, 1)
    with warned("replicate shift"):
        fit("y" + TWO, main, "moments", external=other)
    results = fit("y" + TWO, main, "moments", external=other, shift=True)
    assert_within_errors(results, {"X": 0.7, "s": 0.8, "shift:w2": 1})


def test_only_the_first_reading_measures_under_calibration():
    rows = cohort()
    results = fit("y" + TWO, rows, "moments", repeats="calibration")
    sd = np.sqrt(np.nanmean((rows["w1"] - rows["w2"]) ** 2) / 2)
    expected = fit(f"y ~ X | w1 ~ X + N(0, {sd})", rows, "moments")
    assert_close(results.params, [*expected.params, sd])
    assert results.bse["X"] > expected.bse["X"]
    assert_close(results.predict(rows[:9]), results.predict(rows[["w1"]][:9]))


def test_correlated_errors_count_only_between_first_readings():
    rows, draw = cohort(20_000), rng(3)
    z = draw.normal(size=len(rows))
    for k in "12":
        rows[f"v{k}"] = draw.normal(z + 0.6 * (rows[f"w{k}"] - rows["x"]), 0.5)
    formula = "y ~ Z + X | v1 + v2 ~ Z + N(0, t) | w1 + w2 ~ X + N(0, s)"
    results = fit(formula, rows, "moments", repeats="calibration")
    assert_within_errors(results, {"X": 0.7, "Z": 0})


@pytest.mark.parametrize("family", LEFT)
def test_the_default_notices_that_only_survivors_have_repeats(family, tmp_path):
    rows, formula = cohort(8000), LEFT[family] + TWO
    well = {"gaussian": "y < 0", "binomial": "case == 0", "cox": "time > 0.7"}[family]
    rows["w2"] = rows["all2"].where(rows.eval(well))
    results = fit(formula, rows, family=family)
    assert_within_errors(results, {"X": 0.7, "s": 0.8})
    assert 'repeats="calibration" was taken' in notes(results)
    results.save(tmp_path / "fit")
    assert notes(meerr.load(tmp_path / "fit")) == notes(results)
    with warned('repeated rows.*repeats="calibration"'):
        fit(formula, rows, family=family, repeats="all")


def test_rows_that_were_read_again_for_their_reading_are_still_warned_of():
    rows = cohort().assign(w2=lambda rows: rows["all2"].where(rows["w1"] > 0.5))
    for repeats in "auto", "calibration":
        with warned("repeated rows.*reliability="):
            results = fit("y" + TWO, rows, repeats=repeats)
        assert "was taken" not in notes(results)


def test_repeats_at_random_all_measure():
    assert "calibration" not in notes(fit("y" + THREE, cohort()))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ X | w1 ~ X + N(0, 0.8)", {"shift": True}, "is for replicates"),
        ("y ~ X | w1 + none ~ X + N(0, 0.8)", {"shift": True}, "no row has two"),
        ("y ~ X | w1 + w2 + rare ~ X + N(0, s)", {"shift": True}, "compare 'rare'"),
        (
            "y ~ X | w1 + w2 ~ X + N(0, exp(a + b*X))",
            {"shift": True},
            "plain replicates",
        ),
        ("y" + TWO, {"repeats": "first"}, "calibration"),
        ("y" + TWO, {"shift": "w2"}, "True or False"),
    ],
)
def test_bad_input_is_named(formula, options, words):
    rows = cohort(200).assign(none=np.nan, rare=lambda r: r["all3"].where(r.index < 2))
    with refused(words):
        fit(formula, rows, **options)


def test_a_visit_beyond_the_training_rows_has_no_shift():
    long = as_long(cohort(300, 0.5))
    results = fit("y ~ X | w ~ X + N(0, s)", long, subject="id", shift=True)
    with refused("'w[3]' was never taken"):
        results.predict({"id": [1, 1, 1], "w": [0, 1, 2]})


def test_a_visit_without_its_reading_holds_its_place():
    rows = cohort(600, 1.0).assign(w2=lambda rows: rows["all2"])
    rows.loc[::3, "w1"] = np.nan
    long = rows.rename_axis("id").reset_index().melt(["id", "y"], ["w1", "w2"])
    results = fit("y ~ X | value ~ X + N(0, s)", long, subject="id", shift=True)
    assert_close(results.tidy(), fit("y" + TWO, rows, shift=True).tidy(), 1e-6)
