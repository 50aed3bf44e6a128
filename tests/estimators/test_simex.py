"""SIMEX's path, seed and standard errors."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

import meerr
from tests.helpers import (
    ERROR,
    EXACT,
    assert_close,
    line,
    rng,
)


def test_simex_without_error_has_the_naive_sandwich():
    data = line().assign(y=lambda d: rng().binomial(1, special.expit(3 * d["x"])))
    model = meerr.eiv(
        "y ~ X" + EXACT, data, family=sm.families.Binomial(sm.families.links.CLogLog())
    )
    assert_close(model.fit("simex", draws=2).bse, model.fit("naive").bse, 1e-4)


def test_simex_follows_the_known_path_of_a_line():
    data = line(2000)
    spread, product = data["W"].var(), data["W"].cov(data["y"])
    multiples = np.linspace(0, 2, 5)
    path = product / (spread + 0.16 * multiples)
    expected = {
        "linear": np.polyval(np.polyfit(multiples, path, 1), -1),
        "quadratic": np.polyval(np.polyfit(multiples, path, 2), -1),
        "rational": product / (spread - 0.16),
    }
    model = meerr.eiv("y ~ X" + ERROR, data)
    for extrapolant, slope in expected.items():
        results = model.fit("simex", extrapolant=extrapolant)
        assert results.params["X"] == pytest.approx(slope, abs=0.1 * results.bse["X"])


def test_simex_is_seeded():
    model = meerr.eiv("y ~ X" + ERROR, line())
    a, b, c = (model.fit("simex", draws=10, random_state=k).params for k in (1, 1, 2))
    assert a.equals(b) and not a.equals(c)
