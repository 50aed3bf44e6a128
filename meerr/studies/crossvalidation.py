"""Cross-validation of the methods on a user's own model and data."""

from functools import cache

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr._jobs import generator
from meerr.arguments import Seed, as_seed, check_alpha, check_count
from meerr.core.offers import Offer
from meerr.encoding.reuse import on_rows
from meerr.errors import InputError
from meerr.model import MeasurementErrorModel, design_of
from meerr.studies.running import Row, run
from meerr.studies.scoring import Methods, MethodsArgument, read_methods, score


def cross_validate(
    model: MeasurementErrorModel,
    folds: int = 5,
    repeats: int = 1,
    *,
    methods: MethodsArgument = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Refit methods without each fold of the model's rows, and score them on it.

    Clusters stay whole, and the scores are weighted as the model is.

    Parameters
    ----------
    model : MeasurementErrorModel
    folds : int
    repeats : int
        How many times the rows are shuffled into folds.
    methods, n_jobs, random_state, progress
        As for `simulate`. With a random intercept or a group's true mean, the default
        methods are "moments" and "naive".
    alpha : float
        One minus the level.

    Returns
    -------
    pandas.DataFrame
        A row for each ``split`` and method, with the number of test ``rows`` and the
        measures that `simulate` gives.

    Examples
    --------
    >>> import meerr
    >>> bp = meerr.datasets.load("nhanes_bp")
    >>> model = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp)
    >>> folds = meerr.studies.cross_validate(model, methods=["m3s"], alpha=0.1)
    >>> print(folds["coverage"].mean().round(1))
    0.9
    """
    design, seed = design_of(model), as_seed(random_state)
    if design.problem.outcome.absorbed:
        raise InputError(
            "Folds would leave some levels without their fixed effects. Fit without a "
            "later row of each level, and predict those with predict_interval."
        )
    if methods is None and Offer.GROUPS in design.problem.outcome.offers:
        methods = {name: {"method": name} for name in ("moments", "naive")}
    sampling = design.problem.sampling.take(np.argsort(design.order))
    unit = sampling.unit_of_row()
    count = int(unit.max()) + 1
    if check_count("folds", folds, 2) > count:
        kind = "rows" if sampling.cluster is None else "clusters"
        raise InputError(f"folds={folds} is more than the {count} {kind}. Use fewer.")
    splits = [
        np.isin(unit, held)
        for repeat in range(check_count("repeats", repeats, 1))
        for held in np.array_split(generator(seed, repeat).permutation(count), folds)
    ]
    shared = sampling.weights, read_methods(methods), check_alpha(alpha), seed
    frame = design.frame()
    tasks = [(model, frame, k, held, *shared) for k, held in enumerate(splits)]
    return run(_validate, tasks, "cross-validating", n_jobs, progress)


def _validate(
    model: MeasurementErrorModel,
    frame: pd.DataFrame,
    split: int,
    held: Array,
    weights: Array,
    methods: Methods,
    alpha: float,
    seed: int,
) -> list[Row]:
    kept = np.flatnonzero(~held)
    training = cache(lambda: type(model)(on_rows(design_of(model), kept)))
    whole = design_of(model)
    rows = score(training, frame[held], methods, alpha, seed, weights[held], whole)
    return [{"split": split, "rows": int(held.sum())} | row for row in rows]
