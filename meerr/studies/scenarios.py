"""What a simulation draws and fits, and the scenarios of Jiang and Ma."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.arguments import Seed, as_seed, check_count
from meerr.errors import InputError, require_choice
from meerr.model import MeasurementErrorModel, eiv


@dataclass(frozen=True)
class Scenario:
    """A source of simulated data, with the model to fit to it.

    Parameters
    ----------
    labels : dict
        Columns that name the scenario in a study's table.
    generate : callable
        ``generate(n, rng)`` returns a DataFrame of ``n`` rows.
    formula : str
    options : dict, optional
        Keyword arguments of `meerr.eiv`.

    Examples
    --------
    >>> from meerr import studies
    >>> scenario = studies.paper_scenario(2, mean_model=1)
    >>> scenario.formula
    'y ~ X + I(X^2) + Z1 + Z2 | W ~ X + N(0, 0.3)'
    """

    labels: Mapping[str, Any]
    generate: Callable[[int, np.random.Generator], pd.DataFrame]
    formula: str
    options: Mapping[str, Any] = field(default_factory=dict)

    def draw(self, n: int, random_state: Seed = 0) -> pd.DataFrame:
        """Return simulated rows.

        Parameters
        ----------
        n : int
        random_state : int or numpy.random.Generator

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> from meerr import studies
        >>> scenario = studies.paper_scenario(2, mean_model=1)
        >>> list(scenario.draw(100, random_state=0))
        ['y', 'W', 'Z1', 'Z2', 'true_X']
        """
        rng = np.random.default_rng(as_seed(random_state))
        return self.generate(check_count("n", n, 1), rng)

    def model(self, data: Any) -> MeasurementErrorModel:
        """Return the scenario's model on some rows.

        Parameters
        ----------
        data : DataFrame

        Returns
        -------
        MeasurementErrorModel

        Examples
        --------
        >>> from meerr import studies
        >>> scenario = studies.paper_scenario(2, mean_model=1)
        >>> scenario.model(scenario.draw(100)).fit("naive").nobs
        100
        """
        return eiv(self.formula, data, **self.options)


def bump(t: Array) -> Array:
    """Return ``exp(-t**2)``, the paper's third mean function."""
    return np.asarray(np.exp(-t * t))


_SIGMA, _ERROR_SD = 0.1, 0.3
_MEANS: dict[int, Callable[[Array], Array] | None] = {1: None, 2: np.sin, 3: bump}


def _paper_rows(
    simulation: str, mean_model: int, n: int, rng: np.random.Generator
) -> pd.DataFrame:
    root3 = np.sqrt(3)
    bounded = simulation == "1"
    x = root3 * (2 * rng.beta(2, 2, n) - 1) if bounded else rng.normal(-1, 1, n)
    z1, z2 = rng.uniform(size=n), rng.binomial(1, 0.8, n)
    flat, heavy = simulation in ("A2", "A3"), simulation in ("A1", "A3")
    error = rng.uniform(-root3, root3, n) if flat else rng.standard_normal(n)
    noise = rng.standard_t(3, n) / root3 if heavy else rng.standard_normal(n)
    mean = 1 + 4 * x + x**2 + z1 + 0.5 * z2
    if function := _MEANS[mean_model]:
        mean = function(mean)
    columns = {"y": mean + _SIGMA * noise, "W": x + _ERROR_SD * error}
    return pd.DataFrame(columns | {"Z1": z1, "Z2": z2, "true_X": x})


def paper_scenario(simulation: int | str = 1, mean_model: int = 1) -> Scenario:
    """Return a simulation of Jiang and Ma, *Prediction in Measurement Error Models*.

    With ``t = 1 + 4 X + X**2 + Z1 + 0.5 Z2``, the outcome is a function of ``t`` plus
    noise of sd 0.1, and ``W`` is ``X`` plus error of sd 0.3. The model knows both sds,
    and takes both distributions to be normal.

    Parameters
    ----------
    simulation : {1, 2, "A1", "A2", "A3"}
        X is a scaled Beta(2, 2) in 1, and N(-1, 1) in the rest. A1 has t(3) noise, A2
        uniform measurement error, and A3 both.
    mean_model : {1, 2, 3}
        The mean is ``t``, ``sin(t)`` or ``exp(-t**2)``.

    Returns
    -------
    Scenario
        Its rows have the columns ``y``, ``W``, ``Z1``, ``Z2`` and ``true_X``.

    Examples
    --------
    >>> from meerr import studies
    >>> scenario = studies.paper_scenario(2, mean_model=1)
    >>> scenario.labels
    {'simulation': '2', 'mean_model': 1}
    """
    require_choice("simulation", str(simulation), ["1", "2", "A1", "A2", "A3"])
    if mean_model not in list(_MEANS):
        raise InputError(f"mean_model must be 1, 2 or 3, not {mean_model!r}.")
    return Scenario(
        {"simulation": str(simulation), "mean_model": mean_model},
        partial(_paper_rows, str(simulation), mean_model),
        f"y ~ X + I(X^2) + Z1 + Z2 | W ~ X + N(0, {_ERROR_SD})",
        {"known": {"sigma": _SIGMA}, "mean_function": _MEANS[mean_model]},
    )
