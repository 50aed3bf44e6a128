"""Warnings of readings and limits of detection that were misread."""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import Array
from meerr.data.table import Table
from meerr.data.visits import holder
from meerr.encoding.design import Design
from meerr.terms.censoring import CensoredVariable

_LEAST_CENSORED = 10
_NEAREST = 30  # detected values, which show their density beside the limit
_EMPTY = 20.0  # values that a gap would have held at that density


def misread(design: Design) -> Iterator[str]:
    """Yield each measurement's own doubts of its readings."""
    covariates = design.table.only(design.predictor.columns)
    for reader in design.measurements.readers:
        yield from reader.doubts(design.table, covariates)


def fill_ins(design: Design) -> Iterator[str]:
    """Warn of censored rows whose value lies too far out to be their limit."""
    readings = (r for reader in design.measurements.readers for r in reader.readings)
    for variable in dict.fromkeys([*design.outcome.variables, *readings]):
        if isinstance(variable, CensoredVariable) and variable.may_be_filled_in:
            table = holder(design.table, variable.columns)
            yield from _fill_in(variable, table.present(variable.columns)[1])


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
