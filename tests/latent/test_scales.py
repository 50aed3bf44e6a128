"""A latent variable's scale, its levels, and the range that it is given."""

import numpy as np
import pandas as pd
import pytest

from meerr.latent.category import Discrete
from meerr.latent.continuous import Continuous
from tests.helpers import assert_close, refused


@pytest.mark.parametrize(
    ("function", "measured"),
    [
        (None, 16),
        ("log", np.log(16)),
        ("log2", 4),
        ("log10", np.log10(16)),
        ("sqrt", 4),
        ("boxcox", 6),
    ],
)
def test_scale_and_its_inverse(function, measured):
    scale = Continuous("X", function, 0.5)
    assert_close(scale.to_measured(np.array([16.0])), measured)
    assert_close(scale.to_latent(np.array([measured], float)), 16)


def test_root_is_undone_with_its_sign():
    assert Continuous("X", "sqrt").to_latent(np.array([-3.0])) == -9


def support(w, sd, defined=lambda lower, upper: True):
    return Continuous("X").splines(w, sd * np.ones(len(w)), defined, 2.0).support


def test_range_is_two_error_sds_beyond_the_readings():
    w = np.linspace(-1, 3, 50)
    margin = 2 * 0.3 + 0.02 * w.std()
    assert_close(support(w, 0.3), [-1 - margin, 3 + margin])


def test_few_rows_each_have_room_for_their_own_error_unless_it_is_vast():
    w, sd = np.linspace(-1, 3, 49), np.full(49, 0.1)
    sd[[0, 20, -1]] = 0.5, 9, 0.8
    assert_close(support(w, sd), [-1 - 2 * 0.5, 3 + 2 * 0.8])


def test_range_stops_just_inside_where_the_mean_is_defined():
    w = np.linspace(-1, 3, 50)
    margin = 2 * 0.3 + 0.02 * w.std()
    found = support(w, 0.3, lambda lower, upper: lower > -0.5 and upper < 2.5)
    assert_close(found, [-0.5 + margin / 20, 2.5 - margin / 20], 1e-6)
    assert_close(support(w, 0.3, lambda lower, _: lower > -0.5)[1], 3 + margin)
    with refused("undefined at typical values", "0.6 to 1.4"):
        support(w, 0.3, lambda lower, _: lower > 0.7)


def test_levels_keep_their_own_order_only_if_it_has_them_all():
    ordered = pd.Categorical(["lo", "hi"], ["lo", "unused", "hi"])
    assert Discrete.of("G", [ordered, ["hi", None]], "g").levels == ("lo", "hi")
    assert Discrete.of("G", [ordered, ["hi", "mid"]], "g").levels == ("hi", "lo", "mid")


def test_category_has_from_two_to_twenty_levels():
    for count in 2, 20:
        assert len(Discrete.of("G", [range(count)], "g").levels) == count
    for count in 1, 21:
        with refused("2 to 20"):
            Discrete.of("G", [range(count)], "g")


def test_levels_to_positions_and_back():
    category = Discrete("G", ("b", "a", "c"))
    assert_close(category.to_measured(["c", None, "b"]), [2, np.nan, 0])
    assert list(category.to_latent(np.array([-2, 0.6, 1.9, 7]))) == [*"bacc"]
