import numpy as np
import pytest
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

from tests.helpers import FORMULA, assert_close, fit, refused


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
            [test.tvalue.item(), test.pvalue.item()], [z, 2 * stats.norm.sf(abs(z))]
        )
    assert "c0" in str(test)


def test_wald_test_is_the_quadratic_form(results):
    names = ["gender[T.m]", "log(age)"]
    gap = results.params[names] - [0.5, 0.3]
    expected = gap @ np.linalg.solve(results.cov_params().loc[names, names], gap)
    test = results.wald_test("gender[T.m] = 0.5, log(age) = 0.3")
    assert_close([test.statistic, test.pvalue], [expected, stats.chi2.sf(expected, 2)])
    assert "chi2" in str(test)


def test_hypotheses_that_cannot_be_tested(results):
    with refused("'height = 0'", "'log(age)'"):
        results.t_test("height = 0")
    with refused("follows from the others"):
        results.wald_test("log(age) = 0, 2 * log(age) = 0")


def test_limits_and_pvalues(results):
    limits = stats.norm.interval(0.9, results.params, results.bse)
    assert_close(results.conf_int(0.1), np.transpose(limits))
    assert_close(results.pvalues, 2 * stats.norm.sf(results.tvalues.abs()))


def test_summary_col(data, results):
    naive = fit(FORMULA, data, "naive")
    table = summary_col([results, naive], stars=True, info_dict={"N": lambda r: r.nobs})
    for each in (results, naive):
        assert f"{each.params['gender[T.m]']:.4f}***" in table.as_text()
    assert "300" in table.as_text()
