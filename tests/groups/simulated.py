"""Simulated rows in groups, which several tests share."""

import pickle

import numpy as np
import pandas as pd

import meerr
from tests.helpers import assert_close, rng

STATED = " | w1 ~ X + N(0, 0.5)"
TWICE = " | w1 + w2 ~ X + N(0, s)"


def grouped(groups=400, sizes=(2, 3, 5), seed=0, shared=False):
    """Rows with y = x + 0.5 z + effect + N(0, 0.6), and a skewed x.

    The effects have the sd 0.8. With ``shared``, a group has one x and two readings.
    """
    draw = rng(seed)
    g = np.repeat(np.arange(groups), draw.choice(sizes, groups))
    each = g if shared else np.arange(len(g))
    rows = pd.DataFrame({"g": g, "x": (draw.gamma(4, size=len(g))[each] - 4) / 2})
    rows["t"], rows["z"] = rows.groupby("g").cumcount(), draw.normal(size=len(g))
    rows["effect"] = 0.8 * draw.normal(size=groups)[g]
    rows["y"] = draw.normal(rows.eval("x + 0.5 * z + effect"), 0.6)
    for name in "w1", "w2":
        rows[name] = rows["x"] + 0.5 * draw.normal(size=len(g))[each]
    return rows


def assert_copies_agree(results, rows, path):
    results.save(path)
    for copy in meerr.load(path), pickle.loads(pickle.dumps(results)):
        assert str(copy.summary()) == str(results.summary())
        assert_close(copy.predict_interval(rows), results.predict_interval(rows))
