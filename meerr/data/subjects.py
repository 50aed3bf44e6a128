"""A long table, with a row for each reading, made wide."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from meerr.data.frames import Columns
from meerr.data.table import as_labels
from meerr.errors import InputError, listing


def visit_name(column: str, visit: int) -> str:
    """Return the name of the column that holds a subject's reading, counted from 0."""
    return f"{column}[{visit + 1}]" if visit else column


def widen(
    frame: Columns, subject: str, readings: Collection[str], others: Collection[str]
) -> tuple[Columns, int]:
    """Return a row for each subject, and the most readings that any has."""
    if subject not in frame:
        raise InputError(f"subject=: {frame.absence(subject)}")
    codes, subjects = pd.factorize(as_labels(subject, frame.get(subject)), sort=True)
    if (codes < 0).any():
        rows = listing(frame.index[codes < 0][:5])
        raise InputError(f"subject= is missing in row {rows}. Fill it in, or drop it.")
    index, columns = pd.RangeIndex(len(subjects)), {}
    for name in others:
        groups = frame.get(name).reset_index(drop=True).groupby(codes)
        if (varies := groups.nunique().to_numpy() > 1).any():
            raise InputError(
                f"{name!r} differs between the rows of subject "
                f"{listing(subjects[varies][:3])}, and only readings may. Give each "
                "subject one value, such as that of the first visit."
            )
        columns[name] = groups.first()
    long = pd.DataFrame({n: frame.get(n).reset_index(drop=True) for n in readings})
    read = long.notna().any(axis=1).to_numpy()
    long, codes = long[read], codes[read]
    visits = long.groupby(codes).cumcount().to_numpy()
    most = int(np.max(visits, initial=0)) + 1
    for visit in range(most):
        rows = long[visits == visit].set_axis(codes[visits == visit]).reindex(index)
        columns.update({visit_name(name, visit): rows[name] for name in readings})
    wide = pd.DataFrame(columns, index).set_axis(pd.Index(subjects, name=subject))
    return Columns.of(wide), most
