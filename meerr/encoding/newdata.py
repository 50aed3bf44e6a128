"""New rows, encoded as the training rows were."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.core.measurement import StatedSds
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.data.frames import Columns
from meerr.data.sampling import attach, own_name
from meerr.data.table import Table, read_like
from meerr.encoding.design import Design
from meerr.encoding.subjects import new_subjects
from meerr.errors import InputError, warn
from meerr.measurement.base import Reader

_EXTRAPOLATION_SDS = 2  # beyond the training range


@dataclass(frozen=True)
class Batch:
    """Rows to predict for. ``problem`` holds the complete ones, at ``positions``."""

    problem: Problem
    positions: Array
    labels: pd.Index

    def in_user_order(self, values: Array) -> Array:
        """Put values in the user's order, with NaN for incomplete rows."""
        out = np.full((len(self.labels), *values.shape[1:]), np.nan)
        out[self.positions] = values
        return out

    def rows(self, mask: Array) -> str:
        """Name the marked rows of the problem, for a message."""
        return Table({}, self.labels[self.positions]).rows(mask)


def new_columns(
    design: Design, data: Any, arrays: Mapping[str, Any] | None = None
) -> Columns:
    """Wrap new rows, with any ``arrays`` for ``offset`` and ``exposure``."""
    frame = Columns.of(data, "newdata", design.table.columns)
    for option, value in (arrays or {}).items():
        if value is None:
            continue
        name = getattr(design.options, option)
        if name is None:
            raise InputError(
                f"The model was made without {option}=. Leave it out here too."
            )
        if np.isscalar(value) and not isinstance(value, str):
            value = np.full(len(frame), value)
        attached, named = attach(frame, {option: value})
        frame = frame.with_columns({name: attached.get(named[option])})
    for option in ("offset", "exposure"):
        if getattr(design.options, option) == own_name(option) not in frame:
            raise InputError(
                f"The model's {option}= was an array, which new rows lack. Give it to "
                f"predict, add it to them as the column {own_name(option)!r}, or make "
                "the model with a column's name."
            )
    return _by_subject(design, frame)


def _by_subject(design: Design, frame: Columns) -> Columns:
    known = list(design.table.columns)
    return new_subjects(design.specification, frame, design.options, known)


def open_batch(design: Design, data: Any, error_sd: StatedSds | None = None) -> Batch:
    """Encode new rows, or with None the training rows; none counts as validated."""
    if data is None:
        batch = Batch(design.problem, design.order, design.table.labels)
    else:
        batch = _read_batch(design, new_columns(design, data), error_sd)
        _warn_of_extrapolation(design, batch)
    return replace(batch, problem=batch.problem.unvalidated().restated(error_sd))


def _read_batch(design: Design, frame: Columns, stated: StatedSds | None) -> Batch:
    measurements = design.measurements
    needed = list(design.schema.compiled.covariates)
    for k, reader in enumerate(measurements.readers):
        columns = reader.size_columns
        given = all(name in frame for name in columns)
        optional = k == len(measurements.latents) and not given
        if reader.per_row and not optional and (stated is None or stated[k] is None):
            needed += columns
    stated_columns = (each.stated for each in measurements.correlations)
    needed += [n for n in stated_columns if isinstance(n, str) and n in frame]
    readers = measurements.latents
    readings = [name for reader in readers for name in _readings(design, reader, frame)]
    cells = design.schema.compiled.cell_columns
    table = read_like(frame, dict.fromkeys([*needed, *readings]), design.table, cells)
    complete = table.complete(needed)
    for reader in readers:
        complete &= reader.has_reading(table)
    positions = np.flatnonzero(complete)
    if not len(positions):
        return Batch(design.problem.take(positions), positions, frame.index)
    if len(positions) < len(table):
        table = table.take(positions)

    def read(names: list[str]) -> Table | None:
        if not all(name in frame for name in names):
            return None
        return read_like(frame, names, design.table).take(positions)

    with np.errstate(all="ignore"):
        measurement = measurements.read(table, stated, design.problem.measurement)
        values = design.outcome.unseen(len(table), read, design.problem.outcome)
        return Batch(design.bind(table, values, measurement), positions, frame.index)


def _warn_of_extrapolation(design: Design, batch: Batch) -> None:
    """Warn of measurements far beyond those seen in training."""
    pairs = zip(design.problem.measurement.latents, batch.problem.measurement.latents)
    for training, variable in pairs:
        if training.levels:
            continue
        seen, new = training.readings.mean, variable.readings.mean
        margin = _EXTRAPOLATION_SDS * seen.std()
        far = (new < seen.min() - margin) | (new > seen.max() + margin)
        if far.any():
            warn(
                f"The measurement of {variable.name} is far outside its training "
                f"range, {seen.min():.4g} to {seen.max():.4g}, in {batch.rows(far)}. "
                "Predictions there are extrapolation, and intervals may not cover."
            )


def _readings(design: Design, reader: Reader, frame: Columns) -> list[str]:
    """Return the reading columns present. Replicates may be absent, not misspelt."""
    unused = {n.strip().casefold() for n in {*frame.names} - {*design.table.columns}}
    present = [r for r in reader.readings if all(name in frame for name in r.columns)]
    for name in reader.reading_columns:
        if name not in frame and (not present or name.casefold() in unused):
            raise InputError(frame.absence(name))
    return [name for reading in present for name in reading.columns]


def read_outcome(design: Design, data: Any) -> Array:
    """Evaluate the outcome on new rows, with NaN where it is missing."""
    frame = _by_subject(design, Columns.of(data))
    outcome = design.outcome
    if Offer.LIKELIHOOD in design.problem.outcome.offers:
        raise InputError(
            "Predictions cannot be scored against outcomes that are censored. Use "
            "predict_interval, and compare on rows of your choice."
        )
    reader = outcome.reader
    names = outcome.own_columns if reader is None else _readings(design, reader, frame)
    table = read_like(frame, names, design.table)
    present = table.complete(names) if reader is None else reader.has_reading(table)
    y = np.full(len(table), np.nan)
    with np.errstate(all="ignore"):
        y[present] = outcome.outcomes(table.take(np.flatnonzero(present)))
    return y
