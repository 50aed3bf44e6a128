"""The bootstrap, against closed forms and the sandwich."""

import joblib
import numpy as np
import pytest

import meerr
from meerr.errors import FitError, collecting_warnings
from tests.helpers import ERROR, EXACT, assert_close, line, refused, rng, warned


def both(formula, data, method="moments", draws=300, **options):
    model = meerr.eiv(formula, data, **options)
    return model.fit(method, cov_type="bootstrap", draws=draws), model.fit(method)


def test_clusters_are_drawn_within_strata():
    data = line(240).assign(stratum=np.arange(240) % 12, psu=np.arange(240) // 12 % 2)
    data["y"] += (
        5 * data["stratum"] + rng(3).normal(size=(12, 2))[data["stratum"], data["psu"]]
    )
    results, _ = both("y ~ X" + EXACT, data, "naive", cluster="psu", strata="stratum")
    at_center = results.t_test([1, data["W"].mean(), 0])
    means = data.groupby(["stratum", "psu"])["y"].mean().unstack()
    residual = (
        means
        - data.groupby(["stratum", "psu"])["W"].mean().unstack() * results.params["X"]
    )
    by_hand = np.sqrt(np.sum((residual[0] - residual[1]) ** 2) / 4) / 12
    assert np.ravel(at_center.sd)[0] == pytest.approx(by_hand, rel=0.15)


def test_external_rows_are_drawn_too():
    formula, panel = "y ~ X | W + W2 ~ X + N(0, s)", line(50, 4)
    data = line(300).drop(columns="W2")
    results, sandwich = both(formula, data, external=panel)
    squares = (panel["W"] - panel["W2"]) ** 2 / 2
    by_hand = squares.std() / np.sqrt(50) / (2 * np.sqrt(squares.mean()))
    assert results.bse["s"] == pytest.approx(by_hand, rel=0.15)
    assert_close(results.bse / sandwich.bse, 1, 0.15)


@pytest.mark.parametrize(
    "measurement",
    [
        "boxcox(U) + boxcox(U2) ~ boxcox(X) + N(0, s)",
        "U ~ X + N(0, 0.1) | label ~ misclassified(G, sensitivity=1, specificity=0.9)",
    ],
)
def test_a_centre_stays_where_the_formula_is_resolved_twice(measurement):
    data = line(300).assign(label=lambda d: d["a"] > 0)
    data = data.assign(U=np.exp(data["W"] / 4), U2=np.exp(data["W2"] / 4))
    data["y"] = 50 * (data["U"] + data["U2"]) + rng(2).normal(0, 4, 300)
    mean = "y ~ center(X)" + " + G" * ("G" in measurement)
    results, sandwich = both(f"{mean} | {measurement}", data, "naive", 100)
    assert results.bse["Intercept"] == pytest.approx(
        sandwich.bse["Intercept"], rel=0.25
    )


def test_a_basis_keeps_its_meaning_while_cut_points_move():
    data = line(400)
    results, sandwich = both("y ~ scale(X) + poly(a, 2)" + ERROR, data, draws=150)
    assert_close(results.bse / sandwich.bse, 1, 0.2)
    # The middle third's mean outcome then depends on where that third ends.
    data["skewed"] = np.exp(data["b"])
    data["y"] = data["skewed"].clip(0.9, 1.1)
    moving, _ = both("y ~ X + qcut(skewed, 3)" + EXACT, data, "naive", 100)
    edges = ", ".join(map(str, data["skewed"].quantile([1 / 3, 2 / 3])))
    fixed, _ = both(
        f"y ~ X + cut(skewed, [0, {edges}, 99])" + EXACT, data, "naive", 100
    )
    assert moving.bse.iloc[2] > 1.3 * fixed.bse.iloc[2]


def test_predictions_follow_the_resampled_covariance():
    data = line(200)
    results, sandwich = both("y ~ X + a" + EXACT, data, "naive", 20)
    design = np.column_stack([np.ones(5), data[["W", "a"]][:5]])
    covariance = results.cov_params().to_numpy()[:3, :3]
    by_hand = np.sqrt(np.diag(design @ covariance @ design.T))
    assert_close(results.get_prediction(data[:5]).se_mean, by_hand)
    assert_close(results.params, sandwich.params, 0)
    assert not np.allclose(results.bse, sandwich.bse, rtol=0.01)


def test_failures_are_counted_in_the_summary_and_the_file(tmp_path):
    data = line(100).assign(site=np.where(np.arange(100) < 2, "rare", "usual"))
    model = meerr.eiv("y ~ X + site" + ERROR, data)
    with warned("of 100 resamples"):
        results = model.fit("moments", cov_type="bootstrap", draws=100)
    results.save(tmp_path / "resampled.meerr")
    text = meerr.load(tmp_path / "resampled.meerr").summary().as_text()
    failed = int(text.split("100 draws, ")[1].split()[0])
    # Both rare rows are missed with a chance of 0.135.
    assert 4 <= failed <= 25
    data["site"] = np.where(data.index < 8, "site " + data.index.astype(str), "usual")
    with pytest.raises(FitError, match="says nothing"), collecting_warnings([]):
        meerr.eiv("y ~ X + site" + ERROR, data).fit(
            "naive", cov_type="bootstrap", draws=10
        )


def test_the_seed_alone_decides_the_resamples_of_the_default():
    model = meerr.eiv("y ~ poly(X, 2) + np.tanh(a)" + ERROR, line(150))
    first = model.fit(cov_type="bootstrap", draws=6, random_state=1)
    with joblib.parallel_config(n_jobs=2):
        again = model.fit(cov_type="bootstrap", draws=6, random_state=1)
    assert_close(again.bse, first.bse)
    assert first.cov_type == "bootstrap"
    other = model.fit(cov_type="bootstrap", draws=6, random_state=2)
    assert not np.allclose(other.bse, first.bse, rtol=0.01)


def test_matched_sets_are_drawn_whole():
    data = line(600).assign(pair=np.arange(600) // 2, time=1.0)
    risk = 0.7 * data["x"] + rng(2).gumbel(size=600)
    data["case"] = risk == risk.groupby(data["pair"]).transform("max")
    formula = "Surv(time, case) ~ X + strata(pair)" + EXACT
    results, sandwich = both(formula, data, "naive", 150, family="cox")
    assert_close(results.bse / sandwich.bse, 1, 0.2)


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [("moments", {"fpc": 5000}, "fpc="), ("direct", {}, "nothing to bootstrap")],
)
def test_what_resampling_would_misjudge_is_refused(method, options, words):
    model = meerr.eiv("y ~ X" + ERROR, line(100), **options)
    with refused(words, "Leave cov_type out"):
        model.fit(method, cov_type="bootstrap")


def test_fixed_effects_of_pairs_are_resampled_only_as_clusters():
    data, formula = (
        line(200).assign(pair=np.arange(200) // 2),
        "y ~ X + C(pair)" + EXACT,
    )
    with pytest.raises(FitError, match="cluster="), collecting_warnings([]):
        both(formula, data, "naive", 4)
    with collecting_warnings([]):
        results, sandwich = both(formula, data, "naive", 60, cluster="pair")
    assert results.bse["X"] == pytest.approx(sandwich.bse["X"], rel=0.3)


def test_a_prevalence_says_that_it_keeps_its_own_limits():
    data = {"read": (rng().random(300) < 0.4) * 1}
    formula = "P ~ 1 | read ~ misclassified(P, sensitivity=0.9, specificity=0.9)"
    results, sandwich = both(formula, data, draws=5, family="binomial")
    assert_close(results.conf_int(), sandwich.conf_int())
    assert "not the share's limits" in " ".join(results.summary().notes)


@pytest.mark.parametrize(
    ("options", "sandwich"),
    [({"cov_type": "bootstrap", "draws": 5}, "HC3"), ({"cov_type": "HC0"}, "HC0")],
)
def test_the_naive_comparison_has_a_sandwich_of_the_fits_kind(options, sandwich):
    model = meerr.eiv("y ~ X" + ERROR, line(60))
    beside = model.fit("moments", **options)._analysis.record.as_naive.estimates
    assert_close(beside.covariance, model.fit("naive", cov_type=sandwich).cov_params())
