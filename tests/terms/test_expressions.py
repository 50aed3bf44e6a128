"""Expressions mean what they mean in R, and write to nothing."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import meerr
from tests.helpers import ERROR, assert_close, fit, line, refused, warned

DATA = line(100)
A, B, C = (DATA[name].to_numpy() for name in "abc")


def naive(term, data=DATA, **options):
    return fit(f"y ~ X + {term}{ERROR}", data, "naive", **options)


BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} > {})": np.greater,
    "({} <= {})": np.less_equal,
    "({} & {})": np.logical_and,
    "({} | {})": np.logical_or,
    "pmax({}, {})": np.maximum,
    "pmin({}, 1, {})": lambda a, b: np.minimum(np.minimum(a, 1), b),
    "ifelse(a > 0, {}, {})": lambda yes, no: np.where(A > 0, yes, no),
}
UNARY = {
    "(-{})": np.negative,
    "(!{})": np.logical_not,
    "abs({})": np.abs,
    "({})^2": np.square,
    "sin({})": np.sin,
}


def applied(table, *operands):
    def apply(form, *parts):
        texts, values = zip(*parts)
        return form.format(*texts), table[form](*values) * 1.0

    return st.builds(apply, st.sampled_from(sorted(table)), *operands)


LEAVES = [
    ("a", A),
    ("b", B),
    ("c", C),
    ("(a > 0)", (A > 0) * 1.0),
    ("(b < 0)", (B < 0) * 1.0),
]
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: applied(UNARY, inner) | applied(BINARY, inner, inner),
    max_leaves=6,
)


@settings(max_examples=100)
@given(EXPRESSIONS)
def test_expression_agrees_with_plain_numpy(expression):
    text, values = expression
    data = DATA.assign(column=values)
    assert_close(
        naive(f"offset({text})", data).params, naive("offset(column)", data).params
    )
    pd.testing.assert_frame_equal(data.drop(columns="column"), line(100))


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I((a > 0) + (b > 0))", 1 * (A > 0) + (B > 0)),
        ("pmax(a, b, c)", np.max([A, B, C], axis=0)),
        ("I(a > 0 & b > 0 | c > 1)", 1 * ((A > 0) & (B > 0) | (C > 1))),
        ("log(abs(a), 2)", np.log2(np.abs(A))),
        ("scale(a)", (A - A.mean()) / A.std(ddof=1)),
    ],
)
def test_term_has_its_values(term, values):
    assert_close(naive(term).params, naive("column", DATA.assign(column=values)).params)


@pytest.mark.parametrize(
    "term",
    ["np.maximum(a, b, c)", "np.sqrt(a, out=b)", "exp(a, b)", "bs(a, df=5, knots=[0])"],
)
def test_argument_that_cannot_be_honoured_is_refused(term):
    with refused(term[:2].replace("np", "write")):
        naive(term)


def test_knots_are_sorted():
    assert_close(
        naive("bs(c, knots=[1, -1])").params, naive("bs(c, knots=[-1, 1])").params
    )


def test_natural_spline_has_rs_knots_despite_ties():
    t = np.round(np.exp(A))
    basis = CubicSpline(
        np.quantile(t, [0, 0.5, 1]), np.eye(3)[:, 1:], bc_type="natural"
    )(t)
    data = DATA.assign(t=t, u=basis[:, 0], v=basis[:, 1])
    assert_close(
        naive("ns(t, 2)", data).fittedvalues, naive("u + v", data).fittedvalues
    )


def test_natural_spline_of_one_degree_is_a_line():
    assert_close(naive("ns(c, 1)").fittedvalues, naive("c").fittedvalues)


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("C(k)", ["0"]),
        ('factor(g, c("r", "q", "p"))', ["q", "p"]),
        ("as.factor(g)", ["q", "r"]),
        ('relevel(g, "q")', ["p", "r"]),
        ("relevel(g, 3)", ["p", "q"]),
        ('relevel(factor(g, c("r", "q", "p")), ref=3)', ["r", "q"]),
        ('relevel(relevel(g, "r"), "q")', ["r", "p"]),
        ('relevel(k, ref="0")', ["1"]),
        ("relevel(k, 0)", ["1"]),
        ('relevel(factor(a > 0), "TRUE")', ["False"]),
        ('factor(1 * (a > 0), levels=c("1", "0"))', ["0"]),
    ],
)
def test_order_of_levels(term, levels):
    names = naive(term, DATA.assign(k=pd.Categorical(1 * (A > 0), [1, 0]))).params.index
    assert [name.rpartition("T.")[2][:-1] for name in names if "T." in name] == levels


def test_a_number_in_relevel_is_a_position_and_warns_if_it_is_also_a_level():
    data = DATA.assign(k=np.arange(100) % 3)
    with warned("position, as in R"):
        results = naive("relevel(factor(k), 2)", data)
    expected = naive("C(k, Treatment(1))", data)
    assert_close(results.params.to_numpy(), expected.params.to_numpy())


@pytest.mark.parametrize("ref", ['"s"', "4", "1.5", 'c("p", "q")'])
def test_relevel_refuses_what_is_not_a_level(ref):
    with refused("level"):
        naive(f"relevel(g, {ref})")


@pytest.mark.parametrize(
    "condition",
    ['k == "1"', '"0" != k', "text == 1", "text != 0", "k == ones", 'yes == "TRUE"'],
)
def test_a_number_and_text_are_compared_as_text(condition):
    k = 1 * (C > 0)
    data = DATA.assign(
        k=1.0 * k,
        yes=C > 0,
        text=pd.Categorical(k.astype(str)),
        ones=pd.Categorical(["1"] * 100),
    )
    results = naive(f"ifelse({condition}, a, b)", data)
    expected = naive("ifelse(c > 0, a, b)")
    assert_close(results.predict(data.head(1)), expected.fittedvalues.head(1))
    assert_close(results.fittedvalues, expected.fittedvalues)


def test_relevel_sets_which_outcome_is_one():
    data = DATA.assign(y=np.where(B > 0, "yes", "no"))
    plain, turned = (
        fit(f"{y} ~ X{ERROR}", data, "naive", family="binomial").params
        for y in ("y", 'relevel(y, "yes")')
    )
    assert_close(turned, -plain)


def test_outcome_of_yes_and_no_says_which_is_one():
    results = naive("a", DATA.assign(y=np.where(B > 0, "yes", "no")), family="binomial")
    assert_close(
        results.params, naive("a", DATA.assign(y=B > 0), family="binomial").params
    )
    assert results.summary().tables[0].loc["Counted as 1", 1] == "yes"


def test_offset_exposure_and_subset_are_statsmodels_spellings():
    data = DATA.assign(y=np.round(np.exp(B)), years=np.exp(A / 3))
    written = naive("offset(c) + offset(log(years))", data[C > -1], family="poisson")
    model = meerr.eiv(
        "y ~ X" + ERROR,
        data,
        family="poisson",
        offset=C,
        exposure="years",
        subset=C > -1,
    )
    results = model.fit("naive")
    assert_close(results.params, written.params)
    assert_close(results.predict(exog=data, offset=C), written.predict(data))
