"""What each kind of measurement part refuses, and what the summary says of it."""

import re

import numpy as np
import pandas as pd
import pytest

import meerr
from tests.derivatives import assorted, problem_of
from tests.helpers import ERROR, assert_close, fit, quietly, refused

DATA = assorted(120).assign(
    v=lambda d: d["W"].clip(lower=-1),
    lo=lambda d: d["W"] < -1,
    positive=lambda d: np.exp(d["W"] / 3),
    many=lambda d: d.index % 21,
    rho=0.3,
)
LIMITED, SECOND = "censored(v, left=lo)", " | V ~ U + N(0, 0.4)"
STATED = "misclassified(X, sensitivity=0.9, specificity=0.8)"
TRUE, LEVEL = {"validation": "true"}, {"validation": "true_level"}
PERCENT = pd.DataFrame([[90, 10], [20, 80]])
NEGATIVE = pd.DataFrame([[1.1, -0.1], [0.2, 0.8]])
LOPSIDED = pd.DataFrame([[0.9, 0.1], [0.2, 0.8]], columns=[0, 2])


@pytest.mark.parametrize(
    ("part", "options", "words"),
    [
        ("W ~ sigma + X + N(0, 0.4)", {}, "kept for the outcome's sd"),
        ("W ~ X + N(0, sigma)", {}, "1*sigma"),
        ("W ~ k + k*X + N(0, 0.4)", TRUE, "one term only"),
        ("W ~ a*X + N(0, 0.4)", {}, "cannot depend on the column"),
        ("W ~ exp(k) + X + N(0, 0.4)", TRUE, "must multiply"),
        ("W ~ k*m + X + N(0, 0.4)", TRUE, "only one unknown"),
        ("W ~ 0*X + N(0, 0.4)", {}, "finite and not 0"),
        ("W ~ k + X + N(0, 0.4)", {}, "Pass validation="),
        ("W ~ X + N(0, 2*s)", {}, "only a bare name"),
        ("W ~ X + N(0, reliability=r)", {}, "only a bare name"),
        ("W ~ X + N(0, reliability=0)", {}, "above 0 and at most 1"),
        ("W ~ X + N(0, reliability=1.01)", {}, "above 0 and at most 1"),
        ("W ~ X + N(0, a)", {}, "0 or more"),
        ("W ~ X + N(0, Size)", {}, "no column 'Size'"),
        ("W ~ X + N(0, (2*sigma)^3)", {}, "0.5*sigma"),
        ("W ~ X + N(0, size*sigma)", {}, "0.5*sigma"),
        ("W ~ X + N(0, var=2*sigma)", {}, "0.5*sigma"),
        ("W ~ X + N(0, 2*sigma)", {"family": "gamma"}, "sd is sigma"),
        ("W ~ X + N(0, 2*sigma)", {"sigma_formula": "a"}, "Leave one out"),
        ("W ~ X + N(0, 0.4, df=3)", {}, "does not take"),
        ("W ~ X + t(0, 0.4, df=size)", {}, "one number for all rows"),
        ("W ~ X + N(0, s)", {"validation": "g"}, "as a number"),
        ("log(positive) ~ log(X) + N(0, s)", TRUE, "log(X) is undefined"),
        ("X ~ W + N(0, s)", {}, "only from replicates"),
        ("X ~ positive + N(0, 0.1*X)", {}, "classical normal error"),
        ("positive ~ X + Laplace(0, 0.1*X)", {}, "classical normal error"),
        ("positive ~ X + N(0, reliability=X)", {}, "classical normal error"),
        ("positive ~ X + N(0, sigma*X)", {}, "classical normal error"),
        ("positive ~ X + N(0, size*X)", {}, "not on both"),
        ("log(positive) ~ log(X) + N(0, cv=0.1)", {}, "its own scale"),
        ("positive ~ X + N(0, -0.1*X)", {}, "not above 0"),
        (LIMITED + " ~ 1 + X + N(0, 0.4)", {}, "takes no bias"),
        (LIMITED + " ~ 2*X + N(0, 0.4)", {}, "takes no bias"),
        (LIMITED + " ~ X + N(0, size)", {}, "one sd for all rows"),
        (LIMITED + " ~ X + N(0, 2*sigma)", {}, "one sd for all rows"),
        (LIMITED + " ~ X + Laplace(0, 0.4)", {}, "one sd for all rows"),
        (LIMITED + " ~ X + N(0, reliability=0.8)", {}, "reliability="),
        (LIMITED + " ~ X + N(0, 0.4)", TRUE, "validation="),
        (
            "censored(v, left=lo, limit=-size - 1) ~ X + N(0, 0.4)",
            {},
            "distinct limits",
        ),
        ("W ~ proxy(X)", {}, "needs validation="),
        ("W ~ proxy(X, by=g)", TRUE, "takes no options"),
        ("r1 ~ misclassified(X)", {}, "Nothing shows how"),
        ("r1 + r2 ~ misclassified(X)", {}, "Nothing shows how"),
        ("r1 ~ misclassified(X, sens=0.9)", {}, "not sens="),
        ("r1 ~ misclassified(X, sensitivity=0.9)", {}, "Give both"),
        ("r1 ~ misclassified(X, by=log(no))", LEVEL, "lists columns"),
        ("r1 ~ misclassified(X, by=nothing)", LEVEL, "lists columns"),
        ("r1 ~ misclassified(X, by=y)", LEVEL, "too many"),
        ("r1 ~ misclassified(X)", {"validation": "yes"}, "must hold levels"),
        ("many ~ misclassified(X)", {}, "needs 2 to 20"),
        ("g ~ " + STATED, {}, "as matrix="),
        (
            "r1 ~ misclassified(X, sensitivity=0.5, specificity=0.44)",
            {},
            "one minus each",
        ),
        (
            "r1 ~ misclassified(X, sensitivity=0.5, specificity=0.54)",
            {},
            "next to nothing",
        ),
        ("r1 ~ misclassified(X, sensitivity=0.9, specificity=0.3)", {}, "a share of -"),
        ("r1 ~ misclassified(X, matrix=PERCENT)", {}, "add up to 1"),
        ("r1 ~ misclassified(X, matrix=NEGATIVE)", {}, "add up to 1"),
        ("r1 ~ misclassified(X, matrix=LOPSIDED)", {}, "a row and a column"),
    ],
)
def test_part_that_cannot_work(part, options, words):
    with refused(words):
        meerr.eiv("amount ~ X | " + part, DATA, **options)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (
            "y ~ X + U | W ~ X + N(0, 2*sigma)" + SECOND,
            {},
            "A multiple of sigma works only",
        ),
        ("y ~ X + U | X ~ W + N(0, 0.4)" + SECOND, {}, "Berkson error works only"),
        (
            "y ~ X + U | positive ~ X + N(0, 0.1*X)" + SECOND,
            {},
            "depends on X works only",
        ),
        (
            f"y ~ X + U | {LIMITED} ~ X + N(0, 0.4)" + SECOND,
            {},
            "A censored reading works",
        ),
        ("y ~ X + U | W ~ X + N(0, s)" + SECOND, {}, "only from replicates"),
        ("Y ~ U | y ~ 1 + Y + N(0, 0.4)" + SECOND, {}, "measured plainly"),
        ("Y ~ U | y ~ 2*Y + N(0, 0.4)" + SECOND, {}, "measured plainly"),
        ("Y ~ U | log(amount) ~ log(Y) + N(0, 0.1)" + SECOND, {}, "measured plainly"),
        (
            "Y ~ U | W ~ Y + N(0, 0.4)" + SECOND,
            {"validation": {"Y": "true"}},
            "measured plainly",
        ),
        ("X ~ a | r1 ~ " + STATED, {}, "needs family='binomial'"),
        ("y ~ X" + ERROR, {"error_corr": 0.3}, "two measurement parts"),
        ("y ~ X + U" + ERROR + SECOND, {"error_corr": {("X", "Q"): 0.3}}, "names 'Q'"),
        (
            "y ~ X + U" + ERROR + SECOND,
            {"error_corr": {("X", "X"): 0.3}},
            "two different",
        ),
        (
            "y ~ X + U" + ERROR + SECOND,
            {"error_corr": {("X", "U"): 0.3, ("U", "X"): 0.2}},
            "one value",
        ),
        (
            "y ~ X + U" + ERROR + SECOND,
            {"error_corr": {("X", "U"): "a"}},
            "from -1 to 1",
        ),
        ("y ~ X + U | r1 ~ " + STATED + SECOND, {"error_corr": 0.3}, "additive errors"),
    ],
)
def test_parts_that_do_not_go_together(formula, options, words):
    with refused(words):
        meerr.eiv(formula, DATA, **options)


