"""The errors and the warning that meerr raises."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class MeerrError(Exception):
    """Root of every meerr error; each is also a ``ValueError`` or ``TypeError``."""


class MeerrWarning(UserWarning):
    """Category of every meerr warning."""


class InputError(MeerrError, ValueError):
    """Data or an option that cannot be used."""


class InputTypeError(MeerrError, TypeError):
    """An argument of the wrong kind."""


class FitError(MeerrError, ValueError):
    """A model that cannot be fitted to these data."""


class FormulaError(InputError):
    """A fault in the formula; with ``text``, the message points at the token."""

    def __init__(
        self, message: str, text: str = "", span: tuple[int, int] = (0, 0)
    ) -> None:
        if text:
            start = max(0, span[0] - 40)
            shown = "".join(" " if c.isspace() else c for c in text[start : start + 80])
            width = max(1, min(span[1], start + 80) - span[0])
            message += f"\n\n    {shown}\n    {' ' * (span[0] - start)}{'^' * width}"
        super().__init__(message)


_collected: ContextVar[list[str] | None] = ContextVar("meerr_warnings", default=None)


@contextmanager
def collecting_warnings(messages: list[str]) -> Iterator[None]:
    """Divert meerr's warnings to a list. Unlike a filter, this is safe in threads."""
    token = _collected.set(messages)
    try:
        yield
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Give a `MeerrWarning`, attributed to the first caller outside the package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "meerr":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MeerrWarning, stacklevel=level)


def listing(items: Iterable[object], limit: int = 6) -> str:
    """Join the first few items for a message."""
    values = [item.item() if hasattr(item, "item") else item for item in items]
    shown = ", ".join(repr(value) for value in values[:limit])
    return shown + (f" and {len(values) - limit} more" if len(values) > limit else "")


def suggest(name: object, candidates: Iterable[object], alike: float = 0.6) -> str:
    """Return a sentence naming the nearest candidate, or nothing if none is near."""
    folded = {str(item).strip().casefold(): item for item in candidates}
    near = difflib.get_close_matches(str(name).strip().casefold(), folded, 1, alike)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def require_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of an option's choices."""
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        raise InputError(
            f"{option}={value!r} is not one of {listing(allowed, 12)}."
            + suggest(value, allowed)
        )
