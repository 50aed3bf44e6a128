"""The engine's parameters under the user's names and in the user's units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.design.build import Design
from meerr.errors import InputError, listing


def label_parameters(
    design: Design, theta: Array, covariance: Array, reported: Array, held: Array
) -> tuple[pd.Series, pd.DataFrame]:
    """Return the estimates and their covariance: coefficients, sigma, measurement.

    The covariance carries the factor ``n / (n - p)``. A parameter held on a bound has
    none.
    """
    n, p, gauge = design.problem.n, design.problem.p, design.gauge
    names = [*design.predictor.names, "sigma", *gauge.unknowns]
    jacobian = np.eye(len(theta))
    jacobian[:p, :p] = design.coordinates.unwhiten
    jacobian[-2, -2] = 1 / gauge.slope_factor
    values = jacobian @ theta
    for k in [p] if gauge.part.error.kind == "var" else [p, -1]:
        values[k] = np.sqrt(theta[k])
        jacobian[k, k] = 0.5 / values[k] if values[k] else 0.0
    matrix = jacobian @ covariance @ jacobian.T * n / (n - p)
    matrix[held] = matrix[:, held] = np.nan
    terms = *gauge.part.shifts, gauge.part.slope
    written = p + 1 + np.argsort([term.source.start for term in terms], kind="stable")
    order = [k for k in (*range(p + 1), *written, len(theta) - 1) if reported[k]]
    index = pd.Index([names[k] for k in order], dtype=object)
    if index.has_duplicates:
        raise InputError(
            f"Two parameters would be named {listing(index[index.duplicated()])}. "
            "Rename the column or the parameter."
        )
    matrix = matrix[np.ix_(order, order)]
    return pd.Series(values[order], index), pd.DataFrame(matrix, index, index)


def read_start(design: Design, given: Any) -> Array | None:
    """Return start values for the coefficients in the engine's coordinates."""
    if given is None:
        return None
    names = design.predictor.names
    if isinstance(given, Mapping | pd.Series) and all(name in given for name in names):
        given = [given[name] for name in names]
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    estimated = int((design.problem.scored | design.problem.staged).sum())
    if (
        values.shape not in ((len(names),), (estimated,))
        or not np.isfinite(values).all()
    ):
        raise InputError(
            f"start_params needs a finite number for each of {listing(names, 20)}, in "
            "that order or by name."
        )
    return np.linalg.solve(design.coordinates.unwhiten, values[: len(names)])
