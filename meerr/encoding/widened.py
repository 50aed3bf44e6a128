"""New long rows for results of format 3, whose formula has a column for each visit."""

import numpy as np
import pandas as pd

from meerr.data.frames import Columns
from meerr.data.options import Options
from meerr.data.subjects import LongTable
from meerr.errors import InputError


def _visit_name(column: str, visit: int) -> str:
    return f"{column}[{visit + 1}]" if visit else column


def widened(frame: Columns, options: Options, known: list[str]) -> Columns:
    """Return a row for each subject, with the ``known`` columns of training."""
    assert options.subject is not None
    long = LongTable.of(frame, options.subject)
    readings = [name for name in options.visit_columns if name in frame]
    columns = {}
    for name in (name for name in known if name in frame and name not in readings):
        long.require_one_value(name, repr(name), "and only readings may")
        columns[name] = long.first(name).reset_index(drop=True)
    cells = pd.DataFrame({n: frame.get(n).reset_index(drop=True) for n in readings})
    read = cells.notna().any(axis=1).to_numpy()
    cells, codes = cells[read], long.codes[read]
    visits = cells.groupby(codes).cumcount().to_numpy()
    most, index = int(np.max(visits, initial=0)) + 1, pd.RangeIndex(len(long.subjects))
    if any(_visit_name(name, most - 1) not in known for name in readings):
        raise InputError(
            f"A new subject has {most} readings, more than these older results can "
            "take. Fit the model again."
        )
    for visit in range(most):
        rows = cells[visits == visit].set_axis(codes[visits == visit]).reindex(index)
        columns.update({_visit_name(name, visit): rows[name] for name in readings})
    return Columns.of(pd.DataFrame(columns, index).set_axis(long.subjects))
