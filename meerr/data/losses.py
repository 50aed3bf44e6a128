"""Incomplete rows that are not a scattering, but a whole class of the data."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import special

from meerr._arrays import Array
from meerr.data.table import Table
from meerr.errors import listing, warn

_MOST_LEVELS = 50  # beyond which labels are identifiers, or numbers are continuous
_REMNANT = 0.1  # a class is lost if it is kept at under this share of the others' rate
_CHANCE = 1e-3  # of a warning, when rows are incomplete at random


def classes_of(table: Table) -> Iterator[tuple[str, Array]]:
    """Yield each level of each column, and the ends at which numbers may pile up."""
    for name, column in table.columns.items():
        codes, levels = pd.factorize(column, sort=True)
        if len(levels) <= _MOST_LEVELS:
            chosen = list(range(len(levels)))
        else:
            chosen = [0, len(levels) - 1] * isinstance(column, np.ndarray)
        for k in chosen:
            level = levels[k]
            shown = f"{level:g}" if isinstance(level, float) else listing([level])
            yield f"rows where {name!r} is {shown}", codes == k


def _chance(size: int, kept: int, rows: int, all_kept: int) -> float:
    """Return the chance that so few of a class are kept, if all rows are alike."""

    def ways(n: int, k: Array | int) -> Array:
        return np.asarray(-np.log(n + 1) - special.betaln(n - k + 1, k + 1))

    few = np.arange(max(0, all_kept - rows + size), kept + 1)
    logs = ways(size, few) + ways(rows - size, all_kept - few) - ways(rows, all_kept)
    return float(np.exp(logs).sum())


def warn_of_lost_class(
    table: Table,
    wanted: Array,
    kept: Array,
    special_classes: Mapping[str, Array],
    required: list[str],
) -> None:
    """Name the class whose loss is least like chance, if there is one.

    Any loss beyond chance counts for the ``special_classes``, since it biases the fit.
    """
    rows, all_kept = int(wanted.sum()), int(kept.sum())
    found, tried = [], 0
    sources = (special_classes.items(), 1), (classes_of(table), _REMNANT)
    for source, remnant in sources:
        for name, members in source:
            size, left = int((members & wanted).sum()), int((members & kept).sum())
            tried += size > 1
            if left * (rows - size) < remnant * (all_kept - left) * size:
                chance = _chance(size, left, rows, all_kept)
                found.append((chance, name, size, left, members & wanted & ~kept))
    found = [each for each in found if each[0] * max(tried, 1) < _CHANCE]
    if not found:
        return
    _, name, size, left, lost = min(found, key=lambda each: each[0])
    gaps = [n for n in required if not table.complete([n])[lost].all()]
    gaps = [n for n in gaps if not table.complete([n])[lost].any()] or gaps
    count = f"{size - left:,} of the" if left else "All"
    warn(
        f"{count} {size:,} {name} are dropped, since they lack {listing(gaps)}. That "
        "is no random loss, so the fit does not speak for such rows, and may be "
        "biased. Fill in those values (for a limit's error sd, a typical one), or "
        "leave the rows out with subset=."
    )
