"""Intervals from the learnt distribution, on outcomes that fit no family."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import meerr
from meerr.learnt.fit import Learnt
from tests.derivatives import assorted
from tests.helpers import ERROR, assert_close, coverage, length, line, quietly, rng

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside its training range")


def fanned(n, seed):
    """Rows whose outcome is skewed, with a spread that grows with x."""
    data, draw = assorted(n, seed), rng(seed + 2)
    noise = np.exp(0.4 * data["x"]) * (draw.gamma(2, size=n) - 2) / 2
    y = data["x"] + data["a"] / 2 + noise
    return data.assign(y=y, piled=y.clip(lower=0), iv=draw.normal(data["x"], 0.8))


TRAIN, NEW = fanned(1000, 0), fanned(4000, 10)
PLAIN = "y ~ X + a" + ERROR
# The sd of coverage is 0.0095 from the training rows, and 0.0047 from the new ones.
CHANCE = 3 * 0.0106


@pytest.fixture(scope="module")
def results():
    return quietly(PLAIN, TRAIN, "moments")


def score(limits, y):
    lower, upper = limits["lower"], limits["upper"]
    miss = (lower - y).clip(lower=0) + (y - upper).clip(lower=0)
    return np.mean(upper - lower + 20 * miss)


def ideal(rows, sd):
    """The true equal tails, by sums over x and y."""
    shrunk = 1 / (1 + sd**2)
    z = special.ndtri((np.arange(40) + 0.5) / 40)
    x = np.add.outer(shrunk * rows["W"].to_numpy(), sd * np.sqrt(shrunk) * z)
    noise = (stats.gamma(2).ppf((np.arange(100) + 0.5) / 100) - 2) / 2
    y = x[:, :, None] + np.multiply.outer(np.exp(0.4 * x), noise)
    ends = np.quantile(y, [0.05, 0.95], axis=(1, 2)) + rows["a"].to_numpy() / 2
    return pd.DataFrame(ends.T, rows.index, ["lower", "upper"])


@pytest.mark.parametrize(("sd", "loss"), [(0.4, 1.03), (0.9, 1.03), (0.15, 1.05)])
def test_scores_nearly_as_the_true_distribution_does(results, sd, loss):
    rows = NEW.assign(W=rng().normal(NEW["x"], sd))
    device = {} if sd == 0.4 else {"error_sd": sd}
    found = results.predict_interval(rows, 0.1, shape="quantile", **device)
    best = score(ideal(rows, sd), rows["y"])
    assert score(found, rows["y"]) < loss * best
    assert score(results.predict_interval(rows, 0.1, **device), rows["y"]) > 1.05 * best
    assert coverage(found, rows["y"]) == pytest.approx(0.9, abs=CHANCE)


def test_covers_every_fifth_and_has_equal_tails(results):
    found = results.predict_interval(NEW, 0.1, shape="quantile")
    below, above = NEW["y"] < found["lower"], NEW["y"] > found["upper"]
    assert (below | above).groupby(pd.qcut(NEW["W"], 5, False)).mean().max() < 0.15
    assert [below.mean(), above.mean()] == pytest.approx([0.05, 0.05], abs=0.022)


MODELS = {
    "no covariate": ("y ~ X" + ERROR, {}),
    "spline": ("y ~ ns(X, 3) * a" + ERROR, {}),
    "replicates": ("y ~ X + a | W + W2 ~ X + N(0, s)", {}),
    "instrument": ("y ~ X + a | W ~ X + N(0, s) | X ~ iv", {}),
    "validated": (PLAIN, {"validation": "true"}),
    "proxy": ("y ~ X + a | W ~ proxy(X)", {"validation": "true"}),
    "two": ("y ~ X * A | V ~ A + N(0, 0.4)" + ERROR, {}),
    "clusters": (PLAIN, {"cluster": TRAIN.index // 5, "weights": "weight"}),
    "gamma": ("amount ~ X" + ERROR, {"family": "gamma"}),
    "count": ("count ~ X" + ERROR, {"family": "poisson"}),
    "piled": ("piled ~ X + a" + ERROR, {}),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_shape_covers(name):
    formula, options = MODELS[name]
    method = "two_phase" if name == "proxy" else "moments"
    results, y = quietly(formula, TRAIN, method, **options), NEW[formula.split()[0]]
    for shape in ["quantile", "adaptive", "set", "shortest"][: 4 - (name == "count")]:
        covered = coverage(results.calibrate(0.1, shape=shape).predict_set(NEW), y)
        # Equal tails cannot split a mass.
        most = 0.97 if name in ("count", "piled") and shape == "quantile" else 0.9
        assert 0.9 - CHANCE < covered < most + CHANCE, shape
    assert results._analysis.record.fit.predictor.arrays()


@pytest.mark.parametrize("shape", ["quantile", "adaptive", "shortest"])
def test_no_limit_lies_beyond_a_pile(shape):
    results = quietly("piled ~ X + a" + ERROR, TRAIN, "moments")
    assert results.predict_interval(NEW, shape=shape)["lower"].min() == 0


def test_a_counts_set_owes_nothing_to_the_other_rows():
    options = {"family": "poisson", "exposure": "size"}
    results = quietly("count ~ X" + ERROR, TRAIN, "moments", **options)
    beside = NEW[:41].assign(size=np.append(NEW["size"][:40], 1e6))
    assert results.predict_set(beside).drop(40).equals(results.predict_set(NEW[:40]))


def test_sets_for_a_very_skewed_amount_are_the_shortest():
    train, new = (
        d.assign(y=rng().gamma(0.5, np.exp(d["x"] / 2))) for d in (TRAIN, NEW)
    )
    results = quietly("y ~ X" + ERROR, train, "moments", family="gamma")
    tails = results.predict_interval(new, 0.1, shape="quantile")
    sets = results.predict_set(new, 0.1)
    assert length(sets) < length(tails)
    assert coverage(sets, new["y"]) == pytest.approx(0.9, abs=CHANCE)


def test_a_curve_goes_on_past_the_training_range():
    x = rng().uniform(-2, 2, 1000)
    data = pd.DataFrame({"W": rng(1).normal(x, 0.1), "y": rng(2).normal(x**2, 0.3)})
    results = quietly("y ~ X + I(X^2) | W ~ X + N(0, 0.1)", data, "moments")
    centers = results.predict_interval({"W": [3, 4]}, shape="quantile")["center"]
    assert np.diff(centers)[0] == pytest.approx(4, rel=0.3)  # the slope at 2


@pytest.mark.parametrize(("count", "size"), [(15, 60), (120, 8)])
def test_new_clusters_are_covered_when_a_covariate_is_the_clusters(count, size):
    def clustered(count, size, seed):
        rows, own = line(count * size, seed), rng(seed + 99).normal(size=(2, count))
        unit = rows.index // size
        return rows.assign(unit=unit, a=own[0, unit], y=rows["y"] + 2 * own[1, unit])

    def covered(seed):
        train = clustered(count, size, seed)
        results = quietly(PLAIN, train, "moments", cluster="unit")
        return coverage(results.predict_interval(new, 0.1, shape="quantile"), new["y"])

    new = clustered(3000, 1, 50)
    found = [covered(k) for k in range(12)]
    assert np.mean(found) > 0.9 - 3 * np.hypot(stats.sem(found), 0.0055)


def test_each_row_follows_its_own_sd():
    def read(rows, seed):
        size = np.where(rows["b"] > 0, 1, 0.1)
        return rows.assign(size=size, W=rng(seed + 7).normal(rows["x"], size))

    formula = "y ~ X + a | W ~ X + N(0, size)"
    fits = [quietly(formula, read(fanned(1000, k), k), "moments") for k in (0, 20, 40)]
    for sd, rows in read(NEW, 10).groupby("size"):
        found = (each.predict_interval(rows, 0.1, shape="quantile") for each in fits)
        mean = np.mean([score(each, rows["y"]) for each in found])
        assert mean < 1.05 * score(ideal(rows, sd), rows["y"])


def test_one_replicate_of_two_gives_a_wider_interval_that_covers():
    results = quietly(MODELS["replicates"][0], TRAIN, "moments")
    two, one = (
        results.predict_interval(rows, 0.1, shape="quantile")
        for rows in (NEW, NEW.assign(W2=np.nan))
    )
    assert length(one) > 1.03 * length(two)
    assert coverage(one, NEW["y"]) == pytest.approx(0.9, abs=CHANCE)


def test_many_rows_for_a_better_device_are_served_as_few_are(results):
    many = pd.concat([NEW, NEW])
    found, few = (
        results.predict_interval(rows, shape="adaptive", error_sd=0.1)
        for rows in (many, many[-5:])
    )
    assert_close(found[-5:], few)
    large = quietly(PLAIN, fanned(4500, 0), "moments")
    assert large.calibrate(shape="quantile", error_sd=0.1).zeta > 1.5


def test_weights_undo_a_sample_that_favours_high_outcomes():
    people = fanned(4000, 20)
    chance = np.where(people["y"] > people["x"] + people["a"] / 2, 1, 0.3)
    sample = people.assign(w=1 / chance)[rng().random(4000) < chance]
    results = quietly(PLAIN, sample, "moments", weights="w")
    found = results.predict_interval(NEW, 0.5, shape="quantile")
    tails = np.mean(NEW["y"] < found["lower"]), np.mean(NEW["y"] > found["upper"])
    assert tails == pytest.approx((0.25, 0.25), abs=0.04)


def test_a_worse_device_is_covered_where_the_learnt_law_is_wrong():
    train, new = (
        d.assign(y=2 * d["x"] + 3 * np.sign(d["b"])) for d in (fanned(3000, 0), NEW)
    )
    results = quietly("y ~ X" + ERROR, train, "moments")
    new = new.assign(W=rng(1).normal(new["x"], 2))
    found = results.predict_interval(new, 0.5, shape="quantile", error_sd=2)
    assert coverage(found, new["y"]) == pytest.approx(0.5, abs=0.036)


def test_many_covariates_and_few_rows_still_cover():
    def wide(n, seed):
        spare = pd.DataFrame(rng(seed + 5).normal(size=(n, 15))).add_prefix("z")
        return line(n, seed).join(spare)

    formula = "y ~ X + " + " + ".join(f"z{k}" for k in range(15)) + ERROR
    new = wide(1000, 99)
    fits = (quietly(formula, wide(120, k), "moments") for k in range(12))
    found = (each.predict_interval(new, 0.1, shape="quantile") for each in fits)
    mean = np.mean([coverage(each, new["y"]) for each in found])
    assert mean == pytest.approx(0.9, abs=3 * 0.012)


def test_an_effect_for_each_pair_still_covers():
    effects = rng(3).normal(size=200)

    def pairs(n, seed):
        rows = line(n, seed).assign(pair=np.arange(n) % 200)
        return rows.assign(y=rows["y"] + effects[rows["pair"]])

    results = quietly("y ~ X + C(pair)" + ERROR, pairs(400, 0), "moments")
    new = pairs(2000, 1)
    found = results.predict_interval(new, 0.1, shape="quantile")
    assert coverage(found, new["y"]) > 0.88


def test_is_learnt_once_only_when_asked_and_is_saved(tmp_path, monkeypatch):
    results = quietly(PLAIN, TRAIN, "moments")
    results.summary()
    assert not results._analysis.record.fit.predictor.arrays()
    first = results.predict_interval(NEW[:20], shape="quantile")
    results.save(tmp_path / "file")
    monkeypatch.delattr(Learnt, "fit")
    copies = meerr.load(tmp_path / "file"), pickle.loads(pickle.dumps(results))
    other = results.predict_interval(NEW[:20], 0.3, shape="adaptive", error_sd=0.2)
    for copy in copies:
        assert_close(copy.predict_interval(NEW[:20], shape="quantile"), first)
        again = copy.predict_interval(NEW[:20], 0.3, shape="adaptive", error_sd=0.2)
        assert_close(again, other)


@settings(max_examples=8)
@given(st.floats(-4, 4), st.floats(-1e3, 1e3), st.integers(0, 99))
def test_units_and_the_order_of_rows_change_nothing(results, power, origin, seed):
    unit = 10**power

    def moved(rows):
        return rows.assign(y=(rows["y"] + origin) * unit, a=(rows["a"] + origin) / unit)

    other = quietly(PLAIN, moved(TRAIN).sample(frac=1, random_state=seed), "moments")
    found = other.predict_interval(moved(NEW[:20]), shape="quantile") / unit - origin
    assert_close(found, results.predict_interval(NEW[:20], shape="quantile"), 1e-3)


@given(st.floats(0.01, 0.3), st.floats(0.01, 0.2))
def test_intervals_are_nested(results, alpha, more):
    wide, narrow = (
        results.predict_interval(NEW[:20], each, shape="quantile")
        for each in (alpha, alpha + more)
    )
    assert (wide["lower"] < narrow["lower"]).all()
    assert (wide["upper"] > narrow["upper"]).all()
