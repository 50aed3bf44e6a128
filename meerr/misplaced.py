"""An option given to the wrong call is sent to the one that takes it."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from meerr.errors import InputTypeError, listing, suggest

Class = TypeVar("Class", bound=type)
_OWNERS: dict[str, list[str]] = {}  # the calls that take each option


def directing_options(cls: Class) -> Class:
    """Make the public methods of a class explain a keyword that they do not take."""
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        if name.startswith("_"):
            continue
        if isinstance(member, classmethod):
            setattr(cls, name, classmethod(_directing(member.__func__, "meerr.eiv")))
        elif inspect.isfunction(member):
            setattr(cls, name, _directing(member, name))
    return cls


def _directing(function: Callable[..., Any], call: str) -> Callable[..., Any]:
    _, *parameters = inspect.signature(function).parameters.values()
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return function
    taken = [each.name for each in parameters]
    for option in taken:
        _OWNERS.setdefault(option, []).append(call)

    @functools.wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        for option in options.keys() - taken:
            remedy = suggest(option, taken) or f" It takes {listing(taken, 20)}."
            if owners := _OWNERS.get(option):
                owner = "meerr.eiv" if "meerr.eiv" in owners else owners[0]
                remedy = f" Give it to {owner}(..., {option}=...)."
            raise InputTypeError(f"{call}() does not take {option}=.{remedy}")
        return function(*arguments, **options)

    return checked
