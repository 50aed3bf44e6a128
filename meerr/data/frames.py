"""The one way in for columns: whatever the user passed as data, a column at a time.

A column is converted only when it is asked for, so an unused one can hold anything.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.errors import InputError, InputTypeError, listing, suggest, warn

SUBJECT = "(subject)"  # the column of codes that joins rows to their visits
_TRANSPORT_ZERO = 16.0**-65
_TITLE_ROWS = 10  # that are searched for a header which was read as data


@dataclass(frozen=True)
class Columns:
    """A table of any library. ``fetch`` returns a column as that library has it."""

    names: list[str]
    index: pd.Index
    fetch: Callable[[int], Any]
    frame: pd.DataFrame | None = None  # the table itself, if it is pandas'
    added: Mapping[str, Any] = field(default_factory=dict)
    verbatim: bool = False  # whether these are a model's own columns, read before
    visits: "Columns | None" = None  # where the readings are, if not in these rows
    typed: "Columns | None" = None  # the user's table, if these rows summarise it
    _mentioned: set[str] = field(default_factory=set)

    @classmethod
    def of(
        cls, data: Any, argument: str = "data", wanted: Collection[str] = ()
    ) -> "Columns":
        """Wrap a frame, a mapping of columns, a record array, or one row.

        A Series is one row, unless its name is among the ``wanted`` columns.
        """
        if isinstance(data, Columns):
            return data
        if isinstance(data, pd.Series):
            data = _series_as_frame(data, wanted)
        if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
            data = pd.DataFrame(data)
        if hasattr(data, "collect") and hasattr(data, "lazy"):
            data = data.collect()
        if isinstance(data, pd.DataFrame):
            frame = data.copy(deep=False)
            labels = [str(name) for name in frame]
            return cls(labels, frame.index, lambda k: frame.iloc[:, k], frame)
        if (names := _library_names(data)) is not None:
            data = {name: data[name] for name in names}
        elif hasattr(data, "to_pandas"):
            return cls.of(data.to_pandas(), argument, wanted)
        if isinstance(data, Mapping):
            values = list(data.values())
            names = [str(name) for name in data]
            return cls(names, _index(values, argument), values.__getitem__)
        raise InputTypeError(
            f"{argument} must be a DataFrame with named columns, or a dict or Series "
            f"for one row, not {type(data).__name__}."
        )

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self._positions or name in self.added

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.names)}

    @cached_property
    def _counts(self) -> Counter[str]:
        return Counter(self.names)

    def with_columns(self, columns: Mapping[str, Any]) -> "Columns":
        """Return the table with more columns, or with some replaced."""
        names = list(dict.fromkeys(n for n in columns if n not in self))
        added = {**self.added, **columns}
        return replace(self, names=[*self.names, *names], added=added)

    def only(self, names: Collection[str]) -> "Columns":
        """Select columns, in the table's order."""
        raw = {name: self._raw(name) for name in self.names if name in names}
        fetch = list(raw.values()).__getitem__
        return replace(self, names=list(raw), fetch=fetch, frame=None, added={})

    def _raw(self, name: str) -> Any:
        if name in self.added:
            return self.added[name]
        if name not in self:
            raise InputError(self.absence(name))
        if self._counts[name] > 1:
            raise InputError(
                f"{self._counts[name]} columns are named {name!r}. Rename or drop one."
            )
        return self.fetch(self._positions[name])

    def unit(self, name: str) -> Any:
        """Return the astropy unit that a column carries, or None."""
        raw = self._raw(name)
        unit = getattr(raw, "unit", None) if isinstance(raw, np.ndarray) else None
        return unit if str(unit or "") else None

    def get(self, name: str) -> pd.Series:
        """Return a column, with masked cells missing and bytes as text."""
        column = as_series(self._raw(name), self.index, name)
        if self.verbatim or column.dtype.kind != "f":
            return column
        zeros = column.to_numpy(float, na_value=np.nan) == _TRANSPORT_ZERO
        if not zeros.any():
            return column
        if name not in self._mentioned:
            self._mentioned.add(name)
            warn(
                f"Column {name!r} holds {_TRANSPORT_ZERO:.4g} in {zeros.sum():,} rows, "
                "which is how pandas reads a zero from a SAS transport file. It is "
                "taken as 0."
            )
        return column.mask(zeros, 0.0)

    def to_frame(self) -> pd.DataFrame:
        """Return every column that pandas can hold, for a user's own functions."""
        if self.frame is not None:
            added = {name: self.get(name).array for name in self.added}
            return self.frame.assign(**added)
        columns = {}
        for name in self.names:
            try:
                columns[name] = replace(self, verbatim=True).get(name).array
            except InputError:
                continue
        return pd.DataFrame(columns, self.index)

    def absence(self, name: str) -> str:
        """Say that a column is missing, with the likeliest cause."""
        if self.typed is not None and name not in self.typed:
            return self.typed.absence(name)
        message = f"The data have no column {name!r}."
        for separator in ";\t|,":
            if any(name in _fields(header, separator) for header in self.names):
                decimal = ", decimal=','" if separator == ";" else ""
                return (
                    f"{message} The header was not split into columns: read the file "
                    f"with pd.read_csv(..., sep={separator!r}{decimal})."
                )
        if (row := self._header_row(name)) is not None:
            return (
                f"{message} That name is in the first rows, so the file seems to have "
                f"title lines: read it with pd.read_csv(..., header={row + 1})."
            )
        if name in self.index.names:
            return f"{message} It is in the index: use data.reset_index()."
        # An option's values are held in a column that the user never named.
        typed = [each for each in self.names if not re.fullmatch(r"\(.*\)", each)]
        near = suggest(name, typed)
        return message + (near or f" The columns are {listing(typed, 12)}.")

    def _header_row(self, name: str) -> int | None:
        if self.frame is None:
            return None
        top = self.frame.head(_TITLE_ROWS)
        for row, (label, *cells) in enumerate(top.itertuples(name=None)):
            texts = [*(label if isinstance(label, tuple) else [label]), *cells]
            if any(isinstance(text, str) and text.strip() == name for text in texts):
                return row
        return None


