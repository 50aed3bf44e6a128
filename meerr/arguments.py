"""Checks of the arguments that several calls share."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import special

from meerr.errors import InputError, InputTypeError, warn


def check_alpha(alpha: Any) -> float:
    """Return ``alpha`` as a float strictly between 0 and 1."""
    if not isinstance(alpha, Real) or isinstance(alpha, bool):
        raise InputTypeError(f"alpha must be a number such as 0.05, not {alpha!r}.")
    if not 0 < float(alpha) < 1:
        raise InputError(
            f"alpha must be strictly between 0 and 1, not {alpha}. For 95% use "
            "alpha=0.05."
        )
    return float(alpha)


def warn_of_level(alpha: float) -> None:
    """Warn of an ``alpha`` that looks like the level."""
    if alpha > 0.5:
        warn(
            f"alpha={alpha:g} asks for {100 * (1 - alpha):.3g}% coverage: alpha is not "
            f"the level. For {100 * alpha:.3g}% use alpha={1 - alpha:.3g}."
        )


def critical_value(alpha: Any) -> float:
    """Return how many standard errors confidence limits lie from the estimate."""
    warn_of_level(check_alpha(alpha))
    return float(-special.ndtri(alpha / 2))


def check_error_sd(error_sd: Any) -> float | None:
    """Return ``error_sd`` as a float of 0 or more, or None."""
    if error_sd is None:
        return None
    if not isinstance(error_sd, Real) or isinstance(error_sd, bool):
        raise InputTypeError(
            "error_sd must be one number. For an sd that differs by row, name its "
            "column in the formula, as in N(0, s)."
        )
    if not 0 <= float(error_sd) < np.inf:
        raise InputError(f"error_sd is an sd, so it must be 0 or more, not {error_sd}.")
    return float(error_sd)


def check_count(name: str, value: Any, least: int) -> int:
    """Return a whole number of at least ``least``."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(
            f"{name} must be a whole number from {least} up, not {value!r}."
        )
    return int(value)


def as_seed(random_state: Any) -> int:
    """Return a whole-number seed, drawing one from a generator or from None."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**32))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return check_count("random_state", random_state, 0)
