"""The share of each level of a latent category, with its sampling error."""

import numpy as np
import pandas as pd

from meerr._arrays import Array, average, by_row
from meerr.arguments import critical_value
from meerr.core.first_stage import first_stage
from meerr.core.influence import Influence
from meerr.core.measurement import Measurement
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.encoding.design import Design
from meerr.errors import InputError, warn
from meerr.estimators.deconvolution import by_subject
from meerr.inference.covariance import covariance, degrees_of_freedom
from meerr.latent.validated import Validated

_NONE = 1e-12  # a share that is 0 but for rounding
# The shares, the influence on them, and the rows' marks of which they are means.
_Estimate = tuple[Array, Influence, Array]


def _has_rates(problem: Problem, variable: Measurement) -> bool:
    """Whether the rates of misreading come from elsewhere than validated rows."""
    stated = problem.layout.has_role(variable.block("rates"), "fixed")
    elsewhere = stated or problem.measurement.external is not None
    unvalidated = not variable.readings.validated.any()
    return Offer.UNBIASED in variable.offers and (elsewhere or unvalidated)


def _by_rates(
    problem: Problem, variable: Measurement, persons: Array | None
) -> _Estimate:
    """Undo the misreading with the inverse of its rates."""
    first = first_stage(problem)
    weights = problem.weights if persons is None else persons / persons.mean()

    def marks(theta: Array) -> Array:
        return variable.unbiased_weights(problem.layout, theta)

    own = marks(first.theta)
    shares, influence = average(own, weights), Influence.of_mean(own, weights)
    if persons is not None:
        people = by_row(np.sqrt(persons) / persons.sum(), own - shares)
        influence = Influence(np.zeros(own.shape), {"people": people})
    slopes = first.slopes(lambda theta: average(marks(theta), weights))
    return shares, first.carried(influence, slopes), own


def _require_every_reading(variable: Measurement) -> None:
    """Refuse a level of the reading that no validated row can stand for."""
    read, validated = variable.readings.mean, variable.readings.validated
    is_label = len(np.unique(read)) <= (variable.levels or 0)
    if is_label and (unseen := ~np.isin(read, read[validated])).any():
        raise InputError(
            f"No validated row has the reading that {unseen.sum():,} rows have, so "
            f"nothing shows what {variable.name} is in those. Validate some of them, "
            "or state the rates."
        )


def _by_validation(problem: Problem, variable: Measurement) -> _Estimate:
    """Count the validated rows, weighted to match the readings of all rows."""
    assert variable.levels
    _require_every_reading(variable)
    validated = Validated.of(variable, problem.sampling)
    marks = np.eye(variable.levels)[validated.truth.astype(int)]
    return *validated.means(marks), marks


def _score_limits(
    shares: Array, se: Array, marks: Array, rows: int, critical: float
) -> Array:
    """Return Wilson's limits, for a mean of marks that need not be 0 and 1.

    They are those of a proportion between the least and the greatest mark, from as
    many rows as would give it this standard error.
    """
    least = np.minimum(marks.min(axis=0), 0)
    span = np.maximum(marks.max(axis=0), 1) - least
    p = (shares - least) / span
    spread = np.clip(p * (1 - p), 0, None)
    with np.errstate(all="ignore"):
        pull = critical**2 * np.where(
            spread > _NONE, (se / span) ** 2 / spread, 1 / rows
        )
    half = np.sqrt(pull * spread + pull**2 / 4)
    ends = (p + pull / 2 + np.array([-half, half])) / (1 + pull)
    return np.asarray(least + span * ends)


def refuse_usual(usual: bool) -> None:
    """Refuse the long-run mean of a category."""
    if usual:
        raise InputError("usual=True is for a number, not a category. Leave it out.")


def class_shares(
    design: Design, k: int, alpha: float, persons: Array | None = None
) -> pd.DataFrame:
    """Return the shares of one measured variable's levels.

    ``persons`` says how many people each row stands for, in a table of counts.
    """
    problem, reader = by_subject(design.problem), design.measurements.readers[k]
    variable = problem.measurement.variables[k]
    has_rates = _has_rates(problem, variable)
    if persons is not None and not (has_rates and np.isfinite(persons).all()):
        raise InputError(
            f"The shares of {reader.name} need to know how many people have each "
            "reading. Give meerr.deconvolve a table with a row for each person."
        )
    if has_rates:
        shares, influence, marks = _by_rates(problem, variable, persons)
    else:
        shares, influence, marks = _by_validation(problem, variable)
    se = np.sqrt(np.diag(covariance(influence, problem.sampling)).clip(0))
    df = degrees_of_freedom(problem.sampling, 1) if persons is None else np.inf
    rows = len(marks) if persons is None else persons.sum()
    ends = _score_limits(shares, se, marks, rows, critical_value(alpha, df))
    lower, upper = np.clip(ends, 0, 1)
    levels = pd.Index(reader.scale.levels, name=reader.name)
    if shares.min() < -_NONE:
        warn(
            f"Mistakes alone would give more readings of {levels[shares.argmin()]!r} "
            "than there are. Its share is shown as 0, so the shares may sum to over 1. "
            "Report the limits, and check the rates."
        )
    columns = {"estimate": shares.clip(0, 1), "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, levels)
