"""Every method that can fit a model, side by side."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from meerr.arguments import Seed, as_seed, check_alpha
from meerr.errors import require_choice
from meerr.estimators.registry import ESTIMATORS, applicable
from meerr.model import MeasurementErrorModel, design_of
from meerr.studies.running import Row, recording, run

_COLUMNS = ["estimate", "bse", "lower", "upper"]


def compare_methods(
    model: MeasurementErrorModel,
    methods: Iterable[str] | None = None,
    *,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit a model naively and by every correction that applies to it.

    Parameters
    ----------
    model : MeasurementErrorModel
    methods : list of str, optional
        As ``fit`` names them, to choose among them.
    alpha : float
        One minus the confidence level.
    n_jobs, random_state, progress
        As for `simulate`.

    Returns
    -------
    pandas.DataFrame
        A row for each ``parameter`` of the mean and ``method``: the ``estimate``, its
        ``bse``, ``lower`` and ``upper`` confidence limits, ``failed`` and any
        ``message``.

    Examples
    --------
    >>> import meerr
    >>> bp = meerr.datasets.load("nhanes_bp")
    >>> model = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp)
    >>> table = meerr.studies.compare_methods(model, ["naive", "moments"])
    >>> table.query("parameter == 'X'")["estimate"].round(2).tolist()
    [0.29, 0.31]
    """
    design = design_of(model)
    if methods is None:
        corrections = [name for name in applicable(design) if ESTIMATORS[name].corrects]
        methods = ["naive", *corrections]
    names = [methods] if isinstance(methods, str) else list(methods)
    for name in names or [""]:
        require_choice("methods", name, ESTIMATORS)
    shared = check_alpha(alpha), as_seed(random_state)
    tasks = [(model, name, *shared) for name in names]
    table = run(_fit, tasks, "fitting", n_jobs, progress)
    position = table["parameter"].map(model.exog_names.index)
    order = np.argsort(position.to_numpy(), kind="stable")
    return table.iloc[order].reset_index(drop=True)


def _fit(
    model: MeasurementErrorModel, method: str, alpha: float, seed: int
) -> list[Row]:
    table = pd.DataFrame(np.nan, model.exog_names, _COLUMNS)
    status: Row = {}
    with recording(status):
        results = model.fit(method, random_state=seed)
        status["failed"] = not results.converged
        tidy = results.tidy(alpha)[["estimate", "std_error", "conf_low", "conf_high"]]
        table = tidy.reindex(model.exog_names).set_axis(_COLUMNS, axis=1)
    each = table.iterrows()
    return [{"parameter": name, "method": method, **row} | status for name, row in each]
