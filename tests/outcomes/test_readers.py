"""What each kind of outcome refuses, and what it gives new rows."""

import numpy as np
import pytest

import meerr
from tests.derivatives import assorted
from tests.helpers import ERROR, assert_close, fit, refused

DATA = assorted(90)
COX, WEIBULL, BINOMIAL = ({"family": name} for name in ("cox", "weibull", "binomial"))
TOBIT = "censored(floor, left=low)"


def spoilt(column, value):
    """Only one row is at fault."""
    return DATA.assign(
        **{column: DATA[column].astype(float).mask(DATA.index == 7, value)}
    )


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ X + strata(g)", {}, "pass strata="),
        ("y ~ X", COX, "go together"),
        ("Surv(time, died) ~ X", {}, "go together"),
        ("Surv(time, died) ~ k * X", COX | {"parameters": {"k": 1}}, "takes terms"),
        ("Surv(time, died) ~ X + strata(g)", WEIBULL, "write C(g)"),
        ("Surv(time, 0 * died) ~ X", COX, "at least one row"),
        ("Surv(time, died) ~ X + event + strata(event)", COX, "within each stratum"),
        ("cbind(yes, no) ~ X", {"family": "poisson"}, "family='binomial'"),
        (TOBIT + " ~ X", {"family": "t"}, "family='gaussian'"),
        (TOBIT + " ~ X + strata(g)", {}, "made of terms"),
        (TOBIT + " ~ k * X", {"parameters": {"k": 1}}, "made of terms"),
        (TOBIT + " ~ X", {"mean_function": np.exp}, "no link"),
        (TOBIT + " ~ X", {"sigma_formula": "a"}, "no link"),
        (f"Y ~ X | {TOBIT} ~ Y + N(0, s)", {}, "State the sd"),
        (f"Y ~ X | {TOBIT} + y ~ Y + N(0, 0.1)", {}, "one reading"),
        ("g ~ X", BINOMIAL, "single one out"),
        ("C(event) ~ X", {}, "holds categories"),
        ("yes ~ X", BINOMIAL, "cbind(yes, no)"),
        ("y ~ X", {"family": "gamma"}, "values strictly between 0 and inf"),
        (
            "Y ~ X | g ~ misclassified(Y)",
            BINOMIAL | {"validation": {"Y": "g"}},
            "single one",
        ),
    ],
)
def test_model_that_the_outcome_does_not_suit(formula, options, words):
    with refused(words):
        meerr.eiv(formula + ERROR, DATA, **options)


@pytest.mark.parametrize(
    ("outcome", "options", "column", "value", "words"),
    [
        ("Surv(time, died)", COX, "died", 2, "but is 2"),
        ("Surv(time, died)", COX, "died", 0.5, "but is 0.5"),
        ("Surv(0 * no, time, died)", COX, "time", 0, "no later than it begins"),
        ("Surv(time, died)", WEIBULL, "time", 0, "count from 0"),
        ("Surv(yes / 1000, time + 1, died)", WEIBULL, "yes", -1, "count from 0"),
        ("cbind(yes, no)", BINOMIAL, "yes", -1, "has -1 and"),
        ("cbind(yes, no)", BINOMIAL, "no", 1.5, "and 1.5 in"),
        ("cbind(no * yes, no)", BINOMIAL, "no", 0, "has 0 and 0"),
        ("count", {"family": "poisson"}, "count", 2.5, "is 2.5"),
    ],
)
def test_one_impossible_outcome_is_named(outcome, options, column, value, words):
    formula = f"{outcome} ~ X" + ERROR
    assert meerr.eiv(formula, DATA, **options).nobs == len(DATA)
    with refused(words, "7"):
        meerr.eiv(formula, spoilt(column, value), **options)


def test_events_coded_as_two_need_one_in_the_rows_fitted():
    formula, data = "Surv(time, died) ~ X" + ERROR, DATA.assign(died=DATA["died"] + 1)
    assert_close(*(fit(formula, each, "naive", **COX).params for each in (DATA, data)))
    with refused("codes an event as 2"):
        meerr.eiv(formula, data, subset=data["died"] == 1, **COX)


def test_new_rows_without_trials_have_the_usual_number():
    results = fit("cbind(yes, no) ~ X" + ERROR, DATA, "moments", **BINOMIAL)
    usual = np.round(np.median(DATA["yes"] + DATA["no"]))
    rows = {"W": [0.2], "yes": [1], "no": [usual - 1]}
    rule = results.calibrate(0.3, shape="adaptive")
    assert_close(rule.predict_interval({"W": [0.2]}), rule.predict_interval(rows))
