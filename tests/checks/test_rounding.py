"""Raw powers of a variable that is far from 0 give the fit of the centred one."""

import numpy as np
import pandas as pd
import pytest

from meerr.core.whitening import whitened
from tests.helpers import fit, rng, warned

CUBIC = "y ~ X + year + I(year^2) + I(year^3) | W ~ X + N(0, 0.5)"
TOP = ["X", "I(year ** 3)"]


def years(reach):
    draw = rng()
    year = draw.integers(-reach, reach + 1, 400) * 1.0
    x = draw.normal((year / reach) ** 3)
    y = x + (year / reach) ** 3 + draw.exponential(size=400)
    return pd.DataFrame({"year": year, "W": draw.normal(x, 0.5), "y": y})


@pytest.mark.parametrize("method", ["moments", "regression_calibration"])
def test_a_cubic_in_the_calendar_year_is_right_and_is_warned_of(method):
    centred = fit(CUBIC, years(6), method)
    with warned("'I\\(year \\*\\* 3\\)' is so nearly collinear"):
        raw = fit(CUBIC, years(6).eval("year = year + 2014"), method)
    np.testing.assert_allclose(raw.params[TOP], centred.params[TOP], rtol=1e-3)
    np.testing.assert_allclose(raw.bse[TOP], centred.bse[TOP], rtol=1e-2)


def test_curves_keep_their_errors_until_the_warning():
    centred, raw = (
        fit(CUBIC, years(50).eval(f"year = year + {origin}"), "moments")
        .predict_curve({"X": [0], "year": [origin + 20]})
        .to_numpy()
        for origin in (0, 2000)
    )
    np.testing.assert_allclose(raw, centred, rtol=1e-3)


def test_whitening_keeps_a_far_power_and_drops_a_redundant_column():
    year = years(6)["year"].to_numpy() + 2014
    white = whitened(np.column_stack([year, year**2, year**3, 3 * year - 1, 0 * year]))
    np.testing.assert_allclose(np.cov(white.T, ddof=0), np.eye(3), atol=1e-6)


def test_a_far_first_indicator_is_warned_of():
    x = rng().normal(size=300)
    items = {name: rng(k).normal(x, 0.6) for k, name in enumerate("yabc", 1)}
    with warned("first indicator of X lies so far"):
        fit(
            "y ~ poly(X, 2) | a + b + c ~ indicators(X)",
            pd.DataFrame(items).eval("a = a + 1e6"),
        )
