"""Long tables, with a row for each reading."""

import numpy as np

from tests.helpers import (
    assert_close,
    fit,
    line,
    refused,
)


def test_long_table_gives_the_wide_results_in_any_order():
    wide = line().rename_axis("id")
    wide.loc[:50, "W2"] = np.nan
    long = wide.reset_index().melt(["id", "y", "g"], ["W", "W2"], value_name="v")
    long = long.sample(frac=1, random_state=0)
    results = fit("y ~ X + g | v ~ X + N(0, s)", long, subject="id")
    expected = fit("y ~ X + g | W + W2 ~ X + N(0, s)", wide)
    assert_close(results.params, expected.params, 1e-9)
    assert_close(results.predict_interval(long), expected.predict_interval(wide), 1e-9)
    with refused("'y' differs between the rows of subject"):
        fit("y ~ X | v ~ X + N(0, s)", long.assign(y=long.index), subject="id")
