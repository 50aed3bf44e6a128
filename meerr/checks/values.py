"""Warnings of cells that are likelier to be slips or codes than data."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.checks.repeats import Repeats
from meerr.core.offers import Offer
from meerr.data.table import Table
from meerr.data.visits import holder
from meerr.encoding.design import Design
from meerr.errors import listing
from meerr.estimators.record import Record

_CODE = re.compile(r"-?([6-9])\1*[6-9]?(\.[6-9]+)?|-1")
_MOST_CODES = 3  # at one end of a column
_MOST_CODED = 0.15  # the share of rows, beyond which a value is part of the design
# How far a value lies beyond the rest, in their range: if it is spelt like a code
# and repeats, and if only one of those holds.
_CODE_GAP = 1.0
_FAR_GAP = 4.0
_SCREENED = 20_000  # rows
_RARE_ROWS = 5
_GROSS = 10.0  # an error, in robust sds
_GROSS_SHARE = 0.3  # of all squared errors, that a few gross ones must hold


def far_values(design: Design) -> Iterator[str]:
    """Warn of a few identical values far beyond the rest, which hide each other."""
    compiled = design.schema.compiled
    readings = (name for reader in compiled.readers for name in reader.reading_columns)
    truths = (reader.validation for reader in compiled.readers)
    names = *readings, *truths, *design.outcome.columns, *compiled.covariates
    for name in dict.fromkeys(names):
        table = holder(design.table, [str(name)])
        column = table.columns.get(str(name))
        if not isinstance(column, np.ndarray):
            continue
        codes = [*_far_end(column), *(-v for v in _far_end(-column, -1))]
        if codes:
            rest = column[~np.isin(column, codes)]
            yield (
                f"Column {name!r} is {listing(f'{v:.10g}' for v in codes)} in "
                f"{table.rows(np.isin(column, codes))}, and from {np.nanmin(rest):.4g} "
                f"to {np.nanmax(rest):.4g} elsewhere. If that is a code for a missing "
                "value, replace it with NaN."
            )


def _far_end(column: Array, sign: int = 1) -> list[float]:
    """Return the largest values of a column, if they stand apart as codes do."""
    # Codes would have the upper half of the range to themselves.
    middle = (np.fmin.reduce(column) + np.fmax.reduce(column)) / 2
    first = column[:_SCREENED]
    if len(np.unique(first[first > middle])) > _MOST_CODES:
        return []
    rest = column[~np.isnan(column)]
    size, least = len(rest), rest.min(initial=np.inf)
    taken: list[float] = []
    found: list[float] = []
    spelt = True
    for _ in range(_MOST_CODES if size else 0):
        top = rest.max()
        below = rest[rest < top]
        if len(below) < (1 - _MOST_CODED) * size or below.max() == least:
            break
        repeats = len(rest) - len(below) > 1
        # A code is seldom followed by a real value that is larger still.
        spelt &= bool(_CODE.fullmatch(f"{sign * top:.10g}"))
        signs = spelt + repeats
        taken.append(float(top))
        gap = (top - below.max()) / (below.max() - least)
        if gap > (np.inf, _FAR_GAP, _CODE_GAP)[signs]:
            found = taken.copy()
        rest = below
    return found


def rare_levels(design: Design) -> Iterator[str]:
    """Warn of a level that one row has, or that a few rows spell in their own way."""
    for name in design.predictor.columns:
        column = design.table.columns[name]
        if isinstance(column, pd.Categorical):
            yield from _rare_level(name, column, design.table)


def _rare_level(name: str, column: pd.Categorical, table: Table) -> Iterator[str]:
    counts = pd.Series(np.bincount(column.codes), column.categories)
    letters = {own: re.sub(r"[\W_]", "", str(own)).casefold() for own in counts.index}
    common = {letters[level]: level for level in counts.index[counts > 10 * _RARE_ROWS]}
    for level, count in counts[counts <= _RARE_ROWS].sort_values().items():
        twin = common.get(letters[level]) if isinstance(level, str) else None
        if twin is not None or count == 1:
            remedy = "Merge it with another level, or drop it"
            if twin is not None:
                remedy = f"If it means {twin!r}, recode it"
            yield (
                f"Column {name!r} has the level {level!r} only in "
                f"{table.rows(np.asarray(column == level))}, so the standard error of "
                f"its coefficient means little. {remedy}."
            )
            return


def gross_errors(record: Record) -> Iterator[str]:
    """Warn of a few readings whose errors make up much of the error's variance."""
    design = record.design
    for k, (reader, variable) in design.additive.items():
        repeats = Repeats.of(record, k)
        heavy = reader.distribution.reach > 10
        if repeats is None or heavy or Offer.VARIANCE not in variable.offers:
            continue
        sizes = repeats.squares / repeats.df
        # The median of a squared normal is 0.45. Rounded readings can tie in most rows.
        usual = max(np.median(sizes) / 0.45, np.quantile(sizes, 0.9) / 2.7)
        gross = sizes > _GROSS**2 * usual
        share = repeats.squares[gross].sum() / repeats.squares.sum()
        if share < _GROSS_SHARE or gross.sum() > max(_RARE_ROWS, 0.005 * len(gross)):
            continue
        where = "the external study"
        if repeats.rows is not None:
            marked = np.zeros(len(design.table), bool)
            marked[design.order[repeats.rows[gross]]] = True
            where = design.table.rows(marked)
        yield (
            f"The readings of {reader.name} disagree grossly in {where}, which makes "
            f"up {share:.0%} of the error's variance. Check {reader.label} there, and "
            "set a slip to NaN."
        )
