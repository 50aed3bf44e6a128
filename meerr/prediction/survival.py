"""Survival curves at true values of the latent variables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, by_row
from meerr.arguments import check_numbers, critical_value
from meerr.core.calibration import NormalCalibration
from meerr.core.influence import Influence
from meerr.core.offers import Offer
from meerr.data.table import Table
from meerr.errors import InputError, warn
from meerr.estimators.corrected import normal_points
from meerr.estimators.moments.conditional import ConditionalScore, at_own_event
from meerr.estimators.record import Record
from meerr.outcomes.risk_sets import RiskSets
from meerr.outcomes.survival import SurvivalReader
from meerr.outcomes.weibull import Weibull
from meerr.prediction.curve import Coefficients
from meerr.prediction.population import Population, predictor_at, read_settings


@dataclass(frozen=True)
class _Baseline:
    """Cumulative hazards (strata, times), at the predictor ``level``."""

    values: Array
    level: float
    slopes: Array  # (strata, times, parameters), in theta
    own: Array  # (n, times), each row's direct influence on its stratum's


def _weibull(record: Record, times: Array) -> _Baseline:
    fit, layout = record.fit, record.fit.problem.layout
    mask = layout.marks(Weibull.block)
    if (mask & layout.in_score & ~fit.reported).any():
        raise InputError(f"method={fit.name!r} has no shape. Use the default method.")
    values = times[None] ** layout.value(fit.theta, Weibull.block)
    slopes = (values * np.log(np.maximum(times, 1e-300)))[:, :, None] * mask
    return _Baseline(values, 0.0, slopes, np.zeros((fit.problem.n, len(times))))


def _log_risks(record: Record, theta: Array) -> Array:
    """Return the rows' log risks before their own event and at it, (2, n)."""
    problem = record.fit.problem
    beta = problem.beta(theta)
    if record.fit.corrects and (lines := ConditionalScore.polynomial(problem)):
        read, _, variance = at_own_event(problem, theta, beta, lines)
        return np.asarray(read.predictor(beta) + np.outer([-0.5, 0.5], variance))
    if not record.fit.corrects:
        return np.tile(problem.at_face_value().predictor(beta), (2, 1))
    posterior = NormalCalibration.fit(problem, theta).posterior(problem, theta)
    risk = np.zeros(problem.n)
    for x, share in normal_points(problem, *posterior):
        risk += share * np.exp(
            problem.mean.at(beta, problem.defined_argument(x, theta))
        )
    return np.tile(np.log(risk), (2, 1))


def _cox(record: Record, times: Array) -> _Baseline:
    fit, problem = record.fit, record.fit.problem
    survival, layout = problem.outcome.times, problem.layout
    assert survival is not None
    if {Offer.TRUTH, Offer.DETECTED} & set(fit.needs):
        raise InputError(
            "Cox's baseline hazard needs an additive error in every row, which this "
            "fit does without. Use family='weibull'."
        )
    sets = RiskSets(survival, problem.y, problem.weights)
    reached = survival.time[:, None] <= times
    log = _log_risks(record, fit.theta)
    level = float(log.mean())
    before, at_event = np.exp(log - level)
    values, own = sets.baseline(before, at_event, reached, True)
    slopes = np.zeros((*values.shape, len(layout)))
    sizes = layout.put(problem.stretch * layout.steps(fit.theta), "mean", 1e-6)
    for k in np.flatnonzero(fit.reported):
        theta = fit.theta + sizes * (np.arange(len(layout)) == k)
        before, at_event = np.exp(_log_risks(record, theta) - level)
        moved = sets.baseline(before, at_event, reached, False)[0]
        slopes[:, :, k] = (moved - values) / sizes[k]
    last = pd.Series(survival.time).groupby(survival.baseline).max().to_numpy()
    values[times > last[:, None]] = np.nan
    return _Baseline(values, level, slopes, problem.n * own)


def _at_one_setting(
    record: Record, baseline: _Baseline, rows: Table, weights: Array
) -> tuple[Array, Array]:
    """Return survival, averaged over some rows, and its standard error."""
    design, problem = record.design, record.fit.problem
    assert isinstance(design.outcome, SurvivalReader) and problem.outcome.times
    training = problem.outcome.times.baseline
    stratum = design.outcome.strata_of(rows, design.table)
    eta, gradient = predictor_at(design, rows, Coefficients.of(record).values)
    risk = np.exp(eta - baseline.level)
    alive = np.exp(-by_row(risk, baseline.values[stratum]))
    by_hazard = -by_row(weights * risk, alive)
    by_stratum = np.zeros(baseline.values.shape)
    np.add.at(by_stratum, stratum, by_hazard)
    slopes = np.einsum("st,stk->kt", by_stratum, baseline.slopes)
    by_eta = by_hazard * baseline.values[stratum]
    slopes[problem.layout.span("mean")] += (gradient @ problem.mean.unwhiten).T @ by_eta
    direct = Influence.of_rows(baseline.own * by_stratum[training])
    variance = np.diag(record.covariance(record.fit.influence @ slopes + direct))
    return np.minimum(weights @ alive, 1), np.sqrt(variance)


def survival(record: Record, at: Any, times: Any, alpha: float) -> pd.DataFrame:
    """Return `meerr.Results.predict_survival`."""
    design, problem = record.design, record.fit.problem
    if not isinstance(design.outcome, SurvivalReader):
        raise InputError(
            "Survival curves are for family='cox' or 'weibull'. Use predict_curve."
        )
    critical = critical_value(alpha, record.estimates.df)
    times = check_numbers("times", times)
    table = read_settings(design, at, "at", design.outcome.strata_columns)
    if isinstance(problem.outcome, Weibull):
        baseline = _weibull(record, np.maximum(times, 0))
    else:
        baseline = _cox(record, times)
    population = Population.beside(record, table, design.outcome.strata_columns)
    found = [
        _at_one_setting(
            record, baseline, population.at(table, np.array([k])), population.weights
        )
        for k in range(len(table))
    ]
    estimate, se = np.concatenate(found, axis=1)
    if np.isnan(estimate).any():
        warn("Nobody was followed to some of these times, so survival there is NaN.")
    with np.errstate(all="ignore"):  # limits are symmetric in the log of the hazard
        factor = np.exp(np.nan_to_num(critical * se / (estimate * np.log(estimate))))
    columns = {
        "time": np.tile(times, len(table)),
        "estimate": estimate,
        "se": se,
        "lower": estimate ** (1 / np.maximum(factor, 1e-300)),
        "upper": estimate**factor,
    }
    return pd.DataFrame(columns, table.labels.repeat(len(times)))
