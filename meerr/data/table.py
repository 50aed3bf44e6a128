"""The columns that a model uses, checked and in plain types."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.data.frames import SUBJECT, Columns
from meerr.data.units import in_training_unit, units_of
from meerr.errors import InputError, listing, warn

_PLAIN = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_NUMERIC = re.compile(
    r"\s*[(<>≤≥=~$€£−+-]*\s*[\d.,' \u00a0]*\d([eE][-+]?\d+)?\s*[%)-]?\s*"
)
_FEW_NUMBERS = 6  # as in a scale from 1 to 5 whose ends have labels
_BLANKS = {"n/a", "na", "nan", "null", "-", "?", "."}


@dataclass(frozen=True)
class Table:
    """Named columns, each an array of floats or a ``pd.Categorical``."""

    columns: dict[str, Array | pd.Categorical]
    labels: pd.Index
    units: Mapping[str, str] = field(default_factory=dict)
    visits: "Table | None" = None  # where the readings are, if not in these rows

    @classmethod
    def empty(cls) -> "Table":
        """Return a table for expressions that use no column."""
        return cls({}, pd.RangeIndex(0))

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, index: Array) -> "Table":
        """Select rows by position."""
        columns = {name: column[index] for name, column in self.columns.items()}
        return Table(columns, self.labels[index], self.units, self.visits)

    def only(self, names: Iterable[str]) -> "Table":
        """Select columns."""
        columns = {name: self.columns[name] for name in names}
        return Table(columns, self.labels, self.units)

    def with_columns(self, columns: Mapping[str, Array | pd.Categorical]) -> "Table":
        """Return the table with more columns, or with some replaced."""
        return replace(self, columns={**self.columns, **columns})

    def present(self, names: Iterable[str]) -> tuple[Array, "Table"]:
        """Return the positions of the rows that have the named values, and those."""
        names = list(names)
        rows = np.flatnonzero(self.complete(names))
        own = self.only(name for name in names if name in self.columns)
        return rows, own if len(rows) == len(self) else own.take(rows)

    def complete(self, names: Iterable[str]) -> Array:
        """Mark the rows that have all the named values."""
        present = np.ones(len(self), bool)
        for name in names:
            present &= ~pd.isna(self.columns[name]) if name in self.columns else False
        return present

    def rows(self, mask: Array) -> str:
        """Name the marked rows, for a message."""
        labels = self.labels[mask].unique()
        more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
        return f"row{'s' * (len(labels) > 1)} {listing(labels[:5])}{more}"

    def to_frame(self) -> pd.DataFrame:
        """Return the columns as a frame."""
        return pd.DataFrame(self.columns, index=self.labels)

    def to_columns(self) -> Columns:
        """Return the table as data that can be read again, exactly."""
        visits = None if self.visits is None else self.visits.to_columns()
        return replace(Columns.of(self.to_frame()), verbatim=True, visits=visits)


def _with_visits(
    table: Table, frame: Columns, read: Callable[[Columns, list[str]], Table]
) -> Table:
    """Read the same columns of a frame's visits, if it has any."""
    if frame.visits is None:
        return table

    def coded(own: Table, source: Columns) -> Table:
        return own.with_columns({SUBJECT: source.get(SUBJECT).to_numpy(float)})

    visits = read(frame.visits, [n for n in table.columns if n in frame.visits])
    return replace(coded(table, frame), visits=coded(visits, frame.visits))


def read_training(
    frame: Columns, names: Iterable[str], categories: Collection[str]
) -> Table:
    """Read columns, deciding for each whether it holds numbers or categories."""
    columns = {}
    for name in names:
        column = frame.get(name)
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        if declared and name not in categories and not frame.verbatim:
            _refuse_labelled_numbers(name, column)
        if name in categories or declared:
            columns[name] = _categories(name, column)
        elif _holds_words(column):
            _refuse_text_numbers(name, column)
            columns[name] = _categories(name, column)
        else:
            columns[name] = as_numbers(name, column)
    table = Table(columns, frame.index, units_of(frame, columns))
    return _with_visits(table, frame, partial(read_training, categories=categories))


