"""Limits of detection in a reading."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import meerr
from meerr.errors import collecting_warnings
from meerr.measurement.limits import _Tails
from tests.helpers import (
    assert_close,
    assert_within_errors,
    coverage,
    fit,
    line,
    refused,
    warned,
)

READING = "y ~ X | censored(W, left=low, limit=0) ~ X + N(0, {})"


def cut_off(n=2000, seed=0):
    data = line(n, seed)
    return data.assign(low=data["W"] < 0, W=data["W"].mask(data["W"] < 0, -0.1))


def test_censored_reading_is_fitted_predicted_and_saved(tmp_path):
    results, new = fit(READING.format(0.4), cut_off()), cut_off(4000, 1)
    assert_within_errors(results, {"Intercept": 1, "X": 2, "sigma": 0.8})
    assert abs(coverage(results.predict_interval(new, 0.1), new["y"]) - 0.9) < 0.025
    results.save(tmp_path / "fit")
    assert_close(meerr.load(tmp_path / "fit").predict(new), results.predict(new))


def test_censored_replicates_give_the_error_sd():
    parts = (f"censored({w}, left={w} < 0, limit=0)" for w in ("W", "W2"))
    results = fit(f"y ~ X | {' + '.join(parts)} ~ X + N(0, s)", line(2000))
    assert_within_errors(results, {"X": 2, "s": 0.4})


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(-1, 1), st.floats(0.1, 1), st.integers(1, 3), st.booleans())
def test_possible_readings_have_a_total_probability_of_one(lower, sd, count, above):
    detail = np.array([lower, 2 if above else np.inf, count])
    assert_close(
        _Tails(sd).possible(detail, np.linspace(-3, 3, 25)).sum(axis=1), 1, 0.01
    )


def test_with_no_other_error_the_detected_rows_are_fitted():
    data, new = cut_off(), cut_off(4000, 1)
    results = fit(READING.format(0), data)
    ordinary = smf.ols("y ~ W", data[~data["low"]]).fit()
    assert_close(results.params[:2], ordinary.params)
    assert abs(coverage(results.predict_interval(new, 0.1), new["y"]) - 0.9) < 0.025


def test_cells_with_a_sign_are_read():
    data = cut_off(500)
    data["cell"] = data["W"].astype(str).mask(data["low"], "< 0")
    results = fit("y ~ X | censored(cell) ~ X + N(0, 0.4)", data)
    flagged = fit(READING.format(0.4), data)
    assert_close(results.params, flagged.params, 1e-3)
    new = flagged.predict({"W": [1.25, 0], "low": [False, True]})
    assert_close(results.predict({"cell": ["1.25", "<0"]}), new, 1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"low": True}, "censored in all but"),
        ({"low": lambda d: d["low"] & (d.index > 20)}, "beyond its limit"),
        ({"low": lambda d: (d["low"] * 1.0).where(d.index > 0)}, "flag or limit"),
        ({"low": 2}, "True or False"),
    ],
)
def test_bad_flags_are_refused(change, words):
    with refused(words):
        fit(READING.format(0.4), cut_off(200).assign(**change))


def test_undeclared_limit_is_warned_of():
    with warned("share the lowest value"):
        fit("y ~ X | W ~ X + N(0, 0.1)", cut_off(300), "regression_calibration")


def test_a_limit_is_not_taken_for_the_outcome():
    formula = "log(censored(mercury, left=below, limit=0.28)) ~ X | hdl ~ X + N(0, 2)"
    results = fit(formula, meerr.datasets.load("nhanes_mercury").head(500))
    assert "Covered" not in str(results.summary())
    for use in (lambda: results.resid, results.plot_coverage):
        with refused("seen in every row"):
            use()


def test_a_group_whose_reading_is_never_detected_is_named():
    data = line(900)
    data["W"] -= 7 * (data["g"] == "r")
    data = data.assign(v=data["W"].clip(-1.5), low=data["W"] < -1.5)
    model = meerr.eiv("y ~ X + g | censored(v, left=low) ~ X + N(0, 0.4)", data)
    refusal = pytest.raises(meerr.MeerrError, match="never detected")
    with collecting_warnings(said := []), refusal:
        model.fit()
    assert any("none of the" in each and "'g' is 'r'" in each for each in said)


def test_a_reading_with_no_other_error_may_have_a_limit_for_each_row():
    data = line().assign(limit=np.linspace(-1, 0, 400)).eval("low = W < limit")
    results = fit("y ~ X | censored(W, left=low, limit=limit) ~ X + N(0, 0)", data)
    assert_close(results.params[:2], smf.ols("y ~ W", data[~data["low"]]).fit().params)
