"""A user's own centre function, evaluated on real and on hypothetical rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, slices
from meerr.data.table import Table
from meerr.encoding.design import Design
from meerr.errors import InputError, InputTypeError
from meerr.terms.variable import Variable

CenterFunction = Callable[[pd.DataFrame], Any]


def evaluate_center(center: CenterFunction, frame: pd.DataFrame) -> Array:
    """Call the function on a copy of some rows, and check what it returns."""
    if not callable(center):
        raise InputTypeError(
            "center= takes a function of the DataFrame, one value a row."
        )
    frame = frame.reset_index(drop=True)
    try:
        value = center(frame.copy())
        is_series = isinstance(value, pd.Series)
        if is_series and value.index.sort_values().equals(frame.index):
            value = value.sort_index()
        out = np.asarray(value, dtype=float)
    except (KeyError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"The center function failed on the data: {error!r}."
        ) from error
    out = out[:, 0] if out.shape == (len(frame), 1) else out
    if out.shape not in ((), (len(frame),)):
        raise InputError(
            f"center= gave an array of shape {out.shape} for {len(frame)} rows. It "
            "must give one number for each row."
        )
    return np.asarray(out * np.ones(len(frame)))


def require_finite_center(values: Array, labels: pd.Index) -> None:
    """Refuse a centre that is undefined for complete rows."""
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"center= is not finite in {Table({}, labels).rows(bad)}. It must give a "
            "number for every row."
        )


def center_on_training(
    design: Design, center: CenterFunction
) -> tuple[Array, Callable[[Array, Array], Array] | None]:
    """Return the centre of the training rows, and a function that moves their reading.

    The second is None if the centre is no function of the mean reading.
    """
    frame = design.frame().iloc[design.order]
    values = evaluate_center(center, frame)
    require_finite_center(values, frame.index)
    readings = design.measurements.readers[0].readings
    inverses = [_inverse(reading, design.table) for reading in readings]
    if design.problem.several or any(inverse is None for inverse in inverses):
        return values, None

    def at(rows: Array, mean: Array) -> Array:
        out = np.empty(len(rows))
        for part in slices(len(rows), 200_000):
            moved = frame.iloc[rows[part]].copy()
            for reading, inverse in zip(readings, inverses):
                assert inverse is not None
                name = reading.columns[0]
                moved[name] = np.where(moved[name].isna(), np.nan, inverse(mean[part]))
            with np.errstate(all="ignore"):
                out[part] = evaluate_center(center, moved)
        # Where the centre is undefined, as log(W) below 0, nothing is covered.
        far = values.min() - 10 * np.ptp(design.problem.y)
        return np.where(np.isfinite(out), out, far)

    again = at(np.arange(len(values)), design.problem.measured.readings.mean)
    same = np.abs(again - values).max() <= 1e-3 * design.problem.y.std()
    return values, at if same else None


def _inverse(reading: Variable, table: Table) -> Callable[[Array], Array] | None:
    """Return the map from a reading's value back to its column, if it has one."""
    name = reading.columns[0]
    column = table.columns.get(name)
    if len(reading.columns) > 1 or not isinstance(column, np.ndarray):
        return None
    if reading.label == name:
        return lambda value: value
    lower, upper = np.nanmin(column), np.nanmax(column)
    raw = np.linspace(2 * lower - upper, 2 * upper - lower, 3001)
    if lower > 0:
        raw = np.geomspace(lower * (lower / upper), upper * (upper / lower), 6001)
    with np.errstate(all="ignore"):
        value = reading.numbers(Table({name: raw}, pd.RangeIndex(len(raw))))
    raw, value = raw[np.isfinite(value)], value[np.isfinite(value)]
    if not ((np.diff(value) > 0).all() or (np.diff(value) < 0).all()):
        return None
    order = np.argsort(value)
    return lambda wanted: np.interp(wanted, value[order], raw[order])
