"""Errors that a group's rows share, and matched sets that leave little signal."""

import numpy as np
import pandas as pd
import pytest

import meerr
from meerr.errors import collecting_warnings
from tests.groups.simulated import STATED, TWICE, grouped
from tests.helpers import fit, refused, rng, warned


@pytest.mark.parametrize("mean", ["y ~ X:t + t | g", "y ~ X + (1 | g)"])
def test_a_forgotten_subject_is_named(mean):
    with warned("Name the rows that share it in subject="):
        fit(mean + " | w1 ~ X + N(0, 0.1)", grouped(shared=True))


def test_readings_that_tie_by_rounding_are_left_alone():
    rows = grouped(1000)
    rows["w1"] = (rows["w1"] + 2 * rows["effect"]).mul(2).round() / 2
    assert fit("y ~ X + z | g" + STATED, rows).converged


def test_a_lag_of_the_reading_is_named():
    rows = grouped(sizes=[4])
    rows["before"] = rows.groupby("g")["w1"].shift()
    with warned("as a lag does"):
        fit("y ~ X + L | g | before ~ L + N(0, 0.5)" + STATED, rows)


def test_copies_that_count_as_readings_are_named():
    rows = grouped(shared=True)
    rows.loc[0, "w1"] += 1e-9
    with collecting_warnings(said := []):
        fit("y ~ X + t" + TWICE, rows, "moments", subject="g")
    assert "100% of the later values of w1 repeat" in said[0]


def sets(count, seed, sd):
    draw, member = rng(seed), np.repeat(np.arange(count), 3)
    x = 2 * draw.normal(size=count)[member] + draw.normal(size=3 * count)
    luck = (0.8 * x + draw.gumbel(size=3 * count)).reshape(count, 3)
    case = (luck == luck.max(axis=1, keepdims=True)).ravel() * 1
    w, z = draw.normal(x, sd), draw.normal(size=3 * count)
    return pd.DataFrame({"set": member, "case": case, "w": w, "z": z})


def matched(rows, sd, method=None, **options):
    formula = f"case ~ X + z + strata(set) | w ~ X + N(0, {sd})"
    return fit(formula, rows, method, family="binomial", **options)


def test_no_root_is_more_precise_than_the_readings():
    for seed in range(40):
        rows = sets(60, seed, 1.2)
        try:
            with collecting_warnings([]):
                own, naive = (matched(rows, 1.2, m) for m in ("moments", "naive"))
        except meerr.MeerrError:
            continue
        assert own.bse["X"] > 0.6 * naive.bse["X"], seed
        assert abs(own.params["X"]) < 4.7, seed


def test_little_signal_within_sets_is_warned_of_and_none_is_refused():
    rows = sets(500, 0, 0.6)
    with collecting_warnings(said := []):
        matched(rows, 1.05)
    assert "Within the sets, only 1" in " ".join(said)
    with refused("matching has left no signal"):
        matched(rows, 1.3)


def test_a_set_cannot_share_its_reading():
    rows = grouped(shared=True).eval("case = y > x + effect")
    with refused("needs their errors to be independent"):
        fit("case ~ X:t + strata(g)" + STATED, rows, family="binomial", subject="g")
