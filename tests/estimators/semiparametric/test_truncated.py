"""A long tail of X beyond a limit of detection. Simulated data."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import meerr
from meerr.estimators import default
from meerr.estimators.semiparametric import truncated
from meerr.measurement.limits import Truncated
from meerr.results import analysis_of
from tests.helpers import fit, notes, quietly, refused, rng, warned

ONE = "censored(w1, right=high1) ~ X + N(0, 0.4)"
TWO = "censored(w1, right=high1) + censored(w2, right=high2) ~ X + N(0, sd_u)"
LIMIT = 2.2
ALONE = "detected rows alone"


def rows(n=2000, seed=0, tail=True):
    draw = rng(seed)
    x = draw.lognormal(0, 0.8, n) if tail else draw.normal(1.5, 1, n)
    data = pd.DataFrame({"y": draw.normal(1 + x, 0.7)})
    for k in 1, 2:
        w = draw.normal(x, 0.4)
        data[f"w{k}"], data[f"high{k}"] = np.minimum(w, LIMIT), w > LIMIT
    return data.assign(weight=draw.uniform(1, 3, n))


@pytest.fixture(scope="module")
def results():
    with warned(ALONE):
        return fit(f"y ~ X | {ONE}", rows(), "auto")


@pytest.mark.parametrize(("part", "weights"), [(ONE, None), (TWO, "weight")])
def test_the_slope_is_unbiased_and_its_error_honest(part, weights):
    slopes, errors = [], []
    for seed in range(16):
        with warned(ALONE):
            found = meerr.eiv(
                f"y ~ X | {part}", rows(1500, seed), weights=weights
            ).fit()
        slopes.append(found.params["X"])
        errors.append(found.bse["X"])
    # All rows together would give 1.25.
    assert np.mean(slopes) == pytest.approx(1, abs=3 * np.mean(errors) / 4)
    assert np.std(slopes, ddof=1) == pytest.approx(np.mean(errors), rel=0.5)


def test_a_curve_does_not_hide_the_tail():
    with warned(ALONE):
        found = fit(f"y ~ X + I(X**2) | {ONE}", rows(4000), "semiparametric")
    assert abs(found.tvalues.iloc[2]) < 3


def test_nor_does_it_in_a_small_sample():
    # The outcomes alone show the tail in 2 of these 10.
    formula = f"y ~ X + I(X**2) | {ONE}"
    fits = (quietly(formula, rows(600, seed), "semiparametric") for seed in range(10))
    assert sum(ALONE in notes(each) for each in fits) >= 8


def test_a_normal_x_keeps_its_censored_rows():
    found = fit(f"y ~ X | {ONE}", rows(tail=False), "semiparametric")
    assert "censored rows are used" in notes(found)


def about_a_covariate(seed, n=1000):
    draw = rng(seed)
    z = draw.normal(size=n)
    x = z + draw.lognormal(0, 0.7, n)
    w = draw.normal(x, 0.4)
    limit = np.quantile(w, 0.7)
    columns = {"y": draw.normal(x + z / 2, 0.5), "z": z, "high1": w > limit}
    return pd.DataFrame(columns | {"w1": np.minimum(w, limit)})


def test_limits_cover_where_the_tail_is_missed():
    fits = (
        quietly(f"y ~ X + z | {ONE}", about_a_covariate(k), "auto") for k in range(30)
    )
    missed = [each for each in fits if ALONE not in notes(each)]
    assert len(missed) >= 8
    assert np.mean([each.params["X"] for each in missed]) > 1.1
    # The sandwich alone would cover in under half.
    limits = np.array([each.conf_int().loc["X"] for each in missed])
    assert np.mean((limits[:, 0] < 1) & (limits[:, 1] > 1)) >= 0.8


def test_the_allowance_reaches_predictions_and_is_saved(tmp_path):
    found = fit(f"y ~ X | {ONE}", rows(tail=False), "semiparametric")
    found.save(tmp_path / "fit.meerr")
    loaded, covariance = meerr.load(tmp_path / "fit.meerr"), found.cov_params()
    assert analysis_of(found).record.allowance.any()
    assert str(loaded.summary()) == str(found.summary())
    for each in found, loaded:
        se = each.predict_curve({"X": [0.0]})["se"].item()
        assert se == pytest.approx(covariance.loc["Intercept", "Intercept"] ** 0.5)


def test_a_real_tail_does_not_spoil_the_start():
    # From the likelihood of all rows, the slopes' sd is about 0.5.
    people = meerr.datasets.load("nhanes_bp")["hba1c"].dropna()
    slopes = []
    for seed in range(16):
        draw = rng(seed)
        x = draw.choice(stats.zscore(people), 1000)
        w = draw.normal(x, 0.4)
        data = pd.DataFrame({"y": draw.normal(x, 0.5), "w1": np.minimum(w, 0.1)})
        found = quietly(f"y ~ X | {ONE}", data.assign(high1=w > 0.1), "auto")
        slopes.append(found.params["X"])
    assert np.abs(np.subtract(slopes, 1)).max() < 0.6


def test_the_sieve_likelihood_warns_that_it_trusts_the_tail(monkeypatch):
    monkeypatch.setattr(default, "_MOST_WORK", 0)
    monkeypatch.setattr(default, "_WORK_PER_ROW", 0)
    with warned("sieve likelihood trusts X to have no long tail"):
        fit(f"y ~ X | {ONE}", rows(), "auto")


def test_rows_that_nothing_can_check_are_warned_of(monkeypatch):
    monkeypatch.setattr(truncated, "_solve", Mock(side_effect=np.linalg.LinAlgError))
    with warned("could not be fitted alone"):
        fit(f"y ~ X | {ONE}", rows(tail=False), "auto")


@pytest.mark.parametrize("sieve", [False, True])
def test_a_root_with_no_scatter_is_warned_of(sieve, monkeypatch):
    monkeypatch.setattr(default, "_MOST_WORK", 0 if sieve else np.inf)
    monkeypatch.setattr(default, "_WORK_PER_ROW", 0)
    draw = rng()
    x = draw.normal(1.5, 1, 1000)
    w = draw.normal(x, 0.3)  # less than is stated
    data = pd.DataFrame({"y": x, "w1": np.minimum(w, LIMIT), "high1": w > LIMIT})
    found = notes(quietly(f"y ~ X | {ONE}", data, "auto"))
    assert "often a false root" in found
    assert ("sieve likelihood" in found) == sieve


def test_an_unknown_sd_is_not_sent_to_validation():
    with refused("only from a second reading, in"):
        meerr.eiv("y ~ X | censored(w1, right=high1) ~ X + N(0, sd_u)", rows())


def test_the_outcomes_checks_still_run():
    data = rows()
    data["y"] += rng(3).exponential(1.5, len(data))
    found = quietly(f"y ~ X | {ONE}", data, "auto")
    assert ALONE in notes(found)
    assert found.diagnostics().loc["outcome shape", "pvalue"] < 1e-4


def test_an_estimated_error_adds_to_the_slopes_variance():
    data = rows(3000)
    data.loc[150:, ["w2", "high2"]] = np.nan, False

    def slope(**options):
        found = quietly(f"y ~ X | {TWO}", data, "auto", **options)
        return found.params["X"], found.bse["X"], found.params.get("sd_u"), found.bse

    _, whole, sd, errors = slope()
    step = errors["sd_u"]
    moved = [slope(known={"sd_u": sd + each}) for each in (-step, step)]
    known = slope(known={"sd_u": sd})[1]
    carried = (moved[1][0] - moved[0][0]) / 2
    assert whole > 1.1 * known
    assert whole == pytest.approx(np.hypot(known, carried), rel=0.1)


def test_censored_rows_are_predicted_from_their_outcomes(results):
    new = rows(5000, seed=1)
    limits = results.predict_interval(new, 0.1)
    covered = new["y"].between(limits["lower"], limits["upper"])
    assert covered.mean() == pytest.approx(0.9, abs=0.025)
    # A density from the readings alone puts them 0.4 too low.
    data = rows()
    assert abs((data["y"] - results.predict(data))[data["high1"]].mean()) < 0.3


def test_it_is_saved_whole(results, tmp_path):
    results.save(tmp_path / "fit.meerr")
    loaded, new = meerr.load(tmp_path / "fit.meerr"), rows(20, seed=2)
    assert str(loaded.summary()) == str(results.summary())
    pd.testing.assert_frame_equal(*(r.predict_interval(new) for r in (loaded, results)))


def test_a_detected_reading_has_a_truncated_normal_density(results):
    own = analysis_of(results).fit.of_outcomes
    measured, x = own.problem.measured, np.array([1.0, 2.0, 3.0])
    assert isinstance(measured, Truncated)
    density = measured.reading_density(own.problem.layout, own.theta)
    w, detail = measured.readings.mean[-1:], measured.readings.detail[-1:]
    log = density.log_density(w[:, None], detail, x)[0]
    known = stats.truncnorm.logpdf(w[0], -np.inf, (LIMIT - x) / 0.4, x, 0.4)
    assert log - log[0] == pytest.approx(known - known[0])
    assert density.possible(detail[0], x).sum(axis=1) == pytest.approx(1)


def test_a_few_remote_rows_do_not_disarm_the_comparison():
    data = rows(tail=False)
    remote = data.index[data["high1"]][:2]
    data.loc[remote, "y"] += 30
    found = quietly(f"y ~ X | {ONE}", data, "auto")
    assert ALONE in notes(found)
    assert found.params["sigma"] == pytest.approx(0.7, abs=0.06)


def test_a_level_that_is_never_detected_is_refused():
    data = rows()
    data["site"] = np.where(data["high1"] & (data.index % 10 == 0), "far", "near")
    with pytest.raises(meerr.MeerrError, match="never detected, with subset="):
        quietly(f"y ~ X + site | {ONE}", data, "auto")


def test_several_working_models_give_the_same_fit(results):
    models = ["normal", "uniform"]
    found = quietly(f"y ~ X | {ONE}", rows(), "auto", working_model=models)
    pd.testing.assert_series_equal(found.params, results.params)
    assert 'fitted with working_model="auto"' in notes(found)


def test_a_list_of_working_models_keeps_a_tail_that_one_member_shows():
    data = about_a_covariate(1)

    def shows_tail(models):
        found = quietly(f"y ~ X + z | {ONE}", data, "auto", working_model=models)
        return ALONE in notes(found)

    assert shows_tail("auto") and not shows_tail("normal")
    assert shows_tail(["normal", "auto"])


def mercury(seed):
    """Real values, mostly far closer together than the error's sd, and a few remote."""
    people = meerr.datasets.load("nhanes_mercury")[["mercury", "age"]].dropna()
    draw = rng(seed)
    x, z = draw.choice(stats.zscore(people.to_numpy()), 800).T
    w = draw.normal(x, 0.4)
    limit = np.quantile(w, 0.8)
    columns = {"y": draw.normal(x + z / 2, 0.7), "z": z, "high1": w > limit}
    return pd.DataFrame(columns | {"w1": np.minimum(w, limit)})


def test_a_tail_that_makes_all_rows_slow_is_not_left_to_the_sieve():
    # The sieve likelihood gives 5.2, with a standard error of 0.3.
    with warned(ALONE):
        found = fit(f"y ~ X + z | {ONE}", mercury(19), "auto")
    assert found.params["X"] == pytest.approx(1, abs=2 * found.bse["X"])


def test_detected_rows_with_no_spread_of_their_own_are_warned_of():
    with warned("vary less than their error"):
        fit(f"y ~ X + z | {ONE}", mercury(18), "auto")


def test_an_outcome_that_nothing_serves_gets_a_remedy_that_works():
    data = rows(500, tail=False)
    data = data.assign(time=np.exp(data["y"]), event=1)
    formula = f"Surv(time, event) ~ X | {ONE}"
    with refused("write N(0, 0)"):
        meerr.eiv(formula, data, family="cox").fit()
    assert meerr.eiv(formula.replace("0.4", "0"), data, family="cox").fit().converged
