"""Long tables, with a row for each reading."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from tests.groups.simulated import STATED, TWICE, assert_copies_agree, grouped
from tests.helpers import (
    assert_close,
    assert_within_errors,
    fit,
    jackknife,
    line,
    quietly,
    refused,
    rng,
    warned,
)


def test_long_table_gives_the_wide_results_in_any_order():
    wide = line().rename_axis("id")
    wide.loc[:50, "W2"] = np.nan
    long = wide.reset_index().melt(["id", "y", "g"], ["W", "W2"], value_name="v")
    long = long.sample(frac=1, random_state=0)
    results = fit("y ~ X + g | v ~ X + N(0, s)", long, subject="id")
    expected = fit("y ~ X + g | W + W2 ~ X + N(0, s)", wide)
    assert_close(results.params, expected.params, 1e-9)
    assert_close(results.predict_interval(long), expected.predict_interval(wide), 1e-9)


def as_long(wide, readings=("W", "W2"), keep=("y",)):
    rows = wide.rename_axis("id").reset_index()
    return rows.melt(["id", *keep], list(readings), value_name="v").dropna(subset="v")


def test_hundreds_of_readings_count_by_their_mean_and_scatter():
    wide = line(60)
    names = [f"w{k}" for k in range(700)]
    readings = pd.DataFrame(rng().normal(wide[["x"]], 8, (60, 700)), columns=names)
    long = as_long(wide.join(readings), names)
    results = fit("y ~ X | v ~ X + N(0, s)", long, "moments", subject="id")
    sd = readings.var(axis=1).mean() ** 0.5
    means = wide.assign(W=readings.mean(axis=1))
    expected = fit(f"y ~ X | W ~ X + N(0, {sd / 700**0.5})", means, "moments")
    assert_close(results.params, [*expected.params, sd])


def test_each_reading_may_have_its_own_sd():
    wide = line()
    wide["W2"] = rng(1).normal(wide["x"], 0.8)
    long = as_long(wide).assign(sd=lambda r: np.where(r["variable"] == "W", 0.4, 0.8))
    results = fit("y ~ X | v ~ X + N(0, sd)", long, "moments", subject="id")
    pooled = wide.assign(W=0.8 * wide["W"] + 0.2 * wide["W2"])
    expected = fit(f"y ~ X | W ~ X + N(0, {0.128**0.5})", pooled, "moments")
    assert_close(results.params, expected.params)


def test_a_subset_chooses_among_a_subjects_readings():
    wide = line()
    long = as_long(wide)
    first = (long["variable"] == "W").to_numpy()
    results = fit("y ~ X | v ~ X + N(0, 0.4)", long, subject="id", subset=first)
    assert_close(results.params, fit("y ~ X | W ~ X + N(0, 0.4)", wide).params)


def test_a_substudy_may_be_long_too():
    main, other = line(), line(150, 3)
    long = as_long(main, ["W"])
    options = {"subject": "id", "external": as_long(other)}
    results = fit("y ~ X | v ~ X + N(0, s)", long, "moments", **options)
    formula = "y ~ X | W + W2 ~ X + N(0, s)"
    expected = fit(formula, main.drop(columns="W2"), "moments", external=other)
    assert_close(results.tidy(), expected.tidy())


@pytest.mark.parametrize(
    "part",
    [
        "boxcox({0}) ~ boxcox(X) + N(0, s)",
        "censored({0}, left={0} <= 3) ~ X + N(0, s)",
    ],
)
def test_a_long_table_takes_transforms_and_limits(part):
    wide = line()
    wide[["W", "W2"]] = np.maximum(np.exp(1.6 + wide[["W", "W2"]] / 3), 3)
    left, right = part.split(" ~ ")
    both = f"y ~ X | {left.format('W')} + {left.format('W2')} ~ {right}"
    results = quietly("y ~ X | " + part.format("v"), as_long(wide), subject="id")
    assert_close(results.params, quietly(both, wide).params, 1e-6)


def _outcomes(rows):
    draw, eta = rng(3), 0.5 * rows["x"] + 0.3 * rows["z"]
    return rows.assign(
        yes=draw.binomial(1, special.expit(eta)),
        count=draw.poisson(np.exp(eta)),
        size=draw.gamma(5, np.exp(eta) / 5),
        time=draw.exponential(np.exp(-eta)),
        half=eta + rows["effect"],
        event=1,
    )


@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("half", "gaussian"),
        ("yes", "binomial"),
        ("count", "poisson"),
        ("size", "gamma"),
        ("Surv(time, event)", "cox"),
        ("Surv(time, event)", "weibull"),
    ],
)
def test_rows_that_differ_share_one_true_value_in_every_family(left, family):
    rows = _outcomes(grouped(1500, shared=True))
    rows["half"] += rng(4).normal(size=len(rows))
    options = {"family": family, "subject": "g"}
    results = fit(f"{left} ~ X + z{TWICE}", rows, "moments", **options)
    assert_within_errors(results, {"X": 0.5, "z": 0.3, "s": 0.5})
    assert (results.nobs, results.df_resid) == (len(rows), 1499)
    assert results.predict(rows.head(9)).index.equals(rows.index[:9])


def test_copied_readings_count_once_and_subjects_are_the_clusters():
    rows = grouped(shared=True)
    once = rows.drop_duplicates("g")
    results = fit("y ~ X + z" + TWICE, rows, "moments", subject="g")
    sd = np.sqrt(np.mean((once["w1"] - once["w2"]) ** 2) / 2)
    assert_close(results.params["s"], sd)
    own = fit("y ~ X + z" + STATED, rows, "moments", subject="g")
    assert_close(
        own.tidy(), fit("y ~ X + z" + STATED, rows, "moments", cluster="g").tidy()
    )


def test_readings_count_from_rows_that_have_no_outcome():
    rows = grouped(shared=True)
    early = as_long(rows.drop_duplicates("g"), ["w1", "w2"], ["g"]).assign(t=-1)
    results = fit("y ~ X + t | v ~ X + N(0, s)", pd.concat([early, rows]), subject="g")
    assert_close(results.params, fit("y ~ X + t" + TWICE, rows, subject="g").params)


def test_a_subjects_leverage_enters_where_the_outcome_has_a_link():
    rows = _outcomes(grouped(25, shared=True))
    formula, options = "count ~ X | w1 ~ X + N(0, 0)", {"family": "poisson"}
    results = fit(formula, rows, "naive", subject="g", **options)

    def slope(groups):
        own = rows[rows["g"].isin(groups["g"])]
        return fit(formula, own, "naive", **options).params["X"]

    spread = jackknife(slope, pd.DataFrame({"g": range(25)}), 25)
    assert results.bse["X"] == pytest.approx(spread, rel=0.05)
    assert fit(formula, rows, "naive", cluster="g", **options).bse["X"] < 0.95 * spread


def test_dummies_absorb_a_subjects_error_as_they_would_its_rows():
    rows = grouped(120, [3], shared=True).assign(site=lambda rows: rows["g"] // 3)
    means = rows.groupby("g").mean()
    formula = "y ~ X + C(site)" + STATED
    results = quietly(formula, rows, "moments", subject="g")
    assert_close(results.params, quietly(formula, means, "moments").params)
    with refused("in a part of their own"):
        fit("y ~ X:t + C(site)" + STATED, rows, "moments", subject="g")
    with refused("absorb it in a part of its own"):
        fit("y ~ X:t + C(g)" + STATED, rows, "moments", subject="g")


def test_an_outcome_that_is_merely_copied_is_warned_of():
    rows = grouped(shared=True)
    with warned("counts once for every row"):
        fit("effect ~ X + t" + STATED, rows, "moments", subject="g")


def test_what_belongs_to_a_subject_must_not_differ():
    rows = grouped(shared=True)
    with refused("lie in several clusters"):
        fit("y ~ X" + STATED, rows, subject="g", cluster="t")
    with refused("'z' differs between the rows of subject"):
        fit("y ~ X | w1 ~ X + N(0, s)", rows, subject="g", validation="z")


def test_copies_of_a_long_table_keep_its_visits(tmp_path):
    rows = grouped(150, shared=True).assign(v=lambda r: rng().normal(r["x"], 0.5))
    for left in "y", "I(effect + x)":
        results = fit(f"{left} ~ X | v ~ X + N(0, s)", rows, subject="g")
        assert_copies_agree(results, rows.tail(9), tmp_path / "fit")
