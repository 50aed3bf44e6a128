"""Assertions on the numbers and pictures that a page shows."""

import re
from decimal import Decimal

import numpy as np
from matplotlib import image

NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
# Addresses, dates, times of day and timings.
FLEETING = r"0x[0-9a-f]+|\d{4}-\d\d-\d\d|\d+:\d\d(?::\d\d)?|[\d.]+ (?:ms|s|seconds)\b"
# What another processor or BLAS may move, beyond the last digit shown.
RELATIVE = 1e-3
# The share of a picture in colour, below which it holds no more than a legend.
LEAST_INK = 0.002


def last_digit(number):
    return 10.0 ** Decimal(number).as_tuple().exponent


def agree(fresh, shown):
    size = abs(float(shown))
    # A whole number is a count, and is not rounded.
    rounding = 0 if shown.lstrip("-").isdigit() else 1.001 * last_digit(shown)
    # A p-value far in the tail is as precise as its log.
    scale = -np.log(size) if 0 < size < 1e-6 else 1
    return abs(float(fresh) - float(shown)) <= rounding + RELATIVE * scale * size


def assert_same_text(fresh, shown, where):
    """The words must be the same, and the numbers the same to the digits shown."""
    fresh, shown = (re.sub(FLEETING, "", text) for text in (fresh, shown))
    both = f"{where} shows\n{shown}\nbut gives\n{fresh}"
    words = [re.sub(NUMBER, " # ", text).split() for text in (fresh, shown)]
    assert words[0] == words[1], both
    pairs = zip(re.findall(NUMBER, fresh), re.findall(NUMBER, shown))
    moved = [f"{old} is now {new}" for new, old in pairs if not agree(new, old)]
    assert not moved, f"{', '.join(moved)}. {both}"


def assert_quoted(prose, words, outputs, label):
    """The number after some words must be the one after a label, rounded.

    Both are patterns, and a label that matches several times must back the number each
    time. After "about", the last digit may be off by one.
    """
    quote = re.search(rf"{words}\s+({NUMBER})(%?)", prose)
    found = re.findall(rf"{label}\s*({NUMBER})(%?)", outputs)
    assert quote, f"No number follows {words!r} in the prose."
    assert found, f"No number follows {label!r} in the outputs."
    slack = last_digit(quote[1]) * (1.001 if words.endswith("about") else 0.501)
    for number, percent in found:
        value = float(number) * (100 if quote[2] and not percent else 1)
        assert abs(value - float(quote[1])) <= slack, f"{quote[0]!r} is now {value:g}."


def ink(file):
    """The share of each quarter of a picture that is in colour.

    Axes, ticks and labels are black or grey, so this counts only what was plotted.
    """
    coloured = np.ptp(image.imread(file)[..., :3], axis=2) > 0.05
    halves = np.array_split(coloured, 2)
    return np.array([q.mean() for half in halves for q in np.array_split(half, 2, 1)])


def assert_same_plot(fresh, shown, where):
    """A plot must be drawn, and in the parts where the stored one is."""
    fresh, shown = ink(fresh), ink(shown)
    assert min(fresh.mean(), shown.mean()) > LEAST_INK, f"{where} has a blank plot."
    # Other fonts, or another matplotlib, shift the axes a little.
    assert np.allclose(fresh, shown, rtol=0.25, atol=LEAST_INK), (
        f"{where} has another plot: its quarters' ink was {shown}, and is {fresh}."
    )
