"""Counts in rows that a misclassified reading defines."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import meerr
from tests.helpers import assert_close, rng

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
