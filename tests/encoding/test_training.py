"""Tables from which no design can be made."""

import pandas as pd

import meerr
from tests.helpers import ERROR, FORMULA, refused


def test_collinear_columns_are_named(data):
    with refused("'months'", "'age'", "collinear"):
        meerr.eiv("y ~ X + age + months" + ERROR, data.assign(months=12 * data["age"]))


def test_degenerate_tables_are_refused(data):
    with refused("8 usable rows"):
        meerr.eiv(FORMULA, data[:8])
    with refused("y is the same in every row"):
        meerr.eiv(FORMULA, data.assign(y=1))
    with refused("W is the same in every row"):
        meerr.eiv(FORMULA, data.assign(W=1))
    with refused("2 columns are named 'age'"):
        meerr.eiv(FORMULA, pd.concat([data, data["age"]], axis=1))
    with refused("DataFrame", "ndarray"):
        meerr.eiv(FORMULA, data.to_numpy())
