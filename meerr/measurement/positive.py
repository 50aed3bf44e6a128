"""Which of two levels is the positive one, where their names say so."""

import re
from collections.abc import Sequence
from typing import Any

from meerr.data.table import as_text
from meerr.errors import warn

_POSITIVE = {
    *("1", "true", "t", "yes", "y", "positive", "pos", "+", "case", "cases"),
    *("detected", "present", "abnormal", "reactive", "diseased", "exposed"),
}
_NEGATIVE = {
    *("0", "false", "f", "no", "n", "negative", "neg", "-", "control", "controls"),
    *("undetected", "nd", "absent", "normal", "healthy"),
}
_DENIAL = re.compile(r"(?:not|non|no|un)[\s_-]*(.+)")


def positive_position(levels: Sequence[Any]) -> int | None:
    """Return the position of the positive one of two levels, or None if in doubt."""
    words = [as_text(level).casefold() for level in levels]
    for k, (own, other) in enumerate([words, words[::-1]]):
        if own in _POSITIVE and other in _NEGATIVE:
            return k
        if (denied := _DENIAL.fullmatch(other)) and denied[1] == own:
            # "Not normal" is the finding, as "abnormal" is.
            return 1 - k if own in _NEGATIVE else k
    return None


def question_outcome(levels: Sequence[Any], label: str) -> None:
    """Warn if the level that counts as 1 is, by its name, the negative one."""
    if len(levels) == 2 and positive_position(levels) == 0:
        warn(
            f"{levels[1]!r} is counted as 1 in {label}, since it is the later level, "
            f"so the coefficients are for not being {levels[0]!r}. To reverse that, "
            f"make the column True where it is {levels[0]!r}."
        )