def read_like(
    frame: Columns, names: Iterable[str], training: Table, free: Collection[str] = ()
) -> Table:
    """Read new rows into the types, levels and units of the training columns.

    The ``free`` columns may hold any text.
    """
    columns = {}
    for name in names:
        column, like = frame.get(name), training.columns.get(name)
        if name in free:
            columns[name] = _categories(name, column)
        elif isinstance(like, pd.Categorical):
            codes = match_levels(name, _blank_to_missing(column), list(like.categories))
            columns[name] = pd.Categorical.from_codes(codes, dtype=like.dtype)
        else:
            values = as_numbers(name, column)
            columns[name] = in_training_unit(values, frame, name, training.units)
    table = Table(columns, frame.index, training.units)
    model = training if training.visits is None else training.visits
    return _with_visits(table, frame, partial(read_like, training=model, free=free))


def match_levels(name: str, values: Any, levels: list[Any]) -> Array:
    """Return the position of each value among the levels, or -1 if it is missing."""
    codes, found = pd.factorize(values)
    known = {level: position for position, level in enumerate(levels)}
    positions = [known.get(value) for value in found]
    if None in positions:
        known = {_spelling(level): k for k, level in enumerate(levels)} | known
        positions = [known.get(value, known.get(_spelling(value))) for value in found]
    unseen = [value for value, position in zip(found, positions) if position is None]
    if unseen:
        raise InputError(
            f"{name!r} has the value {listing(unseen)}, which was not seen in "
            f"training. The known levels are {listing(levels, 12)}. Recode or drop "
            "those rows."
        )
    return np.asarray(np.array([*positions, -1])[codes])


def level_named(name: Any, levels: list[Any]) -> Any:
    """Return the level that a name spells, as "2" does 2, or else the name."""
    name = _plain(name)
    if name in levels:
        return name
    text = as_text(name)
    return next((level for level in levels if as_text(level) == text), name)


def as_text(value: Any) -> str:
    """Return a value's text for comparisons. Conditions are held as 1 and 0."""
    text = _spelling(value)
    return {"TRUE": "1", "FALSE": "0"}.get(text.upper(), text)


def _spelling(value: Any) -> str:
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return unicodedata.normalize("NFC", str(int(value) if whole else value).strip())


def _holds_words(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column.dtype):
        return False
    return any(isinstance(value, str) for value in _distinct(column))


def _distinct(column: pd.Series) -> list[Any]:
    try:
        return list(column.dropna().unique())
    except (TypeError, NotImplementedError):
        raise InputError(
            f"Column {column.name!r} holds lists or other compound values. Give it one "
            "number or label a row."
        ) from None


def _blank_to_missing(column: pd.Series) -> pd.Series:
    blank = [v for v in _distinct(column) if isinstance(v, str) and not v.strip()]
    return column.mask(column.isin(blank)) if blank else column


def _refuse_text_numbers(name: str, column: pd.Series) -> None:
    values = [str(value) for value in _distinct(column)]
    numeric = sum(bool(_NUMERIC.fullmatch(value)) for value in values)
    words = [v for v in values if v.strip() and v.strip().casefold() not in _BLANKS]
    if numeric > 0.6 * len(words) or (len(values) > 50 and _start_with_digits(values)):
        raise _text_error(name, values)


def _refuse_labelled_numbers(name: str, column: pd.Series) -> None:
    """Refuse numbers that became categories because a few of them had a label."""
    levels = list(column.cat.categories)
    words = [level for level in levels if isinstance(level, str)]
    if words and len(levels) - len(words) > max(_FEW_NUMBERS, 2 * len(words)):
        raise InputError(
            f"Column {name!r} holds numbers, and the label {listing(words)}, so it was "
            "read as categories. Read the file with convert_categoricals=False, and "
            "set codes for missing values to NaN; if it is a category, write "
            f"C({name})."
        )


def _start_with_digits(values: list[str]) -> bool:
    return sum(value.strip()[:1].isdigit() for value in values) > 0.6 * len(values)


def _text_error(name: str, values: list[str], term: bool = True) -> InputError:
    example = next((v for v in values if not _PLAIN.fullmatch(v)), values[0])
    if re.search(r"\d,\d", example):
        remedy = "Read the file with decimal=',' or thousands=','"
    else:
        remedy = "Recode such cells and convert it with pd.to_numeric"
    other = f"; if it is a category, write C({name})" if term else ""
    return InputError(
        f"Column {name!r} holds text such as {example!r} where numbers are expected. "
        f"{remedy}{other}."
    )


