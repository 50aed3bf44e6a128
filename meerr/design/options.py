"""The model's options, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from meerr.distributions.families import FAMILIES, StudentT
from meerr.distributions.family import Family
from meerr.distributions.links import LINKS, Link
from meerr.errors import InputError, InputTypeError, listing, require_choice


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `meerr.eiv`, in one form each."""

    known: dict[str, float]
    family: Any
    mean_function: Callable[..., Any] | None
    parameters: dict[str, float] | None
    working_model: list[Any]
    validation: str | None
    missing: str

    @classmethod
    def check(cls, **given: Any) -> "Options":
        """Validate the arguments as the user gave them."""
        require_choice("missing", given["missing"], ["drop", "raise"])
        if not isinstance(given["validation"], str | None):
            raise InputTypeError(
                "validation= takes the name of a column of true values."
            )
        given["known"] = _numbers("known", given["known"]) or {}
        given["parameters"] = _numbers("parameters", given["parameters"]) or None
        if given["known"].get("sigma", 1) <= 0:
            raise InputError(
                f"sigma is the outcome's error sd and must be above 0, not "
                f"{given['known']['sigma']:g}."
            )
        models = given["working_model"]
        models = list(models) if isinstance(models, list | tuple) else [models]
        for model in models or [None]:
            if isinstance(model, str):
                require_choice("working_model", model, ["auto", "normal", "uniform"])
            elif (
                not hasattr(model, "pdf") or getattr(model, "numargs", None) is not None
            ):
                raise InputTypeError(
                    "working_model must be 'auto', 'normal', 'uniform', a frozen "
                    "continuous scipy distribution such as stats.norm(0, 1), or a list "
                    f"of them, not {model!r}."
                )
        given["working_model"] = models
        return cls(**given)

    def as_arguments(self) -> dict[str, Any]:
        """Return the options as keyword arguments."""
        return dict(vars(self))

    def outcome_law(self) -> tuple[Family, Link]:
        """Return the family and the map from predictor to mean."""
        family, link = self.family, None
        if isinstance(family, type) and hasattr(family, "variance"):
            family = family()
        if type(family).__module__.startswith("statsmodels"):
            link = Link.from_statsmodels(family.link)
            family = type(family).__name__.lower()
        if not isinstance(family, Family):
            require_choice("family", family, FAMILIES)
            fixed = family == "t" and "df" in self.known
            family = StudentT(self.known["df"]) if fixed else FAMILIES[family]()
        if "sigma" in self.known and not family.has_scale:
            raise InputError(
                f"The {family.name} family has no sigma. Remove it from known=."
            )
        if self.mean_function is None:
            return family, link or LINKS[family.link]
        _check_function(self.mean_function)
        if link is not None and link.name != family.link:
            raise InputError(
                "mean_function replaces the link. Give only one of the two."
            )
        return family, Link.from_function(self.mean_function)


def _numbers(option: str, given: Any) -> dict[str, float] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) and not hasattr(given, "items"):
        raise InputTypeError(
            f"{option}= takes a dict of names and numbers, not {given!r}."
        )
    bad = [
        name
        for name, value in given.items()
        if not (
            isinstance(name, str)
            and isinstance(value, Real)
            and np.isfinite(float(value))
        )
    ]
    if bad:
        raise InputError(
            f"{option}= needs one finite number for {listing(bad)}. Values that differ "
            "by row belong in a column."
        )
    return {name: float(value) for name, value in given.items()}


def _check_function(function: Any) -> None:
    probe = np.array([[0.3, 0.5, 0.7], [0.9, 1.1, 1.3]])
    try:
        out = function(probe.copy())
        fine = np.shape(out) == probe.shape and np.allclose(
            out[:1, :2], function(probe[:1, :2].copy()), equal_nan=True
        )
    except Exception:
        fine = False
    if not fine:
        raise InputTypeError(
            "mean_function must be a function that acts on each element of a numpy "
            f"array, such as np.sin; {function!r} does not."
        )
