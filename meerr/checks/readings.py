"""Warnings of readings that were misread, or that stand where they should not."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr._subsample import subsample
from meerr.data.table import Table
from meerr.encoding.design import Design
from meerr.errors import listing
from meerr.measurement.censored import Censored
from meerr.measurement.classical import Classical
from meerr.terms.censoring import CensoredVariable

_ROW_OPTIONS = {
    "weights": "Leave it out, unless rows were sampled by that reading.",
    "subset": "Choose rows by something else, or fit them all with a flexible curve.",
    "offset": "Leave it out, and subtract its slope from the latent variable's.",
    "exposure": "Leave it out, and put the log of the latent variable in the mean.",
}
_LEAST_CENSORED = 10
_NEAREST = 30  # detected values, which show their density beside the limit
_EMPTY = 20.0  # values that a gap would have held at that density
_MOST_ITEMS = 50
_PROBED_ROWS = 5000
_REVERSED = 4.0  # standard errors by which a correlation lies below zero


def costly_limits(design: Design) -> Iterator[str]:
    """Warn of a few rows' limit that censors many other rows."""
    for device in design.measurements.devices:
        if isinstance(device, Censored):
            yield from device.costly_limits(design.table)


def fill_ins(design: Design) -> Iterator[str]:
    """Warn of censored rows whose value lies too far out to be their limit."""
    readings = (r for device in design.measurements.devices for r in device.readings)
    for variable in dict.fromkeys([*design.outcome.variables, *readings]):
        if isinstance(variable, CensoredVariable) and variable.may_be_filled_in:
            yield from _fill_in(variable, design.table.present(variable.columns)[1])


def _fill_in(variable: CensoredVariable, table: Table) -> Iterator[str]:
    if len(table) < _NEAREST:
        return
    bounds = variable.untransformed(table)
    detected = bounds.side == 0
    for side, name, word in (-1, "left", "below"), (1, "right", "above"):
        inward = -side * bounds.value
        nearest = inward[detected].min(initial=np.inf)
        outside = (bounds.side == side) & (inward < nearest)
        if outside.sum() < _LEAST_CENSORED:
            continue
        held = inward[outside].max()
        if _room(held, inward[detected]) > _EMPTY:
            held, nearest = -side * held, -side * nearest
            yield (
                f"In {variable.label}, censored rows hold {held + 0:.4g}, which is "
                f"taken for their limit, but no detected value lies {word} "
                f"{nearest:.4g}. If that is a fill-in, it biases the fit: give the "
                f"true limit, as in censored(v, {name}=flag, limit=...)."
            )


def _room(limit: float, detected: Array) -> float:
    """Return how many values would lie between a lower limit and the least detected."""
    distinct, counts = np.unique(detected, return_counts=True)
    size = max(int(np.searchsorted(np.cumsum(counts), _NEAREST)) + 1, 3)
    if len(distinct) <= size:
        return 0.0
    near = distinct[: size + 1]
    # Rounding alone leaves a gap of one step.
    step = np.diff(near).max()
    return float((near[0] - limit - step) * counts[:size].sum() / np.ptp(near))


def follows_reading(w: Array, values: Array, error_share: float) -> bool:
    """Whether values are a function of the readings, and so share their error.

    Values that followed the true ones would scatter about their trend in the readings.
    """
    ties = np.random.default_rng(0).random(len(w))
    rises = np.diff(values[np.lexsort((ties, w))])
    return bool(np.mean(rises**2) / 2 < 0.1 * error_share * values.var())


def options_from_readings(design: Design) -> Iterator[str]:
    """Warn of weights, a subset or an offset that were worked out from a reading."""
    options, source = design.options, design.source
    named = {name: getattr(options, name) for name in _ROW_OPTIONS}
    named = {name: own for name, own in named.items() if own and own in source}
    index = subsample(len(source), _PROBED_ROWS)

    def numbers(name: str) -> Array:
        column = pd.to_numeric(source.get(name).iloc[index], errors="coerce")
        return np.asarray(column.to_numpy(float, na_value=np.nan))

    for device, variable in design.additive.values() if named else ():
        if variable.conditional or not device.variance:
            continue
        sd = np.median(variable.readings.relative_sd)
        share = min(device.variance * sd**2 / device.spread, 1.0)
        present = [name for name in device.reading_columns if name in source]
        for option, column in named.items():
            values = numbers(column)
            for reading in present[:_MOST_ITEMS]:
                w = numbers(reading)
                both = np.isfinite(w + values)
                # A few weights may well be those of strata that the reading defined.
                least = _NEAREST if option == "weights" else 2
                varied = len(np.unique(values[both])) >= least
                if varied and follows_reading(w[both], values[both], share):
                    yield (
                        f"{option}= is a function of the reading {reading!r}, so it "
                        f"shares that reading's error and biases the fit. "
                        f"{_ROW_OPTIONS[option]}"
                    )
                    break


def reversed_items(design: Design) -> Iterator[str]:
    """Warn of replicates that fall as the others rise."""
    rows = design.table.take(subsample(len(design.table), _PROBED_ROWS))
    for device in design.measurements.devices:
        if not isinstance(device, Classical) or len(device.readings) < 2:
            continue
        with np.errstate(all="ignore"):
            items = pd.DataFrame(device.values(rows)[:_MOST_ITEMS].T)
            against = _against_the_rest(items)
        if against:
            names = listing(device.readings[k].label for k in against)
            yield (
                f"Among the readings of {device.name}, {names} goes down as the rest "
                "go up, so they cannot be replicates and the fit is wrong. Reverse a "
                "reverse-keyed item first: on a scale of 1 to 5, take it from 6."
            )


def _against_the_rest(items: pd.DataFrame) -> list[int]:
    """Return the smaller camp of items, if they clearly oppose the larger."""
    correlations = np.nan_to_num(items.corr(min_periods=10).to_numpy())
    signs = np.sign(np.linalg.eigh(correlations)[1][:, -1])
    signs *= np.sign(signs.sum()) or signs[np.flatnonzero(signs)[0]]
    rest = items.loc[:, signs > 0].mean(axis=1)
    found = []
    for k in np.flatnonzero(signs < 0):
        both = pd.concat([items[k], rest], axis=1).dropna().rank()
        if len(both) > 10 and both.corr().iloc[0, 1] * len(both) ** 0.5 < -_REVERSED:
            found.append(int(k))
    return found
