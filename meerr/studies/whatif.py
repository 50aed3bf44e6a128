"""How the results depend on the assumed size of the error."""

import itertools
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import pandas as pd

from meerr.arguments import check_alpha, check_numbers
from meerr.checks.diagnostics import is_contradicted
from meerr.core.offers import Offer
from meerr.encoding.design import Design
from meerr.encoding.reuse import with_error, with_rates
from meerr.errors import InputError, require_choice
from meerr.measurement.misclassified import Misclassified
from meerr.model import MeasurementErrorModel, design_of
from meerr.results import analysis_of
from meerr.studies.running import Row, recording, run

_RELIABILITIES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5)


def sensitivity(
    model: MeasurementErrorModel,
    *,
    error_sd: Iterable[float] | None = None,
    reliability: Iterable[float] | None = None,
    sensitivity: Iterable[float] | float | None = None,
    specificity: Iterable[float] | float | None = None,
    matrix: Iterable[pd.DataFrame] | None = None,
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
    sensitivity, specificity : float or list of float, optional
        For a misclassified variable with two levels. Every pair of them is assumed.
    matrix : list of DataFrame, optional
        For more levels. The table numbers the matrices from 0.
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
        error out, ``failed`` and any ``message``. For a category, the assumed rates
        replace the first two columns.

    Examples
    --------
    >>> import meerr
    >>> bp = meerr.datasets.load("nhanes_bp")
    >>> model = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp)
    >>> table = meerr.studies.sensitivity(model, reliability=[1, 0.5], method="moments")
    >>> slopes = table.query("parameter == 'X'")["estimate"]
    >>> print(round(slopes.iloc[1] / slopes.iloc[0], 1))
    2.0
    """
    design = design_of(model)
    readers = {reader.name: reader for reader in design.measurements.readers}
    latent = next(iter(readers)) if latent is None else latent
    require_choice("latent", latent, readers)
    shared = model, latent, method, check_alpha(alpha)
    if isinstance(category := readers[latent], Misclassified):
        if error_sd is not None or reliability is not None:
            raise InputError(f"{latent} is a category. Vary its rates, not an sd.")
        cases = [(*shared, *case) for case in _rates(sensitivity, specificity, matrix)]
        if matrix is None:
            category.question_positive()
        return run(_assume_rates, cases, "refitting", n_jobs, progress)
    parts = {reader.name: (reader, own) for reader, own in design.additive.values()}
    rates = sensitivity, specificity, matrix
    if latent not in parts or any(given is not None for given in rates):
        raise InputError(
            "error_sd= and reliability= vary an additive error, and sensitivity=, "
            f"specificity= and matrix= vary misclassified(). {latent} has another kind."
        )
    reader, variable = parts[latent]
    if error_sd is not None and reliability is not None:
        raise InputError("Give error_sd= or reliability=, not both.")
    if Offer.VARIANCE not in variable.offers and not reader.per_row:
        raise InputError(
            f"{latent} has {variable.description}, which one assumed sd for each row "
            "would erase. Refit the model with other constants in its N(0, ...)."
        )
    if reader.per_row:
        raise InputError(
            "This model has an sd for each row, which one assumed value would erase. "
            "Refit it with the column scaled, as in N(0, 1.2 * s)."
        )
    kind, values = "error_sd", error_sd
    if values is None:
        kind = "reliability"
        values = _RELIABILITIES if reliability is None else reliability
    tasks = [(*shared, kind, value) for value in check_numbers(kind, values).tolist()]
    return run(_assume, tasks, "refitting", n_jobs, progress)


def _rates(
    sensitivity: object, specificity: object, matrix: Iterable[pd.DataFrame] | None
) -> list[tuple[Row, Row]]:
    """Return each set of rates, with the columns that stand for it in the table."""
    given = [each is not None for each in (sensitivity, specificity, matrix)]
    if given not in ([True, True, False], [False, False, True]):
        raise InputError("Give both sensitivity= and specificity=, or matrix=.")
    if matrix is not None:
        matrices = [matrix] if isinstance(matrix, pd.DataFrame) else matrix
        return [({"matrix": m}, {"matrix": k}) for k, m in enumerate(matrices)]
    pairs = itertools.product(
        check_numbers("sensitivity", sensitivity).tolist(),
        check_numbers("specificity", specificity).tolist(),
    )
    return [(rates := {"sensitivity": a, "specificity": b}, rates) for a, b in pairs]


def _assume_rates(
    model: MeasurementErrorModel,
    latent: str,
    method: str | None,
    alpha: float,
    rates: Row,
    shown: Row,
) -> list[Row]:
    design = design_of(model)
    reader = next(d for d in design.measurements.readers if d.name == latent)
    restated = partial(with_rates, design, reader, rates)
    rows = _refit(model, restated, method, alpha, False)
    return [shown | row for row in rows]


def _assume(
    model: MeasurementErrorModel,
    latent: str,
    method: str | None,
    alpha: float,
    kind: str,
    value: float,
) -> list[Row]:
    design = design_of(model)
    reader, variable = next(p for p in design.additive.values() if p[0].name == latent)
    share = max(reader.error_share(value), 0)
    sd = value if kind == "error_sd" else np.sqrt(share * reader.spread)
    reliability = variable.reliability(reader.spread, sd**2)
    assumed = {"error_sd": sd, "reliability": reliability, kind: value}
    sizes = {latent: f"{kind.removeprefix('error_')}={value!r}"}
    restated = partial(with_error, design, sizes)
    rows = _refit(model, restated, method, alpha, reliability <= 0)
    return [assumed | row for row in rows]


def _refit(
    model: MeasurementErrorModel,
    restated: Callable[[], Design],
    method: str | None,
    alpha: float,
    impossible: bool,
) -> list[Row]:
    names = ["estimate", "bse", "lower", "upper", "length"]
    table = pd.DataFrame(np.nan, model.exog_names, names)
    status: Row = {"impossible": impossible}
    with recording(status):
        design = restated()
        results = type(model)(design).fit(method)
        status["failed"] = not results.converged
        status["impossible"] = is_contradicted(analysis_of(results).findings)
        limits = results.conf_int(alpha)
        columns = results.params, results.bse, limits[0], limits[1]
        table = pd.DataFrame(dict(zip(table.columns, columns))).assign(length=np.nan)
        if Offer.INTERVAL in design.problem.outcome.offers:
            intervals = results.predict_interval(alpha=alpha)
            table["length"] = (intervals["upper"] - intervals["lower"]).mean()
    records = table.rename_axis("parameter").reset_index().to_dict("records")
    return [record | status for record in records]
