"""Hypotheses in every form, and their tests against scipy's distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from meerr.inference.estimates import Estimates
from meerr.inference.hypotheses import read_hypotheses
from meerr.inference.wald import WaldInference
from tests.helpers import assert_close, refused, warned

NAMES = ["a", "b", "I(a ** 2)"]
PARAMS = np.array([0.5, -0.3, 0.2])
COVARIANCE = np.array([[4, 1, 0.5], [1, 3, -1], [0.5, -1, 2]]) / 100


def inference(df, covariance=COVARIANCE):
    table = pd.DataFrame(covariance, NAMES, NAMES)
    ranges = pd.DataFrame({"lower": [0.0], "upper": [0.4]}, NAMES[2:])
    estimates = Estimates(pd.Series(PARAMS, NAMES), table, "HC0", df)
    return WaldInference(estimates, {"both": NAMES[:2], "one": NAMES[2:]}, ranges)


@pytest.mark.parametrize(
    ("given", "matrix", "wanted"),
    [
        ("a + 2 * b = 3", [[1, 2, 0]], [3]),
        ("(a - 1) * 3 = b / 4", [[3, -0.25, 0]], [3]),
        ("-a = +b - 2", [[-1, -1, 0]], [-2]),
        ("I(a^2) - a", [[-1, 0, 1]], [0]),
        ("`b` == 0.5", [[0, 1, 0]], [0.5]),
        ("a = b = 2", [[1, -1, 0], [0, 1, 0]], [0, 2]),
        (["a = 1", "b"], [[1, 0, 0], [0, 1, 0]], [1, 0]),
        ({"b": 2, "a": 1}, [[0, 1, 0], [1, 0, 0]], [2, 1]),
        ([1, 2, 3], [[1, 2, 3]], [0]),
        ((1, 2, 3), [[1, 2, 3]], [0]),
        (([[1, 0, 0], [0, 0, 1]], 4), [[1, 0, 0], [0, 0, 1]], [4, 4]),
        ([[1, 0, 0], [0, 0, 1]], [[1, 0, 0], [0, 0, 1]], [0, 0]),
    ],
)
def test_forms(given, matrix, wanted):
    found = read_hypotheses(given, NAMES)
    assert [part.tolist() for part in found] == [matrix, wanted]


@pytest.mark.parametrize(
    "given",
    [
        *("a * b", "1 / a", "a / (b + 1)", "a / 0", "a > 0", "a = b > 0", "a ** 3"),
        *("a, 1 = 1", "c = 0", "a = 'b'", "", {"c": 0}, {"a": np.inf}, [1, 2]),
        *([1, np.nan, 0], np.empty((0, 3)), ([1, 0, 0], [1, 2])),
    ],
    ids=repr,
)
def test_what_is_no_linear_equation_is_refused(given):
    with refused("Cannot read the hypothesis", "I(a ** 2)"):
        read_hypotheses(given, NAMES)


def test_names_that_differ_only_in_spacing_are_told_apart():
    assert read_hypotheses("g[a b]", ["g[ab]", "g[a b]"])[0].tolist() == [[0, 1]]


@pytest.mark.parametrize("df", [7.0, np.inf])
def test_one_contrast(df):
    test = inference(df).t_test("a - b = 0.3")
    t = 0.5 / np.sqrt(0.04 + 0.03 - 0.02)
    assert_close([test.effect.item(), test.statistic.item()], [0.8, t])
    assert_close(test.pvalue, 2 * stats.t.sf(t, df))


@pytest.mark.parametrize("df", [7.0, np.inf])
def test_joint_tests(df):
    own, gap = inference(df), PARAMS[:2] - [0.1, 0]
    value = gap @ np.linalg.solve(COVARIANCE[:2, :2], gap)
    by_chi2, by_f = stats.chi2.sf(value, 2), stats.f.sf(value / 2, 2, min(df, 1e12))
    for use_f, statistic, pvalue in [
        (None, value, by_f),
        (False, value, by_chi2),
        (True, value / 2, by_f),
    ]:
        test = own.wald_test("a = 0.1, b", use_f=use_f)
        assert np.ndim(test.statistic) == 0
        assert_close([test.statistic, test.pvalue], [statistic, pvalue], 1e-4)
    assert own.wald_test("a", scalar=False).statistic.shape == (1, 1)


@pytest.mark.parametrize("df", [7.0, np.inf])
def test_terms(df):
    value = PARAMS[:2] @ np.linalg.solve(COVARIANCE[:2, :2], PARAMS[:2])
    tests = inference(df).wald_test_terms(skip_single=True)
    assert list(tests.table.index) == ["both"]
    assert tests.distribution == ("F" if df == 7 else "chi2")
    assert ("df_denom" in tests.table) == (df == 7)
    assert_close(tests.table["statistic"], value / 2 if df == 7 else value)
    assert list(inference(df).wald_test_terms().table["df_constraint"]) == [2, 1]


def test_hypothesis_that_follows_from_others_is_not_counted():
    own = inference(np.inf)
    with warned("2 are counted"):
        test = own.wald_test("a, b, a + b")
    assert_close(test.pvalue, own.wald_test("a, b").pvalue)
    with refused("contradict"):
        own.wald_test("a, b, a + b = 0.001")


def test_parameter_on_a_bound_hinders_only_its_own_tests():
    covariance = COVARIANCE.copy()
    covariance[2], covariance[:, 2] = np.nan, np.nan
    assert_close(inference(7.0, covariance).t_test("a").sd, 0.2)
    with refused("bound"):
        inference(7.0, covariance).t_test("a + I(a^2)")


def test_table_keeps_limits_in_range_and_tests_no_variance():
    table = inference(7.0).tidy(0.1)
    half = stats.t.ppf(0.95, 7) * 0.2
    expected = [0.5, 0.2, 2.5, 2 * stats.t.sf(2.5, 7), 0.5 - half, 0.5 + half]
    assert_close(table.loc["a"], expected)
    assert_close(table.iloc[2, 2:], [np.nan, np.nan, 0, 0.4])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_joint_test_does_not_depend_on_a_hypothesis_units(unit):
    own = inference(7.0)
    scaled = own.wald_test([[unit, 0, 0], [0, 1, 0]])
    assert_close(scaled.statistic, own.wald_test("a, b").statistic)
