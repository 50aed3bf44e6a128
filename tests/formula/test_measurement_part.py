import numpy as np
import pytest

import meerr
from tests.helpers import assert_close, fit, refused, warned

HEADLINE = "y ~ poly(X,2) + gender + log(age) | W ~ X + N(0, σ_U)"


def source(results):
    return results.summary().tables[1].loc["Error sd from"].item()


@pytest.mark.parametrize(
    "error",
    ["N(0, sd=0.4)", "N(0, var=0.16)", "N(0, 0.4^2)", "N(0, 0.4**2)", "N(0, 0.4²)"],
)
def test_spellings_of_one_error(data, results, error):
    assert_close(fit(HEADLINE.replace("N(0, σ_U)", error), data).params, results.params)


def test_name_is_a_known_value_then_a_column_then_a_variable(data, results):
    σ_U = 0.1  # noqa: F841
    known = meerr.eiv(HEADLINE, data.assign(σ_U=0.2), known={"σ_U": 0.4}).fit()
    column = meerr.eiv(HEADLINE, data.assign(σ_U=0.4)).fit()
    σ_U = 0.4  # noqa: F841
    variable = meerr.eiv(HEADLINE, data).fit()
    for each, origin in (
        (known, "known="),
        (column, "column σ_U"),
        (variable, "your variable"),
    ):
        assert_close(each.params, results.params, 1e-5)
        assert source(each) == origin


def test_free_name_is_estimated_from_curvature_with_a_warning(data):
    with warned("only by the curvature"):
        results = fit(HEADLINE, data)
    assert results.converged
    assert abs(results.params["σ_U"] - 0.4) < 3 * results.bse["σ_U"] < 0.2
    assert source(results) == "estimated, curvature"


def test_sizes_worked_out_from_the_data(data):
    sd = data["W"].std()
    assert_close(fit("y ~ X | W ~ X + N(0, 0.1 * sd(W))", data).error_sd, 0.1 * sd)
    results = fit("y ~ X | W ~ X + N(0, reliability=0.8)", data)
    assert_close([results.error_sd, results.reliability], [sd * 0.2**0.5, 0.8])


def test_replicates_give_the_sd_of_one_reading(data):
    summed = fit("y ~ X | W + W2 ~ X + N(0, s)", data)
    bound = fit("y ~ X | cbind(W, W2) ~ X + N(0, s)", data)
    halves = (data["W"] - data["W2"]) ** 2 / 2
    sd = np.sqrt(halves.mean())
    assert_close(summed.params, bound.params)
    assert_close(summed.params["s"], sd)
    assert summed.bse["s"] == pytest.approx(halves.sem() / (2 * sd), rel=0.01)


def test_known_systematic_error_is_undone(data):
    plain = fit("y ~ X + age | W ~ X + N(0, 0.4)", data)
    bent = data.assign(W=3 + 2 * data["W"] - 0.01 * data["age"])
    results = fit(
        "y ~ X + age | W ~ 3 + b*X - 0.01*age + N(0, 0.8)", bent, known={"b": 2}
    )
    assert_close(results.params, plain.params, 1e-5)
    assert_close(results.predict(bent), plain.predict(data), 1e-5)


def test_multiplicative_error_is_additive_in_logs(data):
    plain = fit("y ~ X | W ~ X + N(0, 0.4)", data)
    logged = fit(
        "y ~ log(X) | log(W) ~ log(X) + N(0, 0.4)", data.assign(W=np.exp(data["W"]))
    )
    assert_close(logged.params, plain.params, 1e-5)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ X + age | W ~ X + N(0, s)", ["known=", "replicates", "instrument"]),
        ("y ~ X | X ~ W + N(0, s)", ["replicates", "validation="]),
        ("y | weights(age) ~ X | W ~ X + N(0, 0.4)", ["weights='column'"]),
        ("y ~ X + N(0, age) | W ~ X + N(0, 0.4)", ["y ~ Y + N(0, y_err)"]),
        ("C(gender) ~ X | W ~ X + N(0, 0.4)", ["categories", "family='binomial'"]),
        ("y ~ X + I(age %% 2) | W ~ X + N(0, 0.4)", ["(a % b)"]),
        ("y ~ X + I(age %/% 2) | W ~ X + N(0, 0.4)", ["(a // b)"]),
        ("y ~ X + I(age %in% c(30, 40)) | W ~ X + N(0, 0.4)", ["isin"]),
        ("y ~ X + I(age > 30 && age < 40) | W ~ X + N(0, 0.4)", ["& for &&"]),
        ("y ~ X + max(age, 40) | W ~ X + N(0, 0.4)", ["pmax"]),
        ("y ~ X + cut(age, 3) | W ~ X + N(0, 0.4)", ["both ends", "qcut"]),
        ("y ~ X + mean(age, na.rm=TRUE) | W ~ X + N(0, 0.4)", ["leave out na.rm"]),
        ("y ~ X + factor(gender, ordered=TRUE) | W ~ X + N(0, 0.4)", ["ordered= is"]),
        ("y ~ X | W ~ N(X, 0.4)", ["mean must be 0", "W ~ X + N(0, 0.3)"]),
        ("y ~ X | W ~ a + X + N(0, 0.4)", ["'a'", "validation="]),
        ("y ~ X | W ~ X + Cauchy(0, 0.4)", ["Cauchy", "Laplace"]),
        ("y ~ X | W ~ X + t(0, 0.4, df=2)", ["df above 2"]),
        ("y ~ X | W ~ X + N(0, 0.1 * X)", ["not above 0", "exp(a + b*X)"]),
        ("y ~ X + W | W ~ X + N(0, 0.4)", ["W is a reading"]),
        ("y ~ X", ["measurement part"]),
    ],
)
def test_what_cannot_work_is_refused_by_name(data, formula, words):
    with refused(*words):
        meerr.eiv(formula, data)


def test_impossible_error_sizes_give_both_figures(data):
    with refused("-0.4", f"{data['W'].std():.4g}", "standard deviation"):
        meerr.eiv("y ~ X | W ~ X + N(0, -0.4)", data)
    with refused("variance, 4 ", f"{data['W'].var():.4g}", "is an sd"):
        meerr.eiv("y ~ X | W ~ X + N(0, 2)", data)


@pytest.mark.parametrize("name", ["y", "age", "W"])
def test_known_value_that_hides_a_needed_column_is_named(data, name):
    with refused(f"known= makes {name} a constant", "Leave it out"):
        meerr.eiv("y ~ X + age | W ~ X + N(0, 0.3)", data, known={name: 3})


def test_misspelt_known_name_is_refused(data):
    with refused("'σ_u'", "σ_U"):
        meerr.eiv(HEADLINE, data, known={"σ_u": 0.4})