def test_error_sd_for_new_rows_is_checked():
    own = fit("y ~ X + U" + ERROR + SECOND, DATA, "moments")
    for given, words in [
        (0.3, "0 or a dict"),
        ({"Q": 0.3}, "names 'Q'"),
        ({"X": True}, "one number"),
        ({"X": [0.3]}, "one number"),
        ({"X": -0.1}, "0 or more"),
        ({"X": np.inf}, "0 or more"),
    ]:
        with refused(words):
            own.predict(DATA[:2], error_sd=given)
    assert_close(
        own.predict(DATA[:2], error_sd=pd.Series({"U": 0.4})), own.predict(DATA[:2])
    )
    assert_close(
        own.predict(DATA[:2], error_sd=0),
        (
            own.params["Intercept"]
            + DATA[["W", "V"]] @ own.params[["X", "U"]].to_numpy()
        )[:2],
    )


def test_errors_covary_only_in_the_readings_that_were_taken_together():
    data = DATA.assign(V2=DATA["V2"].where(DATA.index % 2 == 0)).sort_values("y")
    formula = "y ~ X + U | W + W2 ~ X + N(0, 0.4) | V + V2 ~ U + N(0, 0.3)"
    problem = problem_of(formula, data, error_corr={("U", "X"): "rho"})
    errors = problem.measure(problem.layout.start)[1][np.argsort(problem.y)]
    assert_close(errors[:, 1, 1], 0.09 / (1 + data["V2"].notna()))
    assert_close(errors[:, 0, 1], 0.3 * 0.4 * 0.3 / 2)