def _fields(header: str, separator: str) -> list[str]:
    fields = header.split(separator)
    return [field.strip('"') for field in fields] if len(fields) > 1 else []


def _series_as_frame(data: pd.Series, wanted: Collection[str]) -> pd.DataFrame:
    if str(data.name) in wanted and data.name not in data.index:
        return data.to_frame()
    return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])


def _library_names(data: Any) -> list[str] | None:
    """Return the names in a record array, or an astropy, Arrow or polars table."""
    if isinstance(data, np.ndarray):
        return list(data.dtype.names) if data.dtype.names else None
    if hasattr(data, "get_column"):
        return list(data.columns)
    names = getattr(data, "colnames", getattr(data, "column_names", None))
    return names if isinstance(names, list) else None


def _is_scalar(value: Any) -> bool:
    sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return isinstance(value, str | bytes) or not sized


def _index(values: list[Any], argument: str) -> pd.Index:
    """Return the labels of a mapping's rows. Series are aligned, as pandas does."""
    values = [pd.Series(v) if isinstance(v, Mapping) else v for v in values]
    labelled = [value.index for value in values if isinstance(value, pd.Series)]
    lengths = {
        len(v) for v in values if not _is_scalar(v) and not isinstance(v, pd.Series)
    }
    index = pd.RangeIndex(max(lengths, default=1))
    if labelled:
        index = labelled[0]
        for other in labelled:
            index = index if index.equals(other) else index.union(other)
    if lengths - {len(index)}:
        sizes = listing(sorted({*lengths, len(index)}))
        raise InputError(
            f"{argument} does not form a table: its columns have {sizes} rows."
        )
    return index


def as_series(raw: Any, index: pd.Index, name: str) -> pd.Series:
    """Convert one column of any library."""
    if hasattr(raw, "magnitude"):
        raise InputError(
            f"Column {name!r} has pint units, which meerr cannot follow. Convert "
            "readings and their sds to one unit, and pass .magnitude."
        )
    if isinstance(raw, pd.Series | Mapping):
        column = raw if isinstance(raw, pd.Series) else pd.Series(raw)
        if not column.index.equals(index):
            column = column.reindex(index)
    elif isinstance(raw, np.ndarray):
        column = pd.Series(_unmasked(raw, name, len(index)), index)
    elif hasattr(raw, "to_pandas"):
        column = _from_arrow(raw).set_axis(index)
    else:
        column = pd.Series(raw if _is_scalar(raw) else pd.Series(raw).array, index)
    if str(column.dtype).startswith(("dictionary", "string_view", "binary_view")):
        column = _from_arrow(column.array.__arrow_array__()).set_axis(index)
    return _decoded(column, name).rename(name)


def _unmasked(raw: Array, name: str, n: int) -> Array:
    if raw.ndim > 1 or raw.dtype.names:
        raise InputError(
            f"Column {name!r} holds several values a row. Give each a column of its "
            "own."
        )
    mask = np.broadcast_to(getattr(raw, "mask", False), n)
    values = np.broadcast_to(np.asarray(getattr(raw, "unmasked", raw)), n)
    values = values.astype(values.dtype.newbyteorder("="))  # FITS is big-endian
    if values.dtype.kind == "S":
        values = values.astype(object)
    if not mask.any():
        return values
    if values.dtype.kind in "biuf":
        return np.where(mask, np.nan, values)
    return np.where(mask, np.array(None), values.astype(object))


def _from_arrow(raw: Any) -> pd.Series:
    if hasattr(raw, "is_null") and hasattr(raw, "dtype") and raw.dtype.is_numeric():
        exact = raw.dtype.is_integer() and "128" not in str(raw.dtype)
        return pd.Series((raw if exact else raw.cast(float)).to_numpy())
    if "_view" in str(getattr(raw, "type", "")):  # which pandas cannot work on
        return pd.Series(raw.to_pylist(), dtype=object)
    try:
        return raw.to_pandas()
    except ImportError:  # polars converts through pyarrow, which may be absent
        return pd.Series(raw.to_list())


def _decoded(column: pd.Series, name: str) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = _decoded(pd.Series(column.cat.categories), name)
        same = levels.dtype != object or list(levels) == list(column.cat.categories)
        return column if same else column.cat.rename_categories(levels.tolist())
    if pd.api.types.is_numeric_dtype(column.dtype):
        return column
    if pd.api.types.infer_dtype(column.dropna().head(50).astype(object)) != "bytes":
        return column

    def text(value: Any) -> Any:
        return value.decode().rstrip() if isinstance(value, bytes) else value

    try:
        return column.astype(object).map(text)
    except UnicodeDecodeError:
        raise InputError(
            f"Column {name!r} holds bytes that are not UTF-8. Decode it to text first."
        ) from None
