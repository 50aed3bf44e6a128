"""Shares of some trials."""

import numpy as np
import pandas as pd
import pytest

import meerr


def test_shares_in_single_precision():
    rng = np.random.default_rng(0)
    w, n = rng.normal(size=60), rng.choice([7, 30, 90_001], 60)
    yes = rng.binomial(n, 1 / (1 + np.exp(-w)))
    data = pd.DataFrame({"w": w, "n": n, "yes": yes, "p": np.float32(yes / n)})
    rest, family = " ~ X | w ~ X + N(0, 0.1)", "binomial"
    shares = meerr.eiv("p" + rest, data, family=family, trials="n").fit("naive")
    counts = meerr.eiv("cbind(yes, n - yes)" + rest, data, family=family).fit("naive")
    assert np.allclose(shares.params, counts.params, 1e-10)
    with pytest.raises(meerr.MeerrError, match="whole"):
        meerr.eiv("p" + rest, data.assign(p=0.31), family=family, trials="n")
