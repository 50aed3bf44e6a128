"""Dropping incomplete rows never removes a whole class of them in silence."""

import warnings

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

PART = " | w ~ X + N(0, 0.2)"


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x, z, e, u = rng.normal(size=(4, 300))
    y, limit, row = x + e, rng.uniform(-1, 0, 300), np.arange(300)
    columns = {"w": x + 0.2 * u, "z": z, "y": y, "ul": y < limit, "t": np.exp(e)}
    columns |= {"v": np.maximum(y, limit), "event": (row % 3 == 0) * 1}
    columns |= {
        "g": np.array(list("abcd"))[row % 4],
        "x": np.where(row < 40, x, np.nan),
    }
    columns["cell"] = [f"<{b}" if a < b else str(a) for a, b in zip(y, limit)]
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    ("left", "lost", "named"),
    [
        ("censored(v, left=ul) ~ X", "ul", "upper limits"),
        ("censored(cell) ~ X", "ul", "upper limits"),
        ("y ~ X + g", "g == 'c'", "rows where 'g' is 'c'"),
    ],
)
def test_a_lost_class_is_named(data, left, lost, named):
    data["z"] = data.z.mask(data.eval(lost))
    count = data.z.isna().sum()
    with pytest.warns(meerr.MeerrWarning, match=f"All {count} {named}.*lack 'z'"):
        meerr.eiv(f"{left} + z{PART}", data)


def test_nearly_all_events_or_validated_rows(data):
    some = data.assign(z=data.z.mask((data.event == 1) & (data.index > 12)))
    with pytest.warns(
        meerr.MeerrWarning, match="95 of the 100 rows where 'event' is 1"
    ):
        meerr.eiv("Surv(t, event) ~ X + z" + PART, some, family="cox")
    some = data.assign(z=data.z.mask(data.index < 37))
    with pytest.warns(meerr.MeerrWarning, match="37 of the 40 validated rows"):
        meerr.eiv("y ~ X + z" + PART, some, validation="x")


def test_random_losses_are_quiet(data):
    rng = np.random.default_rng(1)
    data["g"] = rng.choice(list("abcdef"), 300, p=[0.5, 0.3, 0.16, 0.02, 0.01, 0.01])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for share in np.linspace(0.02, 0.8, 30):
            some = data.assign(z=data.z.mask(rng.random(300) < share))
            meerr.eiv("y ~ X + z + g" + PART, some)


def test_limits_of_a_reading(data):
    data["z"] = data.z.mask(data.ul)
    with pytest.warns(meerr.MeerrWarning, match=f"All {data.ul.sum()} upper limits"):
        meerr.eiv("w ~ X + z | exp(censored(v, left=ul)) ~ X + N(0, 0.01)", data)


def test_the_loss_of_half_the_upper_limits_is_named():
    data = line(1000)
    low = data["y"] < 0
    bars = np.where(low & (data["a"] > 0), np.nan, 0.2)
    data = data.assign(y=data["y"].clip(0), low=low, bar=bars)
    with warned("of the .* upper limits .* are dropped"):
        fit(f"Y ~ X{ERROR} | censored(y, left=low) ~ Y + N(0, bar)", data, "naive")
