"""How the results depend on the assumed size of the error."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from meerr.arguments import check_alpha
from meerr.checks.diagnostics import is_contradicted
from meerr.core.offers import Offer
from meerr.encoding.reuse import with_error
from meerr.errors import InputError, InputTypeError, require_choice
from meerr.model import MeasurementErrorModel, design_of
from meerr.results import analysis_of
from meerr.studies.running import Row, recording, run

_RELIABILITIES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5)


def sensitivity(
    model: MeasurementErrorModel,
    *,
    error_sd: Iterable[float] | None = None,
    reliability: Iterable[float] | None = None,
    latent: str | None = None,
    method: str | None = None,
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
    latent : str, optional
        Whose error is varied; by default the first latent variable's.
    method : str, optional
        As for ``fit``.
    alpha : float
        One minus the level of the confidence and prediction intervals.
    n_jobs, progress
        As for `simulate`.

    Returns
    -------
    pandas.DataFrame
        A row for each value and ``parameter``: ``error_sd``, ``reliability``, the
        ``estimate``, its ``bse``, ``lower`` and ``upper`` confidence limits, the mean
        ``length`` of the prediction intervals, ``impossible`` where the data rule that
        error out, ``failed`` and any ``message``.
    """
    parts = {
        device.name: (device, own) for device, own in design_of(model).additive.values()
    }
    latent = next(iter(parts)) if latent is None else latent
    require_choice("latent", latent, parts)
    device, variable = parts[latent]
    if error_sd is not None and reliability is not None:
        raise InputError("Give error_sd= or reliability=, not both.")
    if device.per_row or Offer.VARIANCE not in variable.offers:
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
    shared = model, latent, method, check_alpha(alpha)
    tasks = [(*shared, kind, float(value)) for value in numbers]
    return run(_assume, tasks, "refitting", n_jobs, progress)


def _assume(
    model: MeasurementErrorModel,
    latent: str,
    method: str | None,
    alpha: float,
    kind: str,
    value: float,
) -> list[Row]:
    design = design_of(model)
    device, variable = next(
        own for own in design.additive.values() if own[0].name == latent
    )
    share = max(device.error_share(value), 0)
    sd = value if kind == "error_sd" else np.sqrt(share * device.spread)
    reliability = variable.reliability(device.spread, sd**2)
    assumed = {"error_sd": sd, "reliability": reliability, kind: value}
    table = pd.DataFrame(
        np.nan, model.exog_names, ["estimate", "bse", "lower", "upper", "length"]
    )
    status: Row = {"impossible": reliability <= 0}
    with recording(status):
        size = f"{kind.removeprefix('error_')}={value!r}"
        results = type(model)(with_error(design, {latent: size})).fit(method)
        status["failed"] = not results.converged
        status["impossible"] = is_contradicted(analysis_of(results).findings)
        limits = results.conf_int(alpha)
        columns = results.params, results.bse, limits[0], limits[1]
        table = pd.DataFrame(dict(zip(table.columns, columns))).assign(length=np.nan)
        if not design.problem.outcome.times:
            intervals = results.predict_interval(alpha=alpha)
            table["length"] = (intervals["upper"] - intervals["lower"]).mean()
    records = table.rename_axis("parameter").reset_index().to_dict("records")
    return [assumed | record | status for record in records]
