import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import meerr
from tests.helpers import (
    CORRECTIONS,
    EXACT,
    FORMULA,
    assert_close,
    fit,
    line,
    quietly,
    refused,
    warned,
)


@pytest.mark.parametrize(
    "text",
    [
        "poly(X,2)[1] = 0",
        "poly(X, 2)[1]=0",
        " poly( X , 2 ) [ 1 ] ",
        "`poly(X, 2)[1]` = 0",
    ],
)
def test_t_test_however_it_is_spaced(results, text):
    assert_close(results.t_test(text).tvalue, results.tvalues["poly(X, 2)[1]"])


def test_contrast_agrees_with_the_covariance(results):
    row = np.array([0, 0, 0, 1, -2, 0])
    z = (row @ results.params - 0.1) / np.sqrt(row @ results.cov_params() @ row)
    for hypothesis in ("gender[T.m] = 2 * log(age) + 0.1", (row, 0.1)):
        test = results.t_test(hypothesis)
        assert_close(
            [test.tvalue.item(), test.pvalue.item()], [z, 2 * stats.t.sf(abs(z), 295)]
        )
    assert "c0" in str(test)


def test_wald_test_is_the_quadratic_form(results):
    names = ["gender[T.m]", "log(age)"]
    gap = results.params[names] - [0.5, 0.3]
    expected = gap @ np.linalg.solve(results.cov_params().loc[names, names], gap)
    test = results.wald_test("gender[T.m] = 0.5, log(age) = 0.3")
    assert_close(
        [test.statistic, test.pvalue], [expected, stats.f.sf(expected / 2, 2, 295)]
    )
    assert "chi2" in str(test)


def test_hypotheses_that_cannot_be_tested(results):
    with refused("'height = 0'", "'log(age)'"):
        results.t_test("height = 0")
    with refused("contradict"):
        results.wald_test("log(age) = 0, log(age) = 1")
    with warned("1 are counted"):
        test = results.wald_test("log(age) = 0, 2 * log(age) = 0")
    assert_close(test.pvalue, results.pvalues["log(age)"])


@pytest.mark.parametrize(
    ("use_t", "distribution"), [(True, stats.t(295)), (False, stats.norm())]
)
def test_limits_and_pvalues(results, use_t, distribution):
    results = results.model.fit(use_t=use_t)
    half = distribution.isf(0.05) * results.bse
    assert_close(
        results.conf_int(0.1).T, [results.params - half, results.params + half]
    )
    assert_close(results.pvalues, 2 * distribution.sf(results.tvalues.abs()))


@pytest.fixture(scope="module")
def twins():
    data = line().assign(X=lambda rows: rows["W"])
    theirs = smf.ols("y ~ X + a + b + c", data).fit(cov_type="HC3", use_t=True)
    return fit("y ~ X + a + b + c" + EXACT, data.drop(columns="X"), "moments"), theirs


SIDES = st.sampled_from(["{}", "-{}", "2 * {}", "{} / 4", "({} - 1) * 3", "{} + 0.5"])


@given(
    names=st.permutations(["X", "a", "b", "c"]),
    sides=st.lists(SIDES, min_size=1, max_size=4),
    joint=st.sampled_from([" = ", ", ", " = 1, ", " + ", " - "]),
    last=st.sampled_from(["", " = 0", " = -1", " = 1e-1"]),
)
@settings(max_examples=60)
def test_hypotheses_read_and_count_as_in_statsmodels(twins, names, sides, joint, last):
    text = joint.join(side.format(name) for side, name in zip(sides, names)) + last
    ours, theirs = (each.f_test(text) for each in twins)
    assert ours.df_num == theirs.df_num
    assert_close([ours.fvalue, ours.pvalue], [theirs.fvalue, theirs.pvalue], 1e-6)
    ours, theirs = (np.abs(each.t_test(text).tvalue).ravel() for each in twins)
    assert_close(ours, theirs, 1e-6)


def test_chained_hypothesis_has_two_degrees_of_freedom(twins):
    assert twins[0].wald_test("a = b = 0").df_denom == 2


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("method", [*CORRECTIONS, "naive"])
def test_without_error_each_covariance_is_statsmodels(kind, method):
    data = line(60)
    theirs = smf.ols("y ~ W + a", data).fit(cov_type=kind)
    ours = meerr.eiv("y ~ X + a" + EXACT, data).fit(method, cov_type=kind, draws=2)
    np.testing.assert_allclose(ours.bse[:3], theirs.bse, rtol=2e-3)


def test_terms_are_tested_as_in_statsmodels():
    data = line()
    theirs = smf.ols("y ~ W + g * a", data).fit(cov_type="HC3", use_t=True)
    theirs = theirs.wald_test_terms(scalar=True).table.rename({"W": "X"})
    ours = fit("y ~ X + g * a" + EXACT, data, "moments").wald_test_terms().table
    assert_close(ours.loc[theirs.index, theirs.columns], theirs.astype(float), 1e-6)


def test_tidy_exponentiates_coefficients_alone(results):
    plain, ratios = results.tidy(), results.tidy(exponentiate=True)
    columns = ["estimate", "conf_low", "conf_high"]
    assert_close(ratios[columns][:-1], np.exp(plain[columns][:-1]))
    assert_close(ratios.loc["sigma", columns], plain.loc["sigma", columns])


def test_limits_of_a_barely_known_sd_stay_in_its_range():
    data = line()
    data["v"] = 0.15 * data["x"] + data["a"]
    results = quietly("y ~ X | W ~ X + N(0, s) | X ~ v", data)
    lower, upper = results.conf_int().loc["s"]
    assert 0 == lower < upper <= data["W"].std()
    assert "are cut" in " ".join(results.summary().notes)


def test_summary_col_takes_a_direct_fit(data, results):
    assert "300" in str(
        summary_col(
            [results, fit(FORMULA, data, "direct")], info_dict={"N": lambda r: r.nobs}
        )
    )


def test_summary_col(data, results):
    naive = fit(FORMULA, data, "naive")
    table = summary_col([results, naive], stars=True, info_dict={"N": lambda r: r.nobs})
    for each in (results, naive):
        assert f"{each.params['gender[T.m]']:.4f}***" in table.as_text()
    assert "300" in table.as_text()


def test_maketables(results):
    table = maketables.ETable([results]).make(type="tex")
    assert f"{results.params['log(age)']:.3f}" in table
    assert f"({results.bse['log(age)']:.3f})" in table


def test_an_estimate_from_a_census_cannot_be_tested():
    results = fit("y ~ X" + EXACT, line(), "naive", fpc=400)
    with refused("no sampling error"):
        results.f_test("X = 0")


def test_a_stratum_taken_whole_spoils_a_joint_test():
    data = line().assign(
        size=lambda d: np.where(d["g"] == "p", sum(d["g"] == "p"), 1e4)
    )
    results = fit("y ~ 0 + g + g:X" + EXACT, data, "naive", strata="g", fpc="size")
    with refused("no sampling error"):
        results.f_test({"g[p]": 0, "g[q]": 0})
