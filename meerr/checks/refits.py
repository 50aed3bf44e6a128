"""The bias that a departure implies, from a quick correction with and without it."""

import numpy as np

from meerr._arrays import Array
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.errors import MeerrError
from meerr.estimators.base import Fit, Settings
from meerr.estimators.record import Record
from meerr.estimators.registry import estimator_of
from meerr.estimators.regression_calibration import RegressionCalibration


def _quick_method(record: Record) -> type[Fit] | None:
    problem = record.design.problem
    if Offer.ROWS in problem.outcome.offers and not problem.measurement.of_outcome:
        return RegressionCalibration
    if not record.fit.stand_in:
        return type(record.fit)
    kind = estimator_of(record.design, record.fit.stand_in)
    return None if kind.refusal(record.design) else kind


def moved_by(record: Record, changed: Problem) -> Array:
    """Return how far the coefficients lie from a changed problem's, in their errors."""
    problem, kind = record.design.problem, _quick_method(record)
    if kind is None:
        return np.full(problem.p, np.nan)
    start = problem.beta(record.fit.theta)
    to_changed = np.linalg.solve(changed.mean.unwhiten, problem.mean.unwhiten)
    try:
        before = problem.beta(kind(problem, Settings(start)).theta)
        after = changed.beta(kind(changed, Settings(to_changed @ start)).theta)
    except (MeerrError, np.linalg.LinAlgError):
        return np.full(problem.p, np.nan)
    return record.in_standard_errors(before - np.linalg.solve(to_changed, after))
