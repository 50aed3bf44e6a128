"""The level that a sensitivity is about."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import meerr
from meerr.measurement.positive import positive_position
from tests.helpers import (
    ERROR,
    assert_close,
    fit,
    line,
    refused,
    rng,
    warned,
)

RATES = "sensitivity=0.75, specificity=0.98"


def screened(yes, no, n=1500):
    draw = rng()
    true = draw.random(n) < 0.4
    seen = draw.random(n) < np.where(true, 0.75, 0.02)
    gold = pd.Series(np.where(true, yes, no)).where(np.arange(n) < 700)
    y = true + draw.normal(size=n)
    return pd.DataFrame({"g": np.where(seen, yes, no), "y": y, "gold": gold})


def effect(data, yes, sensitivity=0.75, specificity=0.98):
    """Solve for the two true means from those of the two readings."""
    seen, matrix = data["g"] == yes, [[specificity, 1 - sensitivity]]
    matrix.append([1 - specificity, sensitivity])
    shares = np.linalg.solve(matrix, [(~seen).mean(), seen.mean()])
    totals = np.linalg.solve(matrix, [(data.y * ~seen).mean(), (data.y * seen).mean()])
    return np.diff(totals / shares)[0]


@pytest.mark.parametrize(
    "pair",
    [
        *[(True, False), (1, 0), ("YES", "no"), ("Positive", "negative")],
        *[("case", "control"), ("Detected", "Not detected"), ("abnormal", "normal")],
        *[
            ("diabetic", "non-diabetic"),
            ("present", "Absent"),
            ("not normal", "normal"),
        ],
    ],
)
def test_plain_words_are_understood(pair):
    assert (positive_position(pair), positive_position(pair[::-1])) == (0, 1)


@pytest.mark.parametrize(
    ("yes", "no", "more"), [("case", "control", ""), (1, 2, ", positive=1")]
)
def test_rates_go_to_the_positive_level(yes, no, more, tmp_path):
    data, part = screened(yes, no), f" | g ~ misclassified(G, {RATES}{more})"
    model = meerr.eiv("y ~ G" + part, data)
    results = model.fit()
    assert_close(results.params[f"G[T.{no}]"], -effect(data, yes), 1e-4)
    results.save(tmp_path / "fit")
    assert_close(meerr.load(tmp_path / "fit").predict(data), results.predict(data))
    table = meerr.studies.sensitivity(model, sensitivity=0.9, specificity=1, n_jobs=1)
    assert_close(table["estimate"].iloc[1], -effect(data, yes, 0.9, 1), 1e-4)
    outcome = meerr.eiv("G ~ 1" + part, data, family="binomial").fit()
    share = ((data["g"] == yes).mean() - 0.02) / 0.73
    assert_close(special.expit(outcome.params["Intercept"]), share, 1e-4)


def test_estimated_rates_are_named_by_it():
    data, level = screened("a", "b"), "a"
    formula = "y ~ G | g ~ misclassified(G, positive=level)"
    results = meerr.eiv(formula, data, validation="gold").fit()
    right = data.loc[data["gold"] == level, "g"] == level
    assert_close(results.params["sensitivity"], right.mean())


def test_other_pairs_are_questioned_and_bad_levels_refused():
    data = screened(1, 2)
    with pytest.warns(meerr.MeerrWarning, match="2 is taken.*positive=1"):
        results = meerr.eiv(f"y ~ G | g ~ misclassified(G, {RATES})", data).fit()
    assert_close(results.params["G[T.2]"], effect(data, 2), 1e-4)
    for given, message in {"3": "not a level", "yes": "quotes", "g": "quotes"}.items():
        with refused(message):
            meerr.eiv(f"y ~ G | g ~ misclassified(G, {RATES}, positive={given})", data)


def test_an_outcome_that_counts_controls_as_1_says_so():
    data = line().assign(status=lambda d: np.where(d["a"] > 0, "case", "control"))
    with warned("'control' is counted as 1"):
        fit("status ~ X" + ERROR, data, "naive", family="binomial")
