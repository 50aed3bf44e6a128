"""Under a wrong working model, only a right projection finds the truth.

The rows are evenly spread, so they leave far less than a standard error of noise.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests.helpers import ERROR, quietly

UNIFORM = stats.qmc.Halton(3, scramble=False).random(2001)[1:].T
X, U, E = special.ndtri(UNIFORM)
LINE = {"Intercept": 0, "X": 1}
MEAN = np.exp(1 + X / 2)
MODELS = {
    "the error's sd": (
        "y ~ X + I(X^2) | W ~ X + N(0, s)",
        X + X**2 / 2 + 0.6 * E,
        {},
        LINE | {"I(X ** 2)": 0.5, "sigma": 0.6, "s": 0.4},
    ),
    "a shape": (
        "y ~ X" + ERROR,
        stats.nbinom.ppf(UNIFORM[2], 4, 4 / (4 + MEAN)),
        {"family": "negativebinomial"},
        {"Intercept": 1, "X": 0.5, "alpha": 0.25},
    ),
    "a varying sigma": (
        "y ~ X" + ERROR,
        X + np.exp(X / 4 - 0.5) * E,
        {"sigma_formula": "X"},
        LINE | {"sigma:Intercept": -0.5, "sigma:X": 0.25},
    ),
    "heavy tails": (
        "y ~ X" + ERROR,
        X + 0.6 * stats.t.ppf(UNIFORM[2], 4) / np.sqrt(2),
        {"family": "t"},
        LINE | {"sigma": 0.6},
    ),
    "a skewed outcome": (
        "y ~ X" + ERROR,
        stats.gamma.ppf(UNIFORM[2], 4, scale=MEAN / 4),
        {"family": "gamma"},
        {"Intercept": 1, "X": 0.5, "sigma": 0.5},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_estimates_are_within_half_a_standard_error(name):
    formula, y, options, truth = MODELS[name]
    data = pd.DataFrame({"y": y, "W": X + 0.4 * U})
    own = quietly(formula, data, "semiparametric", working_model="uniform", **options)
    gaps = (own.params - pd.Series(truth)) / own.bse
    assert (gaps.abs() < 0.5).all(), gaps
