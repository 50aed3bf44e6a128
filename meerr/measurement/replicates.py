"""Readings that cannot be replicates: copies, and items that are keyed in reverse."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.errors import listing

_MOST_ITEMS = 50
_LEAST_ROWS = 10
_REVERSED = 4.0  # standard errors by which a correlation lies below zero


def false_replicates(values: Array, labels: list[str], name: str) -> Iterator[str]:
    """Name the readings (k, n) that copy the first, or fall as the others rise."""
    items = pd.DataFrame(values[:_MOST_ITEMS].T)
    correlations = np.nan_to_num(items.corr(min_periods=_LEAST_ROWS).to_numpy())
    for first, second in np.argwhere(np.triu(correlations, 1) > 1 - 1e-12)[:1]:
        if (items[first] - items[second]).abs().max() == 0:
            yield (
                f"{labels[second]} is a copy of {labels[first]}, so it shows none of "
                f"the error of {name}, which goes uncorrected. Leave it out."
            )
    if against := _against_the_rest(items, correlations):
        yield (
            f"Among the readings of {name}, {listing(labels[k] for k in against)} goes "
            "down as the rest go up, so they cannot be replicates and the fit is "
            "wrong. Reverse a reverse-keyed item first: on a scale of 1 to 5, take it "
            "from 6."
        )


def _against_the_rest(items: pd.DataFrame, correlations: Array) -> list[int]:
    """Return the smaller camp of items, if they clearly oppose the larger."""
    signs = np.sign(np.linalg.eigh(correlations)[1][:, -1])
    signs *= np.sign(signs.sum()) or signs[np.flatnonzero(signs)[0]]
    rest = items.loc[:, signs > 0].mean(axis=1)
    found = []
    for k in np.flatnonzero(signs < 0):
        both = pd.concat([items[k], rest], axis=1).dropna().rank()
        z = both.corr().iloc[0, 1] * len(both) ** 0.5
        if len(both) > _LEAST_ROWS and z < -_REVERSED:
            found.append(int(k))
    return found
