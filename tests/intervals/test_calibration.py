import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import meerr
from meerr.intervals.threshold import order_statistic
from tests.helpers import (
    ERROR,
    FORMULA,
    assert_close,
    coverage,
    fit,
    normal_line,
    refused,
    simulated,
    warned,
)


def predictive_sd(error_sd):
    """The sd of y given W in `normal_line`."""
    return np.sqrt(0.25 + 4 * error_sd**2 / (1 + error_sd**2))


@pytest.fixture(scope="module")
def line():
    return fit("y ~ X" + ERROR, normal_line(8000))


@pytest.mark.parametrize("alpha", [0.5, 0.1, 0.01])
@pytest.mark.parametrize("error_sd", [None, 0, 0.15, 0.8])
def test_zeta_has_its_closed_form(line, alpha, error_sd):
    rule = line.calibrate(alpha, error_sd=error_sd)
    expected = stats.norm.isf(alpha / 2) * predictive_sd(
        0.4 if error_sd is None else error_sd
    )
    assert abs(rule.zeta - expected) < 3 * rule.bse < 0.1 * expected
    assert rule.bse**2 == pytest.approx(rule.variance / rule.nobs)
    # With this many rows, little is left of what the limits allow for small samples.
    lower, upper = rule.conf_int()
    assert 1.96 < (upper - lower) / 2 / rule.bse < 1.98
    assert 0 < rule.zeta - (lower + upper) / 2 < 0.2 * rule.bse


def test_variance_lies_between_the_parametric_bound_and_the_quantiles(line):
    z, sd = stats.norm.isf(0.05), predictive_sd(0.4)
    parametric, quantile = (z * sd) ** 2 / 2, 0.09 * (sd / (2 * stats.norm.pdf(z))) ** 2
    assert (
        0.95 * parametric < line.calibrate(0.1).variance < 1.2 * parametric < quantile
    )
    assert line.calibrate(0.1, calibration="empirical").variance == pytest.approx(
        quantile, rel=0.3
    )


def test_small_samples_cover_and_the_check_keeps_its_size():
    runs, new = [], simulated(4000, 999)
    new = new[new["W"].abs() < 3]
    for seed in range(60):
        results = fit(FORMULA, simulated(60, seed))
        rule = results.calibrate(0.1, calibration="efficient")
        ranked = results.calibrate(0.1, calibration="empirical")
        covers = [
            coverage(each.predict_interval(new), new["y"]) for each in (rule, ranked)
        ]
        runs.append([*covers, rule.check_pvalue < 0.01, rule.zeta, rule.bse])
    means, errors = np.mean(runs, axis=0), stats.sem(runs)
    assert (np.abs(means[:2] - 0.9) < 3 * errors[:2]).all()
    assert means[2] <= 0.04
    assert means[4] == pytest.approx(errors[3] * np.sqrt(60), rel=0.3)


def test_check_rejects_the_normal_model_for_hba1c():
    bp = meerr.datasets.load("nhanes_bp")
    results = fit(
        "hba1c ~ X + age + female | sbp1 + sbp2 + sbp3 ~ X + N(0, s)",
        bp,
        "semiparametric",
    )
    with warned("check rejects the model.*empirical calibration is used"):
        rule = results.calibrate(0.1)
    assert (rule.calibration, rule.check_pvalue < 0.001) == ("empirical", True)
    assert coverage(rule.predict_interval(), bp["hba1c"]) == pytest.approx(
        0.9, abs=0.003
    )
    assert results.calibrate(0.1, calibration="efficient").calibration == "efficient"
    with warned("check rejects the model.*empirical calibration is used"):
        assert results.calibrate(0.1, error_sd=8).calibration == "empirical"
        single = results.predict_interval(bp.drop(columns=["sbp2", "sbp3"]), 0.1)
    assert coverage(single, bp["hba1c"]) == pytest.approx(0.9, abs=0.01)


