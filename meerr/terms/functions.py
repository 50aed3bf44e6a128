"""The functions that every formula may call, with the meanings that R gives them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from scipy import special

from meerr._arrays import Array
from meerr.distributions.boxcox import boxcox
from meerr.terms.categories import cut, qcut, rcs
from meerr.terms.splines import MOST_DEGREE, State, bs, ns, whole


@dataclass(frozen=True)
class Category:
    """Values marked as categorical by ``C()``."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    references: tuple[Any, ...] = ()  # that relevel() moves to the front, in turn


@dataclass(frozen=True)
class Dialect:
    """What a formula's words mean. A saved result keeps the dialect of its fit."""

    name: str
    functions: Mapping[str, Any]
    version: int  # the file format whose rules it follows; each format lists its own

    def __post_init__(self) -> None:
        _DIALECTS.setdefault(self.name, self)

    def __reduce__(self) -> tuple[object, ...]:
        return dialect_named, (self.name,)  # its functions cannot be pickled

    @property
    def as_in_r(self) -> bool:
        """Whether conditions count as 0 and 1, and sizes are held to their limits."""
        return self.version > 1


_DIALECTS: dict[str, Dialect] = {}


def dialect_named(name: str) -> Dialect:
    """Return the dialect that was first made with this name."""
    return _DIALECTS[name]


def _floats(x: Any) -> Array:
    if isinstance(x, Category):
        raise ValueError("a category is not a number")
    return np.asarray(x, float)


def _elementwise(function: Callable[[Array], Array]) -> Callable[[Any], Any]:
    """Give a numpy function one argument. Its second would be written to."""

    def apply(x: Any) -> Any:
        values = function(_floats(x))
        return pd.Series(values) if isinstance(x, pd.Series) else values

    apply.__qualname__ = function.__name__
    return apply


def _parallel(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def extreme(first: Any, *others: Any) -> Array:
        return reduce(function, map(_floats, others), _floats(first))

    return extreme


def log(x: Any, base: float | None = None) -> Any:
    """Return the natural logarithm, or that to a base."""
    natural = _elementwise(np.log)(x)
    return natural if base is None else natural / np.log(base)


def _round(x: Any, digits: float = 0) -> Array:
    return np.round(_floats(x), whole("digits", digits, -20, 20))


def _ifelse(test: Any, yes: Any, no: Any) -> Array:
    return np.asarray(np.where(test, yes, no))


def poly(x: Any, degree: float = 1, raw: bool = False, *, _state: State) -> Any:
    """Return orthogonal polynomials, or plain powers."""
    degree = whole("degree", degree, 1, MOST_DEGREE)
    return polynomials(x, degree, raw, _state=_state)


def polynomials(x: Any, degree: int = 1, raw: bool = False, *, _state: State) -> Any:
    """Return `poly` without its limit."""
    columns = TRANSFORMS["poly"](_floats(x), degree, raw, _state=_state)
    return {str(k): column for k, column in enumerate(np.asarray(columns).T, 1)}


def formulaic_spline(name: str, **defaults: Any) -> Callable[..., Any]:
    """Wrap a formulaic spline with defaults that suit an integration grid."""

    def spline(
        x: Any, df: float | None = None, *args: Any, _state: State, **options: Any
    ) -> Any:
        size = None if df is None else whole("df", df, 0)
        whole("degree", options.get("degree", 0), 0)
        options = defaults | options
        return TRANSFORMS[name](_floats(x), size, *args, _state=_state, **options)

    return spline


def _statistic(function: Callable[[Array], Any]) -> Callable[..., Any]:
    """Make a summary of a column keep its training value."""

    def statistic(x: Any, *, _state: State) -> Any:
        if "value" not in _state:
            _state["value"] = function(_floats(x))
        return _state["value"]

    return statistic


def _category(
    values: Any, contrasts: Any = None, levels: Any = None, **others: Any
) -> Category:
    if others:
        raise TypeError(
            f"{next(iter(others))}= is not supported. Give levels= or contrasts=, use "
            "relevel(), or recode the column first"
        )
    inner = values if isinstance(values, Category) else Category(values)
    if levels is not None:
        inner = replace(inner, levels=levels, references=())
    return inner if contrasts is None else replace(inner, contrasts=contrasts)


def _factor(values: Any, given: Any = None, **options: Any) -> Category:
    """Mark a category. A flat list after it gives the levels, as in R."""
    if given is not None:
        flat = isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 1
        meaning = "levels" if flat else "contrasts"
        return _category(values, **{meaning: given}, **options)
    return _category(values, **options)


def _relevel(values: Any, ref: Any) -> Category:
    if np.ndim(ref):
        raise ValueError("ref must be one level, such as 'a'")
    inner = _category(values)
    return replace(inner, references=(*inner.references, ref))


def _as_numeric(x: Any) -> Array:
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise ValueError("a category has no numbers. Compare it, as in I(g == 'a')")
    return _floats(x)


_FROM_FORMULAIC = "center scale standardize contr Treatment Sum Poly Helmert Diff"
_FROM_NUMPY = (
    "exp exp2 expm1 log2 log10 log1p sqrt abs sin cos tan tanh floor sign trunc"
)
# Their first argument may be a column of categories, with its own order of levels.
CATEGORY_FUNCTIONS = ("C", "factor", "as.factor", "relevel")

BUILT_IN: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC.split()},
    **{name: _elementwise(getattr(np, name)) for name in _FROM_NUMPY.split()},
    **{
        name: _elementwise(getattr(special, name))
        for name in ("exp10", "logit", "expit")
    },
    "np": np,
    "pi": np.pi,
    "I": lambda x: x,
    "offset": lambda x: x,
    "C": _category,
    "factor": _factor,
    "as.factor": lambda values: _category(values),
    "relevel": _relevel,
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "c": lambda *values: [
        item for value in values for item in np.ravel(value).tolist()
    ],
    "log": log,
    "ceiling": _elementwise(np.ceil),
    "round": _round,
    "boxcox": boxcox,
    "ifelse": _ifelse,
    "pmin": _parallel(np.minimum),
    "pmax": _parallel(np.maximum),
    "poly": poly,
    "bs": bs,
    "ns": ns,
    "rcs": rcs,
    "cut": cut,
    "qcut": qcut,
    **{name: formulaic_spline("cr", constraints="center") for name in ("cr", "cs")},
    "cc": formulaic_spline("cc", constraints="center"),
    "mean": _statistic(np.mean),
    "median": _statistic(np.median),
    "sd": _statistic(lambda x: np.std(x, ddof=1)),
    "var": _statistic(lambda x: np.var(x, ddof=1)),
}
CURRENT = Dialect("format 4", BUILT_IN, 4)
# Names that a caller's own function takes over, wherever it was imported from.
YIELDING = (
    "boxcox",
    "relevel",
    "ceiling",
    "sign",
    "trunc",
    "round",
    "cut",
    "qcut",
    "rcs",
)
