"""Counts in rows that a misclassified reading defines."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import meerr
from tests.helpers import (
    assert_close,
    fit,
    rng,
)

PART = " ~ G + z | g ~ misclassified(G, sensitivity=0.8, specificity=0.9)"
COUNTS = "cbind(yes, m - yes)"


def people(n=10_000):
    draw = rng()
    z, true = draw.integers(0, 6, n), draw.random(n) < 0.3
    read = draw.random(n) < np.where(true, 0.8, 0.1)
    eta = -1 + 0.7 * true + 0.05 * z
    y, count = draw.random(n) < special.expit(eta), draw.poisson(np.exp(eta))
    columns = {"z": z, "g": read, "y": y, "count": count, "true": true}
    return pd.DataFrame(columns).astype(int).assign(half=np.arange(n) % 2)


def totals(data, y="y", by=("z", "g")):
    return data.groupby([*by])[y].agg(yes="sum", m="size", share="mean").reset_index()


@pytest.mark.parametrize(
    ("left", "y", "family", "options", "within"),
    [
        (COUNTS, "y", "binomial", {}, 0.002),
        ("share", "y", "binomial", {"trials": "m"}, 0.002),
        ("yes", "count", "poisson", {"exposure": "m"}, 0.04),
    ],
)
def test_errors_are_as_for_a_row_a_person(left, y, family, options, within, tmp_path):
    data = people()
    each = meerr.eiv(y + PART, data, family=family).fit()
    table = totals(data, y)
    results = meerr.eiv(left + PART, table, family=family, **options).fit()
    np.testing.assert_allclose(results.bse, each.bse, within)
    assert "classified separately" in str(results.summary())
    results.save(tmp_path / "fit")
    again = meerr.load(tmp_path / "fit")
    assert_close(
        again.get_prediction(table).se_mean, results.get_prediction(table).se_mean
    )


def test_a_panel_adds_its_own_error():
    data, part = people(), " ~ G + z | g ~ misclassified(G)"
    options = {"external": data[["g", "true"]][:600], "validation": "true"}
    data = data.drop(columns="true")
    each = meerr.eiv("y" + part, data, family="binomial", **options).fit()
    results = meerr.eiv(COUNTS + part, totals(data), family="binomial", **options).fit()
    np.testing.assert_allclose(results.bse, each.bse, 0.002)
    assert results.summary()


def test_rows_may_be_units_and_a_finer_table_is_questioned():
    table = totals(people())
    units = meerr.eiv(
        COUNTS + PART, table, family="binomial", cluster=table.index
    ).fit()
    assert "classified separately" not in str(units.summary())
    finer = totals(people(), by=("z", "g", "half"))
    with pytest.warns(meerr.MeerrWarning, match="sum the counts"):
        meerr.eiv(COUNTS + PART, finer, family="binomial").fit()


def test_a_table_of_totals_predicts_as_its_people_do_in_any_unit_of_time():
    draw, n = rng(), 40_000
    z, true = draw.integers(0, 10, n), draw.random(n) < 0.3
    read = draw.random(n) < np.where(true, 0.8, 0.1)
    people = pd.DataFrame({"z": z, "g": read * 1, "years": draw.uniform(0.5, 1.5, n)})
    people["k"] = draw.poisson(people["years"] * np.exp(-2 + 0.7 * true + 0.05 * z))
    table = people.groupby(["z", "g"]).sum().reset_index()
    table["years"] /= 1000
    formula = "k ~ G + z | g ~ misclassified(G, sensitivity=0.8, specificity=0.9)"
    each, totals = (
        fit(formula, rows, family="poisson", exposure="years")
        for rows in (people, table)
    )
    assert_close(totals.bse / each.bse, 1, 0.03)
    new = pd.DataFrame({"z": [3], "g": [1], "years": [1.0]})
    # By Bayes's rule, 0.24 / (0.24 + 0.07).
    assert_close(totals.predict_latent(new)[1], 0.774, 0.01)
    curves = [r.predict_curve(new[["z", "years"]]).iloc[0] for r in (each, totals)]
    relative = [curve["se"] / curve["estimate"] for curve in curves]
    assert relative[1] == pytest.approx(relative[0], rel=0.1)
    assert np.isfinite(totals.get_prediction(new).se_mean).all()
