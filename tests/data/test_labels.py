"""A label is cleaned or questioned in the same way in every role."""

import numpy as np
import pandas as pd
import pytest

import meerr
from tests.helpers import (
    ERROR,
    fit,
    line,
    warned,
)

ROLES = ["covariate", "subject", "cluster", "strata", "validation_strata", "crossed"]


def model(role, last):
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, 20)).repeat(6, axis=1)
    labels = pd.Series([f"S{k}" for k in range(19)] + ["7"], dtype=object).repeat(6)
    data = pd.DataFrame({"g": labels.to_numpy(), "y": x + e}).astype({"g": object})
    data["w"] = x + 0.3 * rng.normal(size=120)
    data["x"] = np.where(np.arange(120) % 6 > 2, x, np.nan)
    data.loc[119, "g"] = last
    options = {role: "g"}
    if role == "covariate":
        return meerr.eiv("y ~ X + C(g) | w ~ X + N(0, 0.01)", data)
    if role in ("validation_strata", "crossed"):
        cells = ["g"] if role == "crossed" else "g"
        options = {"validation": "x", "validation_strata": cells}
    if role == "strata":
        options["lonely_psu"] = "adjust"
    return meerr.eiv("y ~ X | w ~ X + N(0, 0.3)", data, **options)


@pytest.mark.parametrize("role", ROLES)
def test_two_spellings_are_named(role):
    assert model(role, "7").nobs == (20 if role == "subject" else 120)
    for last in ("S7 ", 7):
        with pytest.raises(meerr.MeerrError, match=f"'g' has both .*{last!r}"):
            model(role, last)
    with pytest.warns(meerr.MeerrWarning, match="'S7' and 's7'"):
        model(role, "s7")


@pytest.mark.parametrize("role", ROLES[1:])
def test_a_blank_is_missing(role):
    with pytest.raises(meerr.MeerrError, match="is missing in row 119"):
        model(role, " ")


@pytest.mark.parametrize("spelling", ["{:04d}", "{:.1f}"])
def test_a_number_spelt_in_two_ways_is_questioned(spelling):
    ids = [(spelling if k % 2 else "{}").format(k // 4) for k in range(400)]
    with warned("differ only in case, zeros"):
        fit("y ~ X" + ERROR, line().assign(id=ids), "moments", cluster="id")
