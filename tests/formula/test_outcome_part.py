import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import meerr
from tests.helpers import (
    ERROR,
    assert_close,
    fit,
    line,
    refused,
    rng,
    simulated,
    warned,
)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("X + I(X^2)", "W + I(W**2)"),
        ("poly(X, 3) + log(age)", "W + I(W**2) + I(W**3) + np.log(age)"),
        ("poly(X, 2, raw=TRUE)", "W + I(W**2)"),
        ("X * gender", "W * gender"),
        ("0 + gender + X:gender", "0 + gender + W:gender"),
        ("X + factor(k)", "W + C(k)"),
        ("X + C(k, contr.sum)", "W + C(k, Sum)"),
        ("X + I(k^2)", "W + I(k**2)"),
        ("X + log(age, 10) + sqrt(age)", "W + np.log10(age) + np.sqrt(age)"),
        ("bs(X, df=5)", "bs(W, df=5)"),
        ("(X + age + gender)^2", "(W + age + gender)**2"),
        ("center(X):scale(age) + X + age", "W * age"),
        ("np.exp(X / 2) + I(age > 50)", "np.exp(W / 2) + I(age > 50)"),
    ],
)
def test_terms_span_what_statsmodels_spans(data, ours, theirs):
    naive = fit(f"y ~ {ours}{ERROR}", data, "naive")
    assert_close(naive.fittedvalues, smf.ols(f"y ~ {theirs}", data).fit().fittedvalues)


@pytest.mark.parametrize("term", ["ns(X, 3)", "cr(X, df=4)", "bs(X, df=4)"])
def test_splines_of_the_latent_variable_recover_the_curve(term):
    results = fit(f"y ~ {term}{ERROR}", simulated(4000))
    curve = results.predict({"W": [-1.0, 0.0, 1.0]}, error_sd=0)
    np.testing.assert_allclose(curve - curve[1], [-0.5, 0, 1.5], atol=0.15)


def test_offset_is_subtracted(data):
    ours = fit("y ~ X + offset(log(age))" + ERROR, data)
    assert_close(ours.params, fit("I(y - log(age)) ~ X" + ERROR, data).params, 1e-5)


def test_dot_leaves_out_the_measurements(data):
    part = data[["y", "W", "W2", "age", "gender"]]
    model = meerr.eiv("y ~ X + . | W + W2 ~ X + N(0, s)", part)
    assert model.exog_names == ["Intercept", "X", "age", "gender[T.m]"]


@pytest.mark.parametrize("power", ["X^2", "X**2", "X²"])
def test_bare_power_suggests_I(data, power):
    with refused("I(X^2)"):
        meerr.eiv(f"y ~ X + {power}{ERROR}", data)


@pytest.mark.parametrize(
    ("formula", "token"),
    [
        ("y ~ X + log(age | W ~ X + N(0, 0.4)", "("),
        ("y ~ X age | W ~ X + N(0, 0.4)", "age"),
        ("y ~ X + agee | W ~ X + N(0, 0.4)", "agee"),
        ("y ~ X + lgo(age) | W ~ X + N(0, 0.4)", "lgo"),
        ("y ~ X | W ~ X + N(1, 0.4)", "N(1, 0.4)"),
    ],
)
def test_errors_point_at_the_token(data, formula, token):
    with pytest.raises(meerr.MeerrError) as caught:
        meerr.eiv(formula, data)
    shown, carets = str(caught.value).splitlines()[-2:]
    assert shown[carets.index("^") : len(carets)] == token


def test_unknown_column_suggests_the_nearest(data):
    with refused("'Gendre'", "Did you mean 'gender'"):
        meerr.eiv("y ~ X + Gendre" + ERROR, data)


def test_latent_variable_is_never_read(data, results):
    X = np.zeros(len(data))  # noqa: F841
    with warned("column 'X' is not used"):
        model = meerr.eiv(results.model.formula, data.assign(X=data["x"]))
    assert_close(model.fit().params, results.params)


@pytest.mark.parametrize(
    ("terms", "word"),
    [
        (" + age" * 2000, "10,000"),
        (" + " + "log(" * 60 + "age" + ")" * 60, "50 deep"),
        (" + poly(age, 600)", "limit of 30"),
        (" + " + " * ".join(f"I(age + {k})" for k in range(40)), "500"),
        (" + bs(age, df=30):bs(x, df=30)", "500"),
    ],
    ids=["long", "deep", "degree", "crossed", "product"],
)
def test_huge_formulas_are_refused(data, terms, word):
    with refused(word):
        meerr.eiv(f"y ~ X{terms}{ERROR}", data)


def test_term_that_depends_on_other_rows_is_refused(data):
    with refused("depends on the other rows", "center()"):
        meerr.eiv("y ~ X + I(age - np.mean(age))" + ERROR, data)


def test_high_power_of_a_sum_counts_its_distinct_terms():
    data = line().join(pd.DataFrame(rng(1).normal(size=(400, 6))).add_prefix("z"))
    model = meerr.eiv("y ~ X + (z0 + z1 + z2 + z3 + z4 + z5)^6" + ERROR, data)
    assert len(model.exog_names) == 65