@given(n=st.integers(20, 300), alpha=st.sampled_from([0.05, 0.1, 0.2, 0.5]))
def test_conformal_rank_is_the_least_that_covers(n, alpha):
    rank = order_statistic(np.arange(n, 0, -1.0), alpha)
    assert (rank - 1) / (n + 1) < 1 - alpha - 1e-12 <= rank / (n + 1)


def test_conformal_is_a_refit_on_half_and_a_rank_on_the_rest():
    data = normal_line(101).sort_values("W")
    held, kept = (
        data.iloc[part]
        for part in np.split(np.random.default_rng(7).permutation(101), [50])
    )
    line = np.polynomial.Polynomial.fit(kept["W"], kept["y"], 1)
    rule = fit("y ~ X" + ERROR, data, "naive").calibrate(
        0.1, calibration="conformal", random_state=7
    )
    assert_close(rule.zeta, np.sort(np.abs(held["y"] - line(held["W"])))[45])
    assert_close(rule.predict_interval()["center"], line(data["W"]))


@given(alphas=st.lists(st.integers(1, 50), min_size=2, max_size=2, unique=True))
def test_higher_levels_give_wider_intervals(results, alphas):
    wide, narrow = (
        results.calibrate(a / 100, calibration="efficient").zeta for a in sorted(alphas)
    )
    assert wide > narrow > 0


def test_rows_with_another_number_of_readings_get_their_own_width(data):
    results = fit("y ~ poly(X, 2) | W + W2 ~ X + N(0, 0.4)", data)
    new = {"W": [0.5, 0.5], "W2": [0.5, np.nan]}
    intervals = results.predict_interval(new, 0.1)
    as_one = results.predict_interval({"W": 0.5, "W2": 0.5}, 0.1, error_sd=0.4 * 2**0.5)
    assert_close(intervals[1:], as_one, 1e-4)
    assert intervals["upper"][1] - intervals["center"][1] > results.calibrate(0.1).zeta
    ranked = results.predict_interval(new, 0.1, calibration="empirical")
    assert_close(ranked, intervals, 0.15)
    with refused("readings a row from 2 to 1", "cannot follow"):
        results.predict_interval(new, calibration="conformal")


@pytest.mark.parametrize(
    ("method", "calibration"),
    [
        ("semiparametric", "conformal"),
        ("regression_calibration", "empirical"),
        ("naive", "auto"),
        ("direct", "efficient"),
    ],
)
def test_error_sd_is_refused_where_it_cannot_be_followed(data, method, calibration):
    with refused("error_sd=", "cannot follow"):
        fit(FORMULA, data, method).calibrate(calibration=calibration, error_sd=0.2)


def test_own_center_has_its_closed_form(line):
    rule = line.calibrate(0.1, center=lambda rows: 1 + 2 * rows["W"])
    assert rule.calibration == "efficient"
    assert (
        abs(rule.zeta - stats.norm.isf(0.05) * np.hypot(0.5, 0.8)) < 3 * rule.bse < 0.05
    )
    assert rule.predict_interval({"W": 1.0})["center"].item() == 3


def test_own_center_follows_the_covariates(results):
    def center(rows):
        return 2.5 + rows["W"] + np.sin(rows["age"] / 20)

    new = simulated(5000, 1)
    for calibration in ("efficient", "empirical", "conformal"):
        intervals = results.predict_interval(
            new, 0.1, center=center, calibration=calibration
        )
        assert coverage(intervals, new["y"]) == pytest.approx(0.9, abs=0.06)


def test_center_that_cannot_be_integrated_falls_back_and_says_so(data):
    results = fit("y ~ X | W + W2 ~ X + N(0, s)", data, "semiparametric")
    with warned("cannot use this center"):
        assert (
            results.calibrate(center=lambda rows: rows["W2"]).calibration == "empirical"
        )
    with refused("cannot use this center"):
        results.calibrate(center=lambda rows: rows["W2"], calibration="efficient")


def test_too_few_rows_for_a_conformal_bound(results):
    with refused("needs 398 rows", "there are 300"):
        results.calibrate(0.005, calibration="conformal")
