"""The methods that a study compares, and their scores on held-out rows."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.data.frames import Columns
from meerr.encoding.design import Design
from meerr.encoding.newdata import read_outcome
from meerr.errors import InputError, InputTypeError, listing, require_choice
from meerr.model import MeasurementErrorModel, design_of
from meerr.results import Results
from meerr.rule import PredictionRule
from meerr.studies.running import Row, recording

Methods = dict[str, dict[str, Any]]

PAPER_METHODS: Methods = {
    f"m{number}{letter}": {"method": method, "calibration": calibration}
    for number, method in enumerate(["semiparametric", "direct", "naive"], 1)
    for letter, calibration in {"s": "efficient", "c": "conformal"}.items()
}
_OPTIONS = (
    "method",
    "start_params",
    "calibration",
    "shape",
    "side",
    "center",
    "error_sd",
)
# The paper's names, or options by a name of the user's.
MethodsArgument = str | Iterable[str] | Mapping[str, Mapping[str, Any]] | None
_MEASURES = ["coverage", "length", "rmse", "zeta", "zeta_bse"]
_DETAILS = ["calibration", "failed", "message", "replication", "split", "rows"]


def read_methods(methods: MethodsArgument) -> Methods:
    """Return the options of each method, by its name."""
    if methods is None:
        return PAPER_METHODS
    if not isinstance(methods, Mapping):
        names = [methods] if isinstance(methods, str) else list(methods)
        for name in names:
            require_choice("methods", name, PAPER_METHODS)
        methods = {name: PAPER_METHODS[name] for name in names}
    if not methods or not all(isinstance(each, Mapping) for each in methods.values()):
        raise InputTypeError(
            "methods= takes names such as 'm1s', or a dict of options for each name, "
            "such as {'wide': {'shape': 'adaptive'}}."
        )
    for options in methods.values():
        for option in options:
            require_choice("A method's option", option, _OPTIONS)
    return {name: dict(options) for name, options in methods.items()}


def rules(
    make_model: Callable[[], MeasurementErrorModel],
    methods: Methods,
    alpha: float,
    seed: int,
) -> Iterator[tuple[Row, PredictionRule | None]]:
    """Yield each method's row and rule, fitting each kind of fit once.

    The rule is None if there was an error. A fit that did not converge still has one.
    """
    fits: dict[str, tuple[Row, Results | None]] = {}
    for name, given in methods.items():
        options = dict(given)
        kind = options.pop("method", None)
        start = options.pop("start_params", None)
        key = repr((kind, start))
        if key not in fits:
            status: Row = {}
            fits[key] = status, None
            with recording(status):
                fits[key] = status, make_model().fit(kind, start)
        status, results = fits[key]
        row, rule = {"method": name} | status, None
        if results is not None:
            row["failed"] = not results.converged
            with recording(row):
                rule = results.calibrate(alpha, random_state=seed, **options)
        yield row, rule


def score(
    make_model: Callable[[], MeasurementErrorModel],
    test: pd.DataFrame,
    methods: Methods,
    alpha: float,
    seed: int,
    weights: Array | None = None,
    whole: Design | None = None,
) -> list[Row]:
    """Return each method's coverage, length and error on the test rows.

    If those come from a ``whole`` design, it has their subjects' readings.
    """
    rows = []
    test = test.reset_index(drop=True)
    columns = Columns.of(test) if whole is None else whole.with_visits(test)
    for row, rule in rules(make_model, methods, alpha, seed):
        row |= dict.fromkeys(_MEASURES, np.nan) | {"calibration": ""}
        if rule is not None:
            with recording(row):
                row |= _measure(rule, design_of(make_model()), columns, weights)
        rows.append(row)
    return rows


def _measure(
    rule: PredictionRule, design: Design, rows: Columns, weights: Array | None
) -> Row:
    y = read_outcome(design, rows)
    pieces = (rule.predict_set if rule.shape == "set" else rule.predict_interval)(rows)
    pieces = pieces.assign(y=y[pieces.index]).dropna()
    if pieces.empty:
        raise InputError("No test row is complete. Check the data for missing values.")
    weights = np.ones(len(rows)) if weights is None else weights
    shares = weights[pieces.index] / weights[pieces.index.unique()].sum()
    errors = pieces["y"] - pieces.get("center", np.nan)
    return {
        "coverage": shares @ pieces["y"].between(pieces["lower"], pieces["upper"]),
        "length": shares @ (pieces["upper"] - pieces["lower"]),
        "rmse": np.sqrt(shares @ errors**2),
        "zeta": rule.zeta,
        "zeta_bse": rule.bse,
        "calibration": rule.calibration,
    }


def grouping(study: Any) -> list[str]:
    """Return the columns that name a study's cells."""
    needed = ["method", "coverage", "length", "failed"]
    if not isinstance(study, pd.DataFrame) or not set(needed) <= set(study.columns):
        raise InputError(
            f"Expected the table of a study, with the columns {listing(needed)}."
        )
    leading = study.columns[: study.columns.get_loc("method") + 1]
    return list(leading.drop(_DETAILS, errors="ignore"))


def summarize(study: pd.DataFrame) -> pd.DataFrame:
    """Average a study over its data sets or splits.

    Parameters
    ----------
    study : pandas.DataFrame
        From `simulate`, `cross_validate` or `alzheimers_study`.

    Returns
    -------
    pandas.DataFrame
        For each scenario and method: the mean and sd of coverage, length and any AUC,
        the number of ``runs``, and how many of them ``failed``. A fit that did not
        converge counts as failed, and its intervals stay in the averages.

    Examples
    --------
    >>> from meerr import studies
    >>> scenario = studies.paper_scenario(2, mean_model=1)
    >>> study = studies.simulate(scenario, 100, 2, methods=["m3s"], progress=False)
    >>> len(studies.summarize(study))
    1
    """
    columns: dict[str, tuple[str, str]] = {}
    cells = grouping(study)
    for name in ["coverage", "length", *study.filter(regex="^auc_").columns]:
        columns |= {name: (name, "mean"), f"{name}_sd": (name, "std")}
    columns |= {"runs": ("failed", "size"), "failed": ("failed", "sum")}
    return study.groupby(cells, sort=False, dropna=False).agg(**columns).reset_index()
