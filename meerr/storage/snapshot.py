"""A fit as a header and arrays, and the fit rebuilt from them."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, subsample
from meerr.design.build import Coordinates, Design
from meerr.design.options import Options
from meerr.design.scope import require_plain
from meerr.design.whitening import Whitening
from meerr.distributions.working import Splines
from meerr.errors import InputError, collecting_warnings
from meerr.methods import choice
from meerr.methods.record import Record
from meerr.resources import computing
from meerr.storage import values


@dataclass(frozen=True)
class FitState:
    """What a record holds beyond its design."""

    method: str
    fits: list[dict[str, Array]]
    start: Array | None
    params: pd.Series
    covariance: pd.DataFrame


def fit_state(record: Record) -> FitState:
    """Take the state out of a record."""
    fits = [fit.arrays() for fit in record.fits]
    return FitState(
        record.fits[0].name, fits, record.start, record.params, record.covariance
    )


def restore_record(design: Design, state: FitState) -> Record:
    """Put a state back with its design."""
    with computing("meerr: loading"):
        fits = choice.restore(design, state.method, state.fits, state.start)
    return Record(design, fits, state.start, state.params, state.covariance)


def _design(
    formula: str,
    frame: pd.DataFrame,
    options: Options,
    variables: Mapping[str, Any],
    coordinates: Coordinates,
    dropped: int,
    trusted: bool,
) -> Design:
    # Any warnings were given when the model was first made.
    with collecting_warnings([]), np.errstate(all="ignore"):
        design = Design(
            formula, frame, options, variables, trusted=trusted, coordinates=coordinates
        )
    design.dropped = dropped
    return design


class Pickled:
    """Stands for a design or a module in a pickle, and comes back as the real thing."""

    def __init__(self, target: Design | ModuleType) -> None:
        self._target = target

    def __reduce__(self) -> tuple[Any, ...]:
        design = self._target
        if isinstance(design, ModuleType):
            return importlib.import_module, (design.__name__,)
        variables = {
            name: Pickled(value) if isinstance(value, ModuleType) else value
            for name, value in design.scope.captured.items()
        }
        parts = design.specification.text, design.table.to_frame(), design.options
        return _design, (*parts, variables, design.coordinates, design.dropped, True)


def _witness(record: Record) -> Array:
    """Return numbers that change if the formula comes to mean something else."""
    fit, problem = record.fits[0], record.design.problem
    rows = problem.take(subsample(problem.n, 200))
    with computing("meerr: checking"):
        mean = fit.forecast(rows.unvalidated()).mean
    return np.array([rows.y, mean])


def dump(record: Record) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays of format 1."""
    design, state = record.design, fit_state(record)
    spec, coordinates = design.specification, design.coordinates
    for expression in spec.expressions:
        require_plain(expression, design.scope.columns)
    arrays = {
        "params": state.params.to_numpy(),
        "covariance": state.covariance.to_numpy(),
        "knots": coordinates.splines.knots,
        "unwhiten": coordinates.unwhiten,
        "center": coordinates.whitening.center,
        "rotation": coordinates.whitening.rotation,
        "witness": _witness(record),
        **({} if state.start is None else {"start": state.start}),
        **{
            f"fit{k}/{name}": a
            for k, fit in enumerate(state.fits)
            for name, a in fit.items()
        },
    }
    columns = []
    for k, (name, column) in enumerate(design.table.columns.items()):
        coded = isinstance(column, pd.Categorical)
        arrays[f"column{k}"] = column.codes if coded else column
        columns.append(
            {"name": name, "levels": list(column.categories) if coded else None}
        )
    header = {
        "formula": spec.text,
        "method": state.method,
        "fits": len(state.fits),
        "names": list(state.params.index),
        "options": values.pack_options(design.options),
        "variables": {
            name: values.pack(v) for name, v in design.scope.captured.items()
        },
        "dropped": design.dropped,
        "columns": columns,
        "index": values.pack_index(design.table.labels),
    }
    return header, arrays


def restore(
    header: Mapping[str, Any], arrays: Mapping[str, Array], functions: Mapping[str, Any]
) -> Record:
    """Rebuild a record from `dump`, trusting nothing in it to be safe to run."""
    columns = {}
    for k, column in enumerate(header["columns"]):
        data, levels = arrays[f"column{k}"], column["levels"]
        if levels is not None:
            data = pd.Categorical.from_codes(data, pd.Index(levels, dtype=object))
        columns[column["name"]] = data
    whitening = Whitening(arrays["center"], arrays["rotation"])
    design = _design(
        header["formula"],
        pd.DataFrame(columns, values.unpack_index(header["index"])),
        values.unpack_options(header["options"], functions),
        {n: values.unpack(n, v, functions) for n, v in header["variables"].items()},
        Coordinates(Splines(arrays["knots"]), arrays["unwhiten"], whitening),
        int(header["dropped"]),
        trusted=False,
    )
    fits = [
        {n.partition("/")[2]: a for n, a in arrays.items() if n.startswith(f"fit{k}/")}
        for k in range(min(header["fits"], len(arrays)))
    ]
    names = pd.Index(header["names"], dtype=object)
    estimates = (
        pd.Series(arrays["params"], names),
        pd.DataFrame(arrays["covariance"], names, names),
    )
    record = restore_record(
        design, FitState(header["method"], fits, arrays.get("start"), *estimates)
    )
    if not np.allclose(
        _witness(record), arrays["witness"], 0, 1e-3 * design.problem.y.std()
    ):
        raise InputError(
            "The loaded results do not reproduce the predictions that were saved. "
            "Check that functions= holds the very functions that the fit used."
        )
    return record
