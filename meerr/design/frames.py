"""Whatever the user passed as data, as a pandas frame; and finding its columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meerr.errors import InputError, InputTypeError, listing, suggest


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Convert a frame of any library, a mapping of columns, or one row."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame(
            [data.to_dict()], index=[0 if data.name is None else data.name]
        )
    if hasattr(data, "collect") and hasattr(data, "lazy"):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        try:
            return as_frame(data.to_pandas(), argument)
        except ImportError:  # polars converts through pyarrow, which may be absent
            data = data.to_dict(as_series=False)
    try:
        if isinstance(data, Mapping):
            one_row = all(np.ndim(value) == 0 for value in data.values())
            return pd.DataFrame([dict(data)] if one_row else dict(data))
        if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
            return pd.DataFrame(data)
        if isinstance(data, np.ndarray) and data.dtype.names:
            return pd.DataFrame(data)
    except ValueError as error:
        raise InputError(f"{argument} does not form a table: {error}.") from None
    raise InputTypeError(
        f"{argument} must be a DataFrame with named columns, or a dict or Series for "
        f"one row, not {type(data).__name__}."
    )


def column_names(frame: pd.DataFrame) -> list[str]:
    """Return the names that a formula can refer to."""
    return [str(name) for name in frame.columns]


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return the one column with this name."""
    found = [i for i, other in enumerate(column_names(frame)) if other == name]
    if not found:
        raise InputError(absence(frame, name))
    if len(found) > 1:
        raise InputError(
            f"{len(found)} columns are named {name!r}. Rename or drop one."
        )
    return frame.iloc[:, found[0]]


def absence(frame: pd.DataFrame, name: str) -> str:
    """Say that a column is missing, with the likeliest cause."""
    names, message = column_names(frame), f"The data have no column {name!r}."
    top = frame.head(5).astype(str)
    cells = [*top.to_numpy().ravel(), *(str(label) for label in top.index)]
    for separator in ";\t|":
        if any(
            name in header.split(separator) for header in names if separator in header
        ):
            decimal = ", decimal=','" if separator == ";" else ""
            return (
                f"{message} The header was not split into columns: read the file with "
                f"pd.read_csv(..., sep={separator!r}{decimal})."
            )
    if any(name == cell.strip() or f"'{name}'" in cell for cell in map(str, cells)):
        return (
            f"{message} That name is in the first rows, so the file seems to have a "
            "title line: read it with pd.read_csv(..., skiprows=1)."
        )
    if name in frame.index.names:
        return f"{message} It is in the index: use data.reset_index()."
    return message + (suggest(name, names) or f" The columns are {listing(names, 12)}.")
