"""The list of properties, which `properties` and `rules` fill."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import meerr
from benchmarks.truth.models import Recipe, TrueModel

Faults = Iterator[str]


@dataclass(frozen=True)
class Property:
    """A check, with the models to which it applies."""

    check: Callable[[TrueModel], Faults]
    applies: Callable[[Recipe], bool]


PROPERTIES: dict[str, Property] = {}


def holds_for(applies: Callable[[Recipe], bool]) -> Callable[[Any], Any]:
    """List a check as a property of some models."""

    def register(check: Callable[[TrueModel], Faults]) -> Any:
        PROPERTIES[check.__name__] = Property(check, applies)
        return check

    return register


def faults(name: str, model: TrueModel) -> list[str]:
    """Return a model's faults against a property. Refusing a true model is one."""
    try:
        return list(PROPERTIES[name].check(model))
    except meerr.MeerrError as error:
        return [f"refused: {str(error).splitlines()[0]}"]
    except Exception as error:  # so that a long run goes on
        return [f"crashed: {error!r}"]
