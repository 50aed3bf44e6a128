"""Each limit on a measurement's size holds from both sides."""

import numpy as np
import pytest

import meerr
from tests.helpers import line, quietly, refused, rng


def test_category_has_up_to_twenty_levels():
    def model(levels):
        data = line(600).assign(g=np.arange(600) % levels)
        data["true"] = data["g"].astype(str).radd("level ").where(data.index < 400)
        return meerr.eiv("y ~ G | g ~ proxy(G)", data, validation="true")

    assert len(model(20).exog_names) == 20
    with refused("2 to 20"):
        model(21)


def test_up_to_two_hundred_rates_are_estimated():
    def model(levels):
        data = line(600).assign(g=np.arange(600) % levels)
        return meerr.eiv(
            "y ~ G | g ~ misclassified(G)", data.eval("t = g"), validation="t"
        )

    assert len(model(14).exog_names) == 14
    with refused("210 rates"):
        model(15)


def test_noisy_reading_has_up_to_thirty_limits():
    def model(count):
        data = (
            line()
            .assign(limit=-1 - np.arange(400) % count / 100)
            .eval("low = W < limit")
        )
        formula = "y ~ X | censored(W, left=low, limit=limit) ~ X + N(0, 0.4)"
        return meerr.eiv(formula, data)

    assert model(30).nobs == 400
    with refused("up to 30"):
        model(31)


@pytest.mark.parametrize(("pairs", "estimated"), [(3, True), (2, False)])
def test_three_rows_with_paired_replicates_give_a_correlation(pairs, estimated):
    data = line()
    data[["V", "V2"]] = rng(1).normal(data["a"], 0.4, (2, 400)).T
    data.loc[pairs:, "V2"] = np.nan
    formula = "y ~ X + U | W + W2 ~ X + N(0, s) | V + V2 ~ U + N(0, 0.4)"
    assert ("corr(X, U)" in quietly(formula, data, "moments").params) == estimated


def test_rater_whom_no_validated_row_has_is_refused():
    data = line().eval("g = (x > 0) * 1")
    data["true"], data["h"] = data["g"].where(data.index < 99), data["g"][99:]
    with refused("No validated row has the reading h"):
        quietly(
            "y ~ G | g + h ~ misclassified(G)",
            data.assign(g=data["g"][:99]),
            "moments",
            validation="true",
        )