def as_numbers(name: str, column: pd.Series, term: bool = True) -> Array:
    """Return a column as floats, refusing text and infinities.

    ``term`` says whether a formula could take it as a category instead.
    """
    if not pd.api.types.is_numeric_dtype(column.dtype) or column.dtype.kind == "c":
        column = column.astype(object)
        values = _distinct(column)
        real = Number | np.bool_
        odd = [v for v in values if not isinstance(v, real) or isinstance(v, complex)]
        if odd and isinstance(odd[0], str):
            raise _text_error(name, [str(value) for value in odd], term)
        if odd:
            raise InputError(
                f"Column {name!r} holds {type(odd[0]).__name__} values such as "
                f"{odd[0]}. Convert it to real numbers first."
            )
        column = column.where(column.notna(), np.nan)
    numbers = np.array(column.to_numpy(dtype=float, na_value=np.nan))
    if (infinite := np.isinf(numbers)).any():
        raise InputError(
            f"Column {name!r} is infinite in {Table({}, column.index).rows(infinite)}. "
            "Correct those values, or set them to NaN to leave the rows out."
        )
    return numbers


def _categories(name: str, column: pd.Series) -> pd.Categorical:
    column = as_labels(name, column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(column.cat.remove_unused_categories().cat.categories)
        codes = match_levels(name, column, levels)
        levels = [_plain(level) for level in levels]
    elif column.dtype.kind in "iuf":  # as a panel's many identifiers mostly are
        codes, numbers = pd.factorize(column, sort=True)
        levels = numbers.tolist()
        levels = list(map(_plain, levels)) if column.dtype.kind == "f" else levels
    else:
        levels = sorted_levels(_distinct(column))
        codes = match_levels(name, column, levels)
    ordered = getattr(column.dtype, "ordered", False)
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), ordered)


def _plain(level: Any) -> Any:
    """Return a level as a plain number or string, and 1.0 as 1."""
    level = level.item() if isinstance(level, np.generic) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, str | int | float) else str(level)


def sorted_levels(values: Iterable[Any]) -> list[Any]:
    """Return distinct values as plain levels, numbers before text."""
    return sorted({_plain(v) for v in values}, key=lambda v: (isinstance(v, str), v))


def as_labels(name: str, column: pd.Series) -> pd.Series:
    """Return labels with blanks missing, questioning any that is spelt in two ways.

    Levels, subjects, clusters and strata all pass through here.
    """
    if pd.api.types.is_numeric_dtype(column.dtype):
        return column
    column = _blank_to_missing(column)
    values = _distinct(column)
    if any(isinstance(value, str) for value in values):
        _check_levels(name, sorted_levels(values))
    return column


def _check_levels(name: str, levels: list[Any]) -> None:
    """Catch one label that was typed in two ways, and blanks typed as words."""
    spelt: dict[str, Any] = {}
    seen: dict[str, Any] = {}
    alike = []
    for level in levels:
        text = _spelling(level)
        if (other := spelt.setdefault(text, level)) is not level:
            raise InputError(
                f"Column {name!r} has both {other!r} and {level!r}. Make them one "
                "level, for example with .astype(str).str.strip().str.normalize('NFC')."
            )
        key = unicodedata.normalize("NFKC", text).casefold()
        key = re.sub(r"^0*(\d+)(\.0+)?$", r"\1", key.rstrip(".") or key)
        if (other := seen.setdefault(key, level)) is not level:
            alike.append(f"{other!r} and {level!r}")
        if key in _BLANKS - {"na", "-"}:
            warn(
                f"Column {name!r} has the level {level!r}, fitted as a category. If it "
                "means missing, replace it with NaN."
            )
    if alike:
        more = f", as do {len(alike) - 1:,} more pairs" if len(alike) > 1 else ""
        warn(
            f"Column {name!r} has the levels {alike[0]}, which differ only in case, "
            f"zeros or punctuation{more}. If they are one category, recode one first."
        )
