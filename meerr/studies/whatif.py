"""How the results depend on the assumed size of the error."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from meerr.arguments import check_alpha
from meerr.errors import InputError, InputTypeError
from meerr.model import MeasurementErrorModel, require_model
from meerr.studies.running import Row, recording, run

_RELIABILITIES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5)


def sensitivity(
    model: MeasurementErrorModel,
    *,
    error_sd: Iterable[float] | None = None,
    reliability: Iterable[float] | None = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Refit the model under each of several assumed sizes of the error.

    Parameters
    ----------
    model : MeasurementErrorModel
        Whatever it says of the error's size is replaced.
    error_sd, reliability : list of float, optional
        The values to assume for one reading. Give one of the two; the default is
        reliabilities from 1 down to 0.5.
    alpha : float
        One minus the level of the confidence and prediction intervals.
    n_jobs, progress
        As for `simulate`.

    Returns
    -------
    pandas.DataFrame
        A row for each value and ``parameter``: ``error_sd``, ``reliability``, the
        ``estimate``, its ``bse``, ``lower`` and ``upper`` confidence limits, the mean
        ``length`` of the prediction intervals, ``failed`` and any ``message``.
    """
    gauge = require_model(model)._design.gauge
    if error_sd is not None and reliability is not None:
        raise InputError("Give error_sd= or reliability=, not both.")
    if gauge.per_row:
        raise InputError(
            "This model has an sd for each row, which one assumed value would erase. "
            "Refit it with the column scaled, as in N(0, 1.2 * s)."
        )
    kind, values = "error_sd", error_sd
    if values is None:
        kind, values = (
            "reliability",
            _RELIABILITIES if reliability is None else reliability,
        )
    try:
        numbers = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim != 1 or not len(numbers) or not np.isfinite(numbers).all():
        raise InputTypeError(f"{kind}= takes a list of numbers, not {values!r}.")
    tasks = [(model, kind, float(value), check_alpha(alpha)) for value in numbers]
    return run(_assume, tasks, "refitting", n_jobs, progress)


def _assume(
    model: MeasurementErrorModel, kind: str, value: float, alpha: float
) -> list[Row]:
    spread = model._design.gauge.spread
    sd = value if kind == "error_sd" else np.sqrt(max(1 - value, 0) * spread)
    assumed = {"error_sd": sd, "reliability": 1 - sd**2 / spread, kind: value}
    table = pd.DataFrame(
        np.nan, model.exog_names, ["estimate", "bse", "lower", "upper", "length"]
    )
    status: dict[str, Any] = {}
    with recording(status):
        size = f"{kind.removeprefix('error_')}={value!r}"
        results = model._with_error(size).fit()
        status["failed"] = not results.converged
        limits, intervals = (
            results.conf_int(alpha),
            results.predict_interval(alpha=alpha),
        )
        columns = results.params, results.bse, limits[0], limits[1]
        table = pd.DataFrame(dict(zip(table.columns, columns)))
        table["length"] = (intervals["upper"] - intervals["lower"]).mean()
    records = table.rename_axis("parameter").reset_index().to_dict("records")
    return [assumed | record | status for record in records]
