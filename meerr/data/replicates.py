"""A survey's replicate weights, with the factors that R's survey gives each kind."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meerr.data.frames import Columns
from meerr.errors import InputError, InputTypeError, require_choice

KINDS = "BRR", "Fay", "JK1", "bootstrap", "successive-difference"


def replicate_scale(kind: str | None, count: int, rho: float | None) -> float:
    """Return what multiplies the replicates' sum of squares."""
    require_choice("replicate_type", kind, KINDS)
    if (kind == "Fay") != (rho is not None) or not 0 <= (rho or 0) < 1:
        raise InputError("replicate_type='Fay' and a rho= from 0 to 1 go together.")
    if kind == "JK1":
        return (count - 1) / count
    if kind == "bootstrap":
        return 1 / (count - 1)
    return (4 if kind == "successive-difference" else 1) / (
        count * (1 - (rho or 0)) ** 2
    )


def replicate_columns(frame: Columns, given: Any) -> Mapping[str, Any]:
    """Return the weights by name, given names, a pattern for them, or a table."""
    if isinstance(given, str):
        try:
            given = [name for name in frame.names if re.fullmatch(given, name)]
        except re.error:
            given = []
    if isinstance(given, list | tuple | pd.Index) and all(
        isinstance(n, str) for n in given
    ):
        given = pd.DataFrame({name: frame.get(name) for name in given})
    if np.ndim(given) != 2 or np.shape(given)[1] < 4:
        raise InputTypeError(
            "replicate_weights= takes four or more columns: their names, a pattern "
            "such as 'rep[0-9]+', or a table of them."
        )
    columns = (
        given.items()
        if isinstance(given, pd.DataFrame)
        else enumerate(np.transpose(given))
    )
    return {f"replicate {k + 1}": column for k, (_, column) in enumerate(columns)}
