"""The density of a latent variable, against a known one."""

import pickle

import numpy as np
import pandas as pd
from scipy import stats

import meerr
from tests.helpers import (
    assert_close,
    assert_covers,
    rng,
)

REPLICATES = "W + W2 ~ X + N(0, s)"
LEVELS = [0.05, 0.5, 0.95]


def test_skewed_quantiles_are_recovered_on_the_first_readings_level():
    w, w2 = rng(1).normal(rng().gamma(4, size=4000), 1.5, (2, 4000))
    found = meerr.deconvolve(REPLICATES, pd.DataFrame({"W": w, "W2": w2 - 1}))
    assert_covers(found.quantile(LEVELS), stats.gamma(4).ppf(LEVELS))
    assert_covers(found.cdf([2, 6]), stats.gamma(4).cdf([2, 6]))
    assert_covers(found.sd(), 2)
    assert_close(found.mean()["se"], stats.sem(w), 0.003)
    assert_close(found.pdf(np.linspace(-5, 25, 3001)).sum() * 0.01, 1, 0.005)
    assert_close(pickle.loads(pickle.dumps(found)).mean(), found.mean())
