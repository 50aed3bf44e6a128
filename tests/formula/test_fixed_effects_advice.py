"""Fixed effects after a bar are sent to the outcome part, each as its own factor."""

import re

import pytest

import meerr


@pytest.mark.parametrize(
    ("typed", "advice"),
    [("firm + year", "C(firm) + C(year)"), ("firm^year", "C(firm):C(year)")],
)
def test_each_effect_is_a_factor(typed, advice):
    data = dict.fromkeys(["y", "w", "firm", "year"], (1.0, 2.0))
    with pytest.raises(meerr.MeerrError, match=re.escape(f"y ~ X + {advice},")):
        meerr.eiv(f"y ~ X | {typed} | w ~ X + N(0, 0.1)", data)
