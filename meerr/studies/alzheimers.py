"""The Alzheimer's analysis of Jiang and Ma, and simulated data to run it on."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

from meerr._arrays import Array
from meerr._jobs import generator
from meerr.arguments import Seed, as_seed, check_alpha, check_count
from meerr.data.frames import Columns
from meerr.encoding.newdata import read_outcome
from meerr.encoding.reuse import on_rows
from meerr.errors import InputError
from meerr.model import MeasurementErrorModel, design_of
from meerr.studies.running import Row, recording, run
from meerr.studies.scoring import Methods, MethodsArgument, read_methods, rules

# Mean and sd of CSF amyloid-beta 42 without and with the disease, from the paper.
_ABETA = np.array([[199.748, 51.30], [135.465, 37.57]])
_SUBJECTS, _CASES = 669, 220


def alzheimers_data(n: int = _SUBJECTS, random_state: Seed = 0) -> pd.DataFrame:
    """Simulate subjects like those in the paper's ADNI sample. None is a real person.

    The shares of women and of cases, the mean age, and the mean and sd of amyloid in
    each group follow the paper. The rest, including how the PET ratio relates to
    amyloid, is made up to be plausible.

    Parameters
    ----------
    n : int
    random_state : int or numpy.random.Generator

    Returns
    -------
    pandas.DataFrame
        ``abeta42``, ``suvr``, ``female``, ``age`` and ``alzheimers``.

    Examples
    --------
    >>> from meerr import studies
    >>> len(studies.alzheimers_data(200))
    200
    """
    rng, n = np.random.default_rng(as_seed(random_state)), check_count("n", n, 1)
    case = (rng.permutation(n) < round(n * _CASES / _SUBJECTS)).astype(int)
    mean, sd = _ABETA[case].T
    variance = np.log1p((sd / mean) ** 2)
    log_abeta = rng.normal(np.log(mean) - variance / 2, np.sqrt(variance))
    age = rng.normal(74.5, 7, n)
    # Plaque builds up as amyloid leaves the spinal fluid, and levels off at both ends.
    plaque = special.expit((5.1 - log_abeta + 0.004 * (age - 74.5)) / 0.22)
    suvr = 0.9 + 0.65 * plaque + rng.normal(0, 0.09, n)
    suvr += rng.normal(0, 0.1 * suvr.std(), n)
    return pd.DataFrame(
        {
            "abeta42": np.exp(log_abeta).round(1),
            "suvr": suvr.round(3),
            "female": rng.binomial(1, 0.485, n),
            "age": age.round(1),
            "alzheimers": case,
        }
    )


def alzheimers_study(
    model: MeasurementErrorModel,
    diagnosis: str = "alzheimers",
    splits: int = 100,
    *,
    methods: MethodsArgument = None,
    alpha: float = 0.1,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Diagnose from predicted amyloid, over repeated two-thirds splits.

    The interval strategy calls a test subject a case if the lower end of the
    prediction interval is below the mean outcome of the training cases. The mean
    strategy does so if the predicted mean is below the upper confidence limit of that
    mean. The AUC of such a yes-or-no call is its sensitivity and specificity, averaged.

    Parameters
    ----------
    model : MeasurementErrorModel
        For an outcome that is lower in cases.
    diagnosis : str
        A column of the model's data: 1 for a case, else 0.
    splits : int
    methods, alpha, n_jobs, random_state, progress
        As for `simulate`.

    Returns
    -------
    pandas.DataFrame
        A row for each ``split`` and ``method``: ``coverage``, ``length``,
        ``auc_interval``, ``auc_mean``, ``failed`` and any ``message``.

    Examples
    --------
    >>> import meerr
    >>> from meerr import studies
    >>> formula = "log(abeta42) ~ X | suvr ~ X + N(0, 0.02)"
    >>> model = meerr.eiv(formula, studies.alzheimers_data(200))
    >>> len(studies.alzheimers_study(model, "alzheimers", 2, methods=["m3s"]))
    2
    """
    frame = design_of(model).frame()
    column = Columns.of(frame).get(diagnosis)
    fewest = min((column == 0).sum(), (column == 1).sum())
    if not column.isin([0, 1]).all() or fewest < 6:
        raise InputError(
            f"Column {diagnosis!r} must be 1 for a case and 0 otherwise, with at least "
            "6 of each and none missing. Recode it, or drop the rows without it."
        )
    shared = read_methods(methods), check_alpha(alpha), as_seed(random_state)
    tasks = [
        (model, frame, column.to_numpy(bool), split, *shared)
        for split in range(check_count("splits", splits, 1))
    ]
    return run(_diagnose, tasks, "splitting", n_jobs, progress)


def _diagnose(
    model: MeasurementErrorModel,
    frame: pd.DataFrame,
    case: Array,
    split: int,
    methods: Methods,
    alpha: float,
    seed: int,
) -> list[Row]:
    rng, train = generator(seed, split), np.zeros(len(frame), bool)
    # Splitting within each diagnosis leaves both in both parts.
    for group in (np.flatnonzero(case), np.flatnonzero(~case)):
        train[rng.choice(group, round(2 * len(group) / 3), replace=False)] = True
    chosen = np.flatnonzero(train)
    fitted = cache(lambda: type(model)(on_rows(design_of(model), chosen)))
    rows = []
    for status, rule in rules(fitted, methods, alpha, as_seed(rng)):
        measures = ["coverage", "length", "auc_interval", "auc_mean"]
        row = {"split": split} | status | dict.fromkeys(measures, np.nan)
        if rule is not None:
            with recording(row):
                y = read_outcome(design_of(fitted()), frame)
                cases, y = y[train & case], y[~train]
                error = cases.std(ddof=1) / np.sqrt(len(cases))
                limit = cases.mean() - special.ndtri(alpha / 2) * error
                center, lower, upper = rule.predict_interval(frame[~train]).to_numpy().T
                row["coverage"] = np.mean((lower <= y) & (y <= upper))
                row["length"] = np.mean(upper - lower)
                row["auc_interval"] = _auc(lower < cases.mean(), case[~train])
                row["auc_mean"] = _auc(center < limit, case[~train])
        rows.append(row)
    return rows


def _auc(called: Array, case: Array) -> float:
    return float(called[case].mean() + 1 - called[~case].mean()) / 2
