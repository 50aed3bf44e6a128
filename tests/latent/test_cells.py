"""Quantiles of a skewed X, where nearly exact readings give the answer."""

import numpy as np
import pandas as pd
import pytest

import meerr
from tests.helpers import fit, rng


@pytest.mark.parametrize("spread", [1.0, 1.5])
def test_nearly_exact_readings_give_the_quantiles_of_x(spread):
    x = np.exp(spread * rng().normal(size=3000))
    data = pd.DataFrame({"w": rng(1).normal(x, 0.01)})
    shares = [0.05, 0.25, 0.5]
    table = meerr.deconvolve("w ~ X + N(0, 0.01)", data).quantile(shares)
    assert np.allclose(table["estimate"], np.quantile(x, shares), atol=0.02)


def test_column_is_cut_at_the_quartiles_of_the_population():
    x, z = rng().normal(size=(2, 8000))
    y = rng(1).normal(0.5 * np.digitize(x, [-0.6745, 0, 0.6745]), 0.1)
    data = pd.DataFrame({"x": x, "v": rng(2).normal(z, 0.3), "y": y})
    data["weight"] = np.where(x > 0, 1, 4)
    data = data[rng(3).random(8000) < 1 / data["weight"]]
    formula = "y ~ qcut(x, 4) + Z | v ~ Z + N(0, 0.3)"
    steps = fit(formula, data, "moments", weights="weight").params.filter(like="qcut")
    assert np.allclose(steps, [0.5, 1.0, 1.5], atol=0.07)
