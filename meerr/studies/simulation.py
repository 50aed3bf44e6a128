"""The simulation runner."""

from collections.abc import Iterable
from functools import cache

import numpy as np
import pandas as pd

from meerr._jobs import generator
from meerr.arguments import Seed, as_seed, check_alpha, check_count
from meerr.errors import InputTypeError
from meerr.studies.running import Row, run
from meerr.studies.scenarios import Scenario
from meerr.studies.scoring import Methods, MethodsArgument, read_methods, score


def simulate(
    scenarios: Scenario | Iterable[Scenario],
    n: int | Iterable[int] = 500,
    replications: int = 100,
    *,
    methods: MethodsArgument = None,
    alpha: float = 0.1,
    test_rows: int = 10_000,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit methods to simulated data sets, and score their intervals on fresh rows.

    Parameters
    ----------
    scenarios : Scenario or list of Scenario
    n : int or list of int
        The number of training rows.
    replications : int
        Data sets for each scenario and ``n``.
    methods : list of str or dict, optional
        Some of the paper's six, "m1s", "m1c", "m2s", "m2c", "m3s" and "m3c"; by
        default all. Or a dict from your own names to options: ``method`` and
        ``start_params``, as for ``fit``, and ``calibration``, ``shape``, ``center``
        and ``error_sd``, as for ``calibrate``.
    alpha : float
        One minus the level. The default is the paper's.
    test_rows : int
        Fresh rows for each data set.
    n_jobs : int, optional
        Workers, as joblib counts them.
    random_state : int or numpy.random.Generator
        A data set depends only on this, its scenario, ``n`` and its number.
    progress : bool
        Whether a long study shows a progress bar.

    Returns
    -------
    pandas.DataFrame
        A row for each data set and method: the scenario's labels, ``n``,
        ``replication``, ``method``, ``coverage``, mean ``length``, the centre's
        ``rmse``, ``zeta``, ``zeta_bse``, the ``calibration`` used, ``failed``, and
        any ``message``.

    Examples
    --------
    >>> from meerr import studies
    >>> scenario = studies.paper_scenario(2, mean_model=1)
    >>> study = studies.simulate(scenario, 100, 2, methods=["m3s"], progress=False)
    >>> len(study)
    2
    """
    listed = list(scenarios) if isinstance(scenarios, Iterable) else [scenarios]
    if not listed or not all(isinstance(each, Scenario) for each in listed):
        raise InputTypeError(
            "scenarios takes Scenario objects, as from paper_scenario."
        )
    sizes = [check_count("n", size, 1) for size in np.ravel(np.array(n, object))]
    test_rows = check_count("test_rows", test_rows, 1)
    shared = test_rows, read_methods(methods), check_alpha(alpha), as_seed(random_state)
    tasks = [
        (scenario, size, replication, *shared)
        for scenario in listed
        for size in sizes
        for replication in range(check_count("replications", replications, 1))
    ]
    return run(_replicate, tasks, "simulating", n_jobs, progress)


def _replicate(
    scenario: Scenario,
    n: int,
    replication: int,
    test_rows: int,
    methods: Methods,
    alpha: float,
    seed: int,
) -> list[Row]:
    rng = generator(seed, n, replication)
    train, test = scenario.generate(n, rng), scenario.generate(test_rows, rng)
    model = cache(lambda: scenario.model(train))
    labels = {**scenario.labels, "n": n, "replication": replication}
    return [labels | row for row in score(model, test, methods, alpha, as_seed(rng))]
