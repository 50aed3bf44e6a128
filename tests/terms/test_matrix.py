"""A design that is far too wide is refused before it is built."""

import numpy as np
import pandas as pd
import pytest

import meerr


def test_many_crossed_categories():
    rng = np.random.default_rng(0)
    labels, numbers = [f"f{k}" for k in range(40)], [f"z{k}" for k in range(10)]
    data = pd.DataFrame(rng.choice(["a", "b"], (200, 40)), columns=labels)
    data[[*numbers, "y", "w"]] = rng.normal(size=(200, 12))
    sums = (f"({' + '.join(names)})" for names in (labels[:33], numbers))
    terms = ":".join([*sums, *labels[33:]])
    with pytest.raises(meerr.MeerrError, match="over 500 columns"):
        meerr.eiv(f"y ~ X + {terms} | w ~ X + N(0, 0.1)", data)
