"""Warnings of limits and replicates that were misread."""

import numpy as np
import pandas as pd
import pytest

import meerr
from meerr.errors import InputError
from tests.helpers import ERROR, fit, line, warned


def rows(n=1000):
    rng = np.random.default_rng(0)
    x, m = rng.normal(3, 1, (2, n))
    noisy = {name: x + 0.5 * rng.normal(size=n) for name in "abcy"}
    return pd.DataFrame({**noisy, "m": np.exp(m / 3 + 0.1 * rng.normal(size=n))})


def first_warning(formula, data):
    with pytest.warns(meerr.MeerrWarning) as caught:
        meerr.eiv(formula, data).fit()
    return str(caught[0].message)


@pytest.mark.parametrize(("sign", "mark"), [(1, "<"), (-1, ">")])
def test_one_costly_limit_is_named_and_counted(sign, mark):
    d = rows()
    d["cell"] = [f"{mark}{2 * sign}" if v < 2 else str(sign * v) for v in d.a]
    row, formula = d.index[d.a < 2][0], "y ~ X | censored(cell) ~ X + N(0, 0.5)"
    meerr.eiv(formula, d).fit()
    d.loc[row, "cell"] = f"{mark}{3 * sign}"
    with warned(f"in row {row} .* {d.a.between(2, 3).sum()} more"):
        results = meerr.eiv(formula, d).fit()
    shown = results.summary().as_text().split("Censored readings:")[1].split()[0]
    assert shown == f"{(d.a < 3).mean():.1%}"
    d.loc[row, "cell"] = f"{mark}{9 * sign}"
    with pytest.raises(InputError, match=f"in row {row} "):
        meerr.eiv(formula, d).fit()


@pytest.mark.parametrize("digits", [1, 8])
@pytest.mark.parametrize(("sign", "side"), [(1, "left"), (-1, "right")])
@pytest.mark.parametrize(
    "formula", ["y ~ X | {} ~ X + N(0, 0.5)", "{} ~ X | b ~ X + N(0, 0.5)"]
)
def test_a_fill_in_is_told_from_a_limit(formula, sign, side, digits):
    d = rows().round(digits).assign(flag=lambda d: d.a <= 2.5)
    formula = formula.format(f"censored(v, {side}=flag)")
    meerr.eiv(formula, d.assign(v=sign * d.a.mask(d.flag, 2.5))).fit()
    filled = d.assign(v=sign * d.a.mask(d.flag, 1.25))
    assert f"hold {sign * 1.25}," in first_warning(formula, filled)


def test_true_zeros_are_not_said_to_be_censored():
    d = rows().assign(a=lambda d: np.maximum(d.a - 2, 0))
    with warned("True zeros.* are not censored"):
        meerr.eiv("y ~ X | a ~ X + N(0, 0.3)", d).fit()


def test_a_reversed_item_is_named():
    formula = "y ~ X | a + b + c ~ X + N(0, 0.5)"
    assert "X, 'a' goes down" in first_warning(formula, rows().eval("a = 6 - a"))


def test_the_remedy_for_a_derived_sd_runs_with_two_latent_variables():
    d, start = rows().eval("sd = 0.1 * m"), "y ~ X + M | a ~ X + N(0, 0.5) | "
    remedy = "log(m) ~ log(M) + N(0, 0.1)"
    assert remedy in first_warning(start + "m ~ M + N(0, sd)", d)
    assert meerr.eiv(start + remedy, d).fit().params["X"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("option", "made"),
    [("subset", lambda w: w > 0), ("weights", lambda w: 1 / (1 + w**2))],
)
def test_an_option_made_from_the_reading_is_named(option, made):
    data, method = line(1000), "regression_calibration"
    with warned(f"{option}= is a function of 'W'"):
        fit("y ~ X" + ERROR, data, method, **{option: made(data["W"])})
    fit("y ~ X" + ERROR, data, method, **{option: made(data["x"])})


def test_a_subset_of_sorted_rows_with_rounded_readings_is_not_named():
    data = line(4000).sort_values("g").round({"W": 0})
    results = fit("y ~ X" + ERROR, data, "moments", subset=data["g"] == "p")
    assert results.nobs == (data["g"] == "p").sum()
