"""The internal parameters under the user's names and in the user's units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.encoding.design import Design
from meerr.errors import InputError, listing


def _names(design: Design) -> Array:
    layout = design.problem.layout
    names = np.array([name for block in layout.blocks for name in block.labels], object)
    if design.problem.outcome.dispersion is not None:
        names[layout.span("sigma")] = "sigma:Intercept"
    if design.problem.several:
        for variable in design.problem.measurement.latents:
            names[layout.span(variable.block("power"))] = f"boxcox({variable.name})"
    return names


def _in_user_units(design: Design, theta: Array) -> tuple[Array, Array]:
    """Return the parameters as they are reported, and the Jacobian of that map."""
    layout = design.problem.layout
    values = theta.copy()
    inner = np.ones(len(theta))
    outer = np.diag(1 / layout.each("unit"))
    mean = layout.span("mean")
    outer[mean, mean] = design.coordinates.unwhiten
    roots = layout.each("as_sd").copy()
    if (unwhiten := design.coordinates.unwhiten_dispersion) is not None:
        sigma = layout.span("sigma")
        roots[sigma] = False
        values[sigma] = np.log(theta[sigma]) / 2
        inner[sigma] = 0.5 / theta[sigma]
        both = np.flatnonzero(layout.marks("sigma", "dispersion"))
        outer[both, layout.span("dispersion")] = unwhiten[:, 1:]
    values[roots] = np.sqrt(theta[roots])
    inner[roots] = 0.5 / np.where(values[roots] > 0, values[roots], np.inf)
    jacobian = outer * inner
    for variable in design.problem.measurement.variables:
        # The error's size was held in the pivot's units while the power moved.
        error = layout.span(variable.block("error"))
        power = layout.span(variable.block("power"))
        order = np.where(roots[error], 1, 2)
        jacobian[error, power] += np.c_[order * values[error] * np.log(variable.pivot)]
    return outer @ values, jacobian


def _reported_order(design: Design, reported: Array) -> Array:
    """Return positions in the layout's order, with a part's terms as written."""
    layout = design.problem.layout
    order = np.arange(len(layout))
    for variable in design.problem.measurement.variables:
        own = layout.marks(variable.block("bias"), variable.block("slope"))
        as_written = np.argsort(layout.each("written_at")[own], kind="stable")
        order[own] = order[own][as_written]
    return np.asarray(order[(reported & layout.each("shown"))[order]])


def label_parameters(
    design: Design, theta: Array, covariance: Array, reported: Array, at_bound: Array
) -> tuple[pd.Series, pd.DataFrame]:
    """Return the estimates and their covariance. A parameter on a bound has none."""
    values, jacobian = _in_user_units(design, theta)
    matrix = jacobian @ covariance @ jacobian.T
    matrix[at_bound] = matrix[:, at_bound] = np.nan
    order = _reported_order(design, reported)
    index = pd.Index(_names(design)[order], dtype=object)
    if index.has_duplicates:
        raise InputError(
            f"Two parameters would be named {listing(index[index.duplicated()])}. "
            "Rename the column or the parameter."
        )
    matrix = matrix[np.ix_(order, order)]
    return pd.Series(values[order], index), pd.DataFrame(matrix, index, index)


def parameter_ranges(design: Design) -> pd.DataFrame:
    """Return the ``lower`` and ``upper`` values of each bounded parameter."""
    problem, layout = design.problem, design.problem.layout
    lower = np.where(layout.each("lower") >= 0, 0.0, -np.inf)
    upper = layout.each("most")
    if problem.outcome.dispersion is not None:
        lower = layout.put(lower, "sigma", -np.inf)
    for pair in problem.measurement.pairs:
        lower = layout.put(lower, pair.block, -1)
        upper = layout.put(upper, pair.block, 1)
    bounded = np.isfinite(lower) & (layout.estimated | layout.marks("sigma"))
    table = pd.DataFrame({"lower": lower, "upper": upper}, _names(design))[bounded]
    return table[~table.index.duplicated()]


def read_start(design: Design, given: Any) -> Array | None:
    """Return start values for the coefficients in the internal coordinates."""
    if given is None:
        return None
    names = design.predictor.names
    if isinstance(given, Mapping | pd.Series) and all(name in given for name in names):
        given = [given[name] for name in names]
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    sizes = len(names), int(design.problem.layout.estimated.sum())
    if values.ndim != 1 or len(values) not in sizes or not np.isfinite(values).all():
        raise InputError(
            f"start_params needs a finite number for each of {listing(names, 20)}, in "
            "that order or by name."
        )
    unwhiten = design.coordinates.unwhiten
    return np.asarray(np.linalg.solve(unwhiten, values[: len(names)]))
