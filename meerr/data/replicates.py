"""A survey's replicate weights, with the factors that R's survey gives each kind."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.data.frames import Columns
from meerr.data.options import Options
from meerr.data.table import as_numbers
from meerr.errors import InputError, InputTypeError, listing, require_choice, warn

_SET_WHOLLY = "JK2", "ACS", "successive-difference"  # R ignores both scales for these
_SET_SCALE = "BRR", "Fay", *_SET_WHOLLY
KINDS = *_SET_SCALE, "JK1", "JKn", "bootstrap", "other"
_FEWEST = 4
_ROUNDING = 2e-3  # of published weights, relative to their size
_POSIX = {"[:digit:]": "0-9", "[:alpha:]": "A-Za-z", "[:alnum:]": "A-Za-z0-9"}


def replicate_scale(kind: str | None, count: int, rho: float | None) -> float:
    """Return what multiplies the replicates' sum of squares, unless it is stated."""
    require_choice("replicate_type", kind, KINDS)
    if (kind == "Fay") != (rho is not None) or not 0 <= (rho or 0) < 1:
        raise InputError("replicate_type='Fay' and a rho= from 0 to 1 go together.")
    if kind in ("BRR", "Fay"):
        return 1 / (count * (1 - (rho or 0)) ** 2)
    if kind in ("ACS", "successive-difference"):
        return 4 / count
    if kind == "JK1":
        return (count - 1) / count
    return 1 / (count - 1) if kind == "bootstrap" else 1.0


def with_scales(options: Options, frame: Columns) -> Options:
    """Return the options with only the scales that apply, and those of a JKn found."""
    kind, count = options.replicate_type, len(options.replicate_weights)
    scale, rscales = options.replicate_scale, options.replicate_rscales
    if not count:
        return options
    own = replicate_scale(kind, count, options.rho)
    if rscales is not None and len(rscales) not in (1, count):
        raise InputError(
            f"replicate_rscales= has {len(rscales)} numbers, for {count} replicate "
            "weights. Give one for each, or one for all."
        )
    if kind in _SET_SCALE and scale is not None:
        if not np.isclose(scale, own):
            _warn_unused("replicate_scale", kind)
        scale = None
    if kind in _SET_WHOLLY and rscales is not None:
        if not np.allclose(rscales, 1):
            _warn_unused("replicate_rscales", kind)
        rscales = None
    if kind == "JKn" and rscales is None:
        rscales = _jackknife_scales(options, frame)
    if kind == "other" and scale is None and rscales is None:
        raise InputError(
            "replicate_type='other' needs replicate_scale= or replicate_rscales=. The "
            "survey's documentation gives them."
        )
    return replace(options, replicate_scale=scale, replicate_rscales=rscales)


def _warn_unused(option: str, kind: str | None) -> None:
    warn(
        f"{option}= is not used, as in R, since replicate_type={kind!r} sets it. To "
        "use yours, pass replicate_type='other'."
    )


def _jackknife_scales(options: Options, frame: Columns) -> list[float]:
    """Return ``(m - 1) / m`` for each replicate, which drops one of ``m`` clusters.

    It shows in the weights of the other clusters, unless they were adjusted again.
    """
    weights: Array = np.ones(len(frame))
    if options.weights is not None:
        weights = as_numbers("weights", frame.get(options.weights))
    scales = []
    for name in options.replicate_weights:
        own = as_numbers("replicate_weights", frame.get(name))
        usable = (weights > 0) & np.isfinite(own)
        factors = own[usable] / weights[usable]
        top = factors.max(initial=0)
        plain = np.isclose(factors[:, None], [0, 1, top], _ROUNDING).any(axis=1)
        if not (plain.all() and 1 < top <= 2 + 2 * _ROUNDING and (factors == 0).any()):
            raise InputError(
                "replicate_type='JKn' needs replicate_rscales=, since these weights "
                "do not show the strata's sizes. Give (m - 1) / m for each replicate, "
                "where its stratum has m clusters."
            )
        scales.append(float(1 / top))
    return scales


def _series(name: str) -> str:
    return re.sub(r"\d+", "0", name)


def _matching(pattern: str, names: list[str], weights: object) -> list[str]:
    """Return the names that hold the pattern anywhere, as R's ``grep`` does."""
    for posix, letters in _POSIX.items():
        pattern = pattern.replace(posix, letters)
    try:
        found = [name for name in names if re.search(pattern, name)]
    except re.error:
        return []
    if isinstance(weights, str) and weights in found and len(found) > _FEWEST:
        found.remove(weights)
        warn(
            f"replicate_weights= also matches {weights!r}, which is weights=, so it is "
            "left out. Narrow the pattern, as in 'rep[0-9]+'."
        )
    exact = [name for name in found if re.fullmatch(pattern, name)]
    spelt_out = len(exact) >= _FEWEST
    series = Counter(map(_series, exact if spelt_out else found))
    odd = [name for name in found if series[_series(name)] < (1 if spelt_out else 2)]
    if odd and spelt_out:
        warn(
            f"replicate_weights= matches part of {listing(odd)}, left out as unlike "
            f"{exact[0]!r}. To be exact, list the names, or put the pattern between ^ "
            "and $."
        )
        return [name for name in found if name not in odd]
    if not spelt_out and 1 < len(series) < len(found):
        kinds = {_series(name): name for name in reversed(found)}
        warn(
            "replicate_weights= matches names of several forms, such as "
            f"{listing(reversed(kinds.values()))}, and all {len(found)} are used. If "
            "some are not replicate weights, narrow the pattern or list the names."
        )
    return found


def replicate_columns(
    frame: Columns, given: Any, weights: object = None
) -> Mapping[str, Any]:
    """Return the weights by name, given names, a pattern for them, or a table."""
    if isinstance(given, str):
        given = _matching(given, frame.names, weights)
    if isinstance(given, list | tuple | pd.Index) and all(
        isinstance(n, str) for n in given
    ):
        given = pd.DataFrame({name: frame.get(name) for name in given})
    if np.ndim(given) != 2 or np.shape(given)[1] < _FEWEST:
        raise InputTypeError(
            "replicate_weights= takes four or more columns: their names, a pattern "
            "such as 'rep[0-9]+', or a table of them."
        )
    named = isinstance(given, pd.DataFrame)
    columns = given.items() if named else enumerate(np.transpose(given))
    return {f"replicate {k + 1}": column for k, (_, column) in enumerate(columns)}
