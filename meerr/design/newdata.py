"""New rows, encoded as the training rows were."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.design.build import Design
from meerr.design.frames import absence, as_frame, column_names
from meerr.design.problem import Problem
from meerr.design.table import Table, read_like
from meerr.errors import InputError, warn


@dataclass(frozen=True)
class Batch:
    """Rows to predict for. ``problem`` holds the complete ones, at ``positions``."""

    problem: Problem
    positions: Array
    labels: pd.Index

    def restore(self, values: Array) -> Array:
        """Put values in the user's order, with NaN for incomplete rows."""
        out = np.full(len(self.labels), np.nan)
        out[self.positions] = values
        return out

    def rows(self, mask: Array) -> str:
        """Name the marked rows of the problem, for a message."""
        return Table({}, self.labels[self.positions]).rows(mask)


def open_batch(design: Design, data: Any, error_sd: float | None = None) -> Batch:
    """Encode new rows, or with None the training rows; none counts as validated."""
    if data is None:
        batch = Batch(design.problem.unvalidated(), design.order, design.table.labels)
    else:
        batch = _read_batch(design, data, own_sd=error_sd is None)
        _warn_of_extrapolation(design, batch)
    return replace(batch, problem=with_instrument(batch.problem, error_sd))


def _read_batch(design: Design, data: Any, *, own_sd: bool) -> Batch:
    frame, gauge = as_frame(data, "newdata"), design.gauge
    needed = [
        *design.covariates,
        *(gauge.size_columns if gauge.per_row and own_sd else []),
    ]
    table = read_like(
        frame, dict.fromkeys([*needed, *_readings(design, frame)]), design.table
    )
    positions = np.flatnonzero(table.complete(needed) & gauge.measured(table))
    if not len(positions):
        return Batch(design.problem.take(positions), positions, frame.index)
    if len(positions) < len(table):
        table = table.take(positions)
    with np.errstate(all="ignore"):
        problem = design.bind(table, gauge.read(table, own_sd=own_sd)).unvalidated()
    return Batch(problem, positions, frame.index)


def _warn_of_extrapolation(design: Design, batch: Batch) -> None:
    """Warn of measurements more than two sds beyond those seen in training."""
    seen, new = design.problem.readings.mean, batch.problem.readings.mean
    margin = 2 * seen.std()
    far = (new < seen.min() - margin) | (new > seen.max() + margin)
    if far.any():
        warn(
            f"The measurement is far outside its training range, {seen.min():.4g} to "
            f"{seen.max():.4g}, in {batch.rows(far)}. Predictions there are "
            "extrapolation, and intervals may not cover."
        )


def _readings(design: Design, frame: pd.DataFrame) -> list[str]:
    """Return the reading columns present. Replicates may be absent, not misspelt."""
    names = column_names(frame)
    unused = {n.strip().casefold() for n in names if n not in design.table.columns}
    readings = design.gauge.readings
    present = [r for r in readings if all(name in names for name in r.columns)]
    for reading in readings:
        for name in reading.columns:
            if name not in names and (not present or name.casefold() in unused):
                raise InputError(absence(frame, name))
    return [name for reading in present for name in reading.columns]


def read_outcome(design: Design, data: Any) -> Array:
    """Evaluate the outcome on new rows, with NaN where it is missing."""
    table = read_like(as_frame(data), design.outcome.columns, design.table)
    present = np.flatnonzero(table.complete(design.outcome.columns))
    y, part = np.full(len(table), np.nan), table.take(present)
    y[present] = design.outcome.numbers(part)
    design.outcome.require_finite(y[present], part)
    return y


def with_instrument(
    problem: Problem, error_sd: float | None, count: int | None = None
) -> Problem:
    """Return the rows as measured with another sd for one reading, or another count."""
    readings = problem.readings
    if error_sd is not None:
        readings = replace(readings, stated_sd=error_sd)
    if count is not None:
        readings = replace(readings, count=np.full(problem.n, count))
    return replace(problem, readings=readings)
