"""Cross-validation of the methods on a user's own model and data."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.arguments import as_seed, check_alpha, check_count
from meerr.errors import InputError
from meerr.model import MeasurementErrorModel, require_model
from meerr.studies.running import Row, generator, run
from meerr.studies.scoring import Methods, read_methods, score


def cross_validate(
    model: MeasurementErrorModel,
    folds: int = 5,
    repeats: int = 1,
    *,
    methods: Any = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    random_state: Any = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Refit methods without each fold of the model's rows, and score them on it.

    Parameters
    ----------
    model : MeasurementErrorModel
    folds : int
    repeats : int
        How many times the rows are shuffled into folds.
    methods, n_jobs, random_state, progress
        As for `simulate`.
    alpha : float
        One minus the level.

    Returns
    -------
    pandas.DataFrame
        A row for each ``split`` and method, with the number of test ``rows`` and the
        measures that `simulate` gives.
    """
    frame, seed = require_model(model)._design.frame(), as_seed(random_state)
    if check_count("folds", folds, 2) > len(frame):
        raise InputError(
            f"folds={folds} is more than the {len(frame)} rows. Use fewer."
        )
    splits = [
        held
        for repeat in range(check_count("repeats", repeats, 1))
        for held in np.array_split(
            generator(seed, repeat).permutation(len(frame)), folds
        )
    ]
    shared = read_methods(methods), check_alpha(alpha), seed
    tasks = [(model, frame, k, held, *shared) for k, held in enumerate(splits)]
    return run(_validate, tasks, "cross-validating", n_jobs, progress)


def _validate(
    model: MeasurementErrorModel,
    frame: pd.DataFrame,
    split: int,
    held: Array,
    methods: Methods,
    alpha: float,
    seed: int,
) -> list[Row]:
    train = frame.iloc[np.delete(np.arange(len(frame)), held)]
    rows = score(
        cache(lambda: model._on(train)), frame.iloc[held], methods, alpha, seed
    )
    return [{"split": split, "rows": len(held)} | row for row in rows]
