"""Columns and options that were worked out from a reading, and so share its error."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from meerr._arrays import Array, normal_scores
from meerr._subsample import subsample
from meerr.data.frames import Columns
from meerr.encoding.design import Design
from meerr.measurement.base import Reader
from meerr.measurement.indicators import Indicators

_REMEDIES = {
    "weights": "Leave it out, unless rows were sampled by that reading.",
    "subset": "Choose rows by something else, or fit them all with a flexible curve.",
    "offset": "Leave it out, and subtract its slope from the latent variable's.",
    "exposure": "Leave it out, and put the log of the latent variable in the mean.",
}
_PROBED_ROWS = 5000
_MOST_READINGS = 5
_FEW_VALUES = 5
_MANY_VALUES = 30  # of weights. Fewer may be those of strata that the reading defined
_SHARP = 30  # rows that a gradual edge would have let past


def follows_reading(w: Array, values: Array, error_share: float) -> bool:
    """Whether values are a smooth function of the readings.

    Values that followed the true ones would scatter about their trend in the readings.
    """
    ties = np.random.default_rng(0).random(len(w))
    rises = np.diff(values[np.lexsort((ties, w))])
    return bool(np.mean(rises**2) / 2 < 0.1 * error_share * values.var())


def _has_sharp_edge(scores: Array, members: Array, error_share: float) -> bool:
    """Whether a class ends at some reading, where a true value's would fade out."""
    width = np.sqrt(error_share) / 2
    for own in scores, -scores:
        beyond = own - own[members].min()
        inside = members[(beyond >= 0) & (beyond < width)].mean()
        if inside * np.count_nonzero((beyond < 0) & (beyond > -width)) > _SHARP:
            return True
    return False


def _is_derived(scores: Array, values: Array, error_share: float, least: int) -> bool:
    both = np.isfinite(scores + values)
    scores, values = scores[both], values[both]
    levels = np.unique(values)
    if len(levels) >= _MANY_VALUES:
        return follows_reading(scores, values, error_share)
    few = least <= len(levels) <= _FEW_VALUES
    edges = (_has_sharp_edge(scores, values == v, error_share) for v in levels)
    return few and any(edges)


def _numbers(source: Columns, name: str) -> Array:
    column = source.get(name).iloc[subsample(len(source), _PROBED_ROWS)]
    if pd.api.types.is_numeric_dtype(column.dtype):
        return np.asarray(column.to_numpy(float, na_value=np.nan))
    codes = pd.factorize(column)[0]
    return np.where(codes < 0, np.nan, codes)


def _scores(source: Columns, names: list[str]) -> Iterator[tuple[str, Array]]:
    """Yield the normal scores of each reading, and of their mean."""
    given = [name for name in names[:_MOST_READINGS] if name in source]
    columns = {repr(name): _numbers(source, name) for name in given}
    if len(columns) > 1:
        columns[f"the mean of {', '.join(columns)}"] = np.mean([*columns.values()], 0)
    for name, values in columns.items():
        scores, present = np.full(len(values), np.nan), np.isfinite(values)
        scores[present] = normal_scores(values[present])
        yield name, scores


def _error_shares(design: Design) -> Iterator[tuple[Reader, float]]:
    """Yield each reader with the share of one reading's variance that is error."""
    for reader, variable in design.classical.values():
        if reader.variance:
            # Of unequal errors, it is the larger ones that would blur an edge.
            sd = np.quantile(variable.readings.relative_sd, 0.75)
            yield reader, min(reader.variance * sd**2 / reader.spread, 1.0)
    for own in design.measurements.readers:
        if isinstance(own, Indicators) and own.scoring is not None:
            yield own, float(np.median(np.split(own.scoring.x, 3)[2]).clip(0, 1))


def derived_from_readings(design: Design) -> Iterator[str]:
    """Warn of an option, or a covariate of few levels, that a reading decides."""
    options, source = design.options, design.source
    suspects = {}
    spec = design.specification
    members = (spec.latent(name).readings[0] for name in spec.means_of_members)
    readings_too = {name for reading in members for name in reading.variables}
    for name in (n for n in design.predictor.columns if n not in readings_too):
        if name in source and len(np.unique(_numbers(source, name))) <= _FEW_VALUES + 1:
            remedy = "Leave it out, or write the step in the latent variable, with cut."
            suspects[f"Column {name!r}"] = name, remedy
    for option, remedy in _REMEDIES.items():
        if (name := getattr(options, option)) and name in source:
            suspects[f"{option}="] = name, remedy
    for reader, share in _error_shares(design) if suspects else ():
        readings = dict(_scores(source, reader.reading_columns))
        for suspect, (name, remedy) in suspects.items():
            values = _numbers(source, name)
            least = 2 + _FEW_VALUES * (suspect == "weights=")
            for reading, scores in readings.items():
                if _is_derived(scores, values, share, least):
                    yield (
                        f"{suspect} is a function of {reading}, so it shares the error "
                        f"of that reading and biases the fit. {remedy}"
                    )
                    break
