"""The functions that every formula may call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform
from scipy import special

from meerr.formula.terms import MOST_COLUMNS


@dataclass(frozen=True)
class Category:
    """Values marked as categorical by ``C()``."""

    values: Any
    contrasts: Any = None
    levels: Any = None


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _narrow(*sizes: Any) -> None:
    if any(size is not None and size > MOST_COLUMNS for size in sizes):
        raise ValueError(f"it asks for over {MOST_COLUMNS} design columns, the limit")


@stateful_transform
def _poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    _narrow(degree)
    columns = TRANSFORMS["poly"](np.asarray(x, float), degree, raw, _state=_state)
    return {str(k + 1): column for k, column in enumerate(np.asarray(columns).T)}


def _spline(name: str, **defaults: Any) -> Callable[..., Any]:
    """Wrap a formulaic spline with defaults that suit an integration grid."""

    @stateful_transform
    def spline(
        x: Any, df: int | None = None, *args: Any, _state: Any = None, **options: Any
    ) -> Any:
        _narrow(df, options.get("degree"))
        x = np.asarray(x, float)
        return TRANSFORMS[name](x, df, *args, _state=_state, **defaults | options)

    return spline


def _statistic(function: Callable[[Any], Any]) -> Callable[..., Any]:
    """Make a summary of a column keep its training value."""

    @stateful_transform
    def statistic(x: Any, _state: Any = None) -> Any:
        if "value" not in _state:
            _state["value"] = function(np.asarray(x, float))
        return _state["value"]

    return statistic


_FROM_FORMULAIC = "center scale standardize contr Treatment Sum Poly Helmert Diff"
_FROM_NUMPY = "exp exp2 expm1 log2 log10 log1p sqrt abs sin cos tan tanh floor pi"

BUILT_IN: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC.split()},
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    "np": np,
    "I": lambda x: x,
    "offset": lambda x: x,
    "C": Category,
    "factor": Category,
    "c": lambda *values: list(values),
    "log": _log,
    "exp10": special.exp10,
    "logit": special.logit,
    "expit": special.expit,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "poly": _poly,
    "bs": _spline("bs", extrapolation="extend"),
    **{name: _spline("cr", constraints="center") for name in ("cr", "cs", "ns")},
    "cc": _spline("cc", constraints="center"),
    "mean": _statistic(np.mean),
    "median": _statistic(np.median),
    "sd": _statistic(lambda x: np.std(x, ddof=1)),
    "var": _statistic(lambda x: np.var(x, ddof=1)),
}