def test_correlation_is_estimated_from_three_paired_rows_or_more():
    formula = "y ~ X + U | W + W2 ~ X + N(0, 0.4) | V + V2 ~ U + N(0, 0.3)"
    found = [
        quietly(
            formula, DATA.assign(V2=DATA["V2"][:rows]), "regression_calibration"
        ).params
        for rows in (2, 3)
    ]
    first, second = (DATA["W"] - DATA["W2"])[:3], (DATA["V"] - DATA["V2"])[:3]
    assert "corr(X, U)" not in found[0]
    expected = first @ second / np.sqrt((first @ first) * (second @ second))
    assert_close(found[1]["corr(X, U)"], expected)


@pytest.mark.parametrize(
    ("part", "options", "said", "unsaid"),
    [
        (
            "W ~ X + N(0, 0.4)",
            {},
            [
                "from given in the formula",
                "Error sd 0.4",
                "Error variance 0.16",
                f"Reliability {1 - 0.16 / DATA['W'].var():.2f}",
            ],
            "rms",
        ),
        (
            "W ~ X + N(0, s)",
            {"known": {"s": 0.4}},
            ["Error sd (s) 0.4", "from known"],
            "estimated",
        ),
        (
            "W ~ X + N(0, size)",
            {},
            ["from column size", "Error sd (rms)"],
            "mean reading",
        ),
        ("W ~ X + N(0, reliability=0.8)", {}, ["from reliability=0.8"], "rms"),
        (
            "W + W2 ~ X + N(0, s)",
            {},
            ["from estimated", "Error sd (s)", "of the mean reading"],
            "rms",
        ),
        (
            "positive ~ X + N(0, cv=0.1)",
            {},
            ["from cv=0.1", "Error sd (rms)"],
            "column",
        ),
        ("X ~ W + N(0, 0.4)", {}, ["Assigned as W", "normal, Berkson"], "Measured by"),
        (
            LIMITED + " ~ X + N(0, 0.4)",
            {},
            [f"Censored readings {DATA['lo'].mean():.1%}", "for all rows -1"],
            "Reliability",
        ),
        (LIMITED + " ~ X + N(0, 0)", {}, ["Censored readings"], "Limit taken"),
        (
            "r1 ~ " + STATED,
            {},
            ["Levels 0, 1", "from the formula", "by level 0.8, 0.9"],
            "agreement",
        ),
        (
            "r1 + r2 + r3 ~ misclassified(X)",
            {},
            ["from the readings' agreement"],
            "rightly",
        ),
        ("W ~ proxy(X)", TRUE, ["Proxy W", "Model of the error none"], "Measured by"),
    ],
)
def test_summary_describes_the_part(part, options, said, unsaid):
    results = meerr.eiv("y ~ X | " + part, DATA, **options).fit("naive")
    text = re.sub(r"[\s:]+", " ", str(results.summary()))
    assert [words for words in said if words not in text] == []
    assert unsaid not in text
