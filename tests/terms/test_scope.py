"""What the names in a formula refer to."""

import numpy as np
import pytest

import meerr
from tests.helpers import ERROR, assert_close, fit


@pytest.mark.parametrize(
    "name", ["C", "I", "N", "log", "scale", "age in years", "µg", "μg", "年齢", "उम्र"]
)
def test_any_column_name_works_and_keeps_its_state(data, name):
    formula = "y ~ X + scale({0}) + I(log({0})) + C(k)" + ERROR
    expected = fit(formula.format("age"), data, "naive").predict(data[:3])
    renamed = data.rename(columns={"age": name})
    results = fit(
        formula.format(f"`{name}`" if " " in name else name), renamed, "naive"
    )
    assert_close(results.predict(renamed[:3]), expected)


def test_functions_and_constants_are_kept_from_fit_time(data):
    def bend(value):
        return np.sqrt(value)

    cut = [40.0]
    results = meerr.eiv("y ~ X + bend(age) + I(age > cut[0])" + ERROR, data).fit()
    before = results.predict(data)
    bend, cut[0] = None, 70.0  # noqa: F811, F841
    assert_close(results.predict(data), before, 0)
