"""Checks of the arguments that several calls share."""

from numbers import Integral, Real

import numpy as np
from scipy import special

from meerr._arrays import Array
from meerr.errors import InputError, InputTypeError, warn

Seed = int | np.random.Generator | np.random.RandomState | None


def check_alpha(alpha: object) -> float:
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


def t_quantile(share: float, df: float | Array) -> Array:
    """Return a quantile of t, or with infinite ``df`` of the normal."""
    finite = special.stdtrit(np.where(df < np.inf, df, 1), share)
    return np.asarray(np.where(df < np.inf, finite, special.ndtri(share)))


def critical_value(alpha: float, df: float) -> float:
    """Return how many standard errors confidence limits lie from the estimate."""
    warn_of_level(check_alpha(alpha))
    return -float(t_quantile(alpha / 2, df))


def two_sided(statistic: float | Array, df: float | Array) -> Array:
    """Return the p-value of a t statistic, or with infinite ``df`` of a normal one."""
    below = -np.abs(statistic)
    finite = special.stdtr(np.where(df < np.inf, df, 1), below)
    return np.asarray(2 * np.where(df < np.inf, finite, special.ndtr(below)))


def check_count(name: str, value: object, least: int, most: float = np.inf) -> int:
    """Return a whole number from ``least`` to ``most``."""
    if (
        not isinstance(value, Integral)
        or isinstance(value, bool)
        or not least <= int(value) <= most
    ):
        end = "up" if most == np.inf else f"to {most:,}"
        raise InputError(
            f"{name} must be a whole number from {least} {end}, not {value!r}."
        )
    return int(value)


def as_seed(random_state: Seed) -> int:
    """Return a whole-number seed, drawing one from a generator or from None."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**32))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return check_count("random_state", random_state, 0)


def check_numbers(name: str, given: object) -> Array:
    """Return a number or a list of them as an array, refusing anything else."""
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputTypeError(f"{name}= takes a list of numbers, not {given!r}.")
    return values
