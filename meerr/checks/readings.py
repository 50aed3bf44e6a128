"""Warnings of limits of detection, and of replicates, that were misread."""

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
