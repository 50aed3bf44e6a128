"""Plots of the studies' tables."""

from typing import TYPE_CHECKING

import pandas as pd

from meerr.errors import InputError, listing, require_choice
from meerr.report import plots
from meerr.studies.scoring import grouping

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_study(
    study: pd.DataFrame, measure: str = "length", *, ax: "Axes | None" = None
) -> "Figure":
    """Draw a box for each method, side by side within each scenario.

    Parameters
    ----------
    study : pandas.DataFrame
        From `simulate`, `cross_validate` or `alzheimers_study`.
    measure : str
        A column of it, such as "coverage".
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from meerr import studies
    >>> scenario = studies.paper_scenario(2, mean_model=1)
    >>> study = studies.simulate(scenario, 100, 2, methods=["m3s"], progress=False)
    >>> figure = studies.plot_study(study, "coverage")
    """
    varied = [name for name in grouping(study)[:-1] if study[name].nunique() > 1]
    require_choice("measure", measure, study.select_dtypes("number").columns)
    cells = study.groupby(varied, sort=False) if varied else [((), study)]
    groups = {
        "\n".join(f"{name} = {value}" for name, value in zip(varied, key)): {
            str(method): values.dropna().to_numpy()
            for method, values in cell.groupby("method", sort=False)[measure]
        }
        for key, cell in cells
    }
    failed = int(study["failed"].sum())
    xlabel = "setting" if varied else "method"
    xlabel += f" ({failed} of {len(study)} runs failed)" * bool(failed)
    return plots.draw_boxes(plots.axes(ax, xlabel, measure), groups)


def plot_sensitivity(
    table: pd.DataFrame,
    parameter: str,
    by: str = "error_sd",
    *,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot a coefficient with its confidence limits against the assumed error.

    Parameters
    ----------
    table : pandas.DataFrame
        From `sensitivity`.
    parameter : str
        A parameter's name, or "length" for the prediction interval's.
    by : {"error_sd", "reliability", "sensitivity", "specificity", "matrix"}
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import meerr
    >>> bp = meerr.datasets.load("nhanes_bp")
    >>> model = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp)
    >>> table = meerr.studies.sensitivity(model, error_sd=[0, 5], method="moments")
    >>> figure = meerr.studies.plot_sensitivity(table, "X")
    """
    choices = ["error_sd", "reliability", "sensitivity", "specificity", "matrix"]
    require_choice("by", by, choices)
    needed = [by, "parameter", "estimate", "lower", "upper", "length", "failed"]
    if not isinstance(table, pd.DataFrame) or not set(needed) <= set(table.columns):
        raise InputError(
            f"Expected the table from sensitivity, with {listing(needed)}."
        )
    names = list(table["parameter"].unique())
    require_choice("parameter", parameter, [*names, "length"])
    own = parameter in names
    rows = table[table["parameter"] == (parameter if own else names[0])].sort_values(by)
    columns = ["estimate", "lower", "upper"] if own else ["length"]
    values = rows[columns].mask(rows["failed"], axis=0).to_numpy().T
    xlabel = "assumed " + by.replace("_", " ")
    ax = plots.axes(ax, xlabel, parameter if own else "prediction interval's length")
    impossible = rows.get("impossible", rows["failed"] & False).to_numpy()
    failed = rows["failed"].to_numpy()
    return plots.draw_path(ax, rows[by].to_numpy(), values, failed, impossible)
