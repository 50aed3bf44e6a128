"""Survival curves at true values of the latent variables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from meerr._arrays import Array, by_row, slices
from meerr.arguments import check_numbers, critical_value
from meerr.core.calibration import NormalCalibration
from meerr.core.influence import Influence
from meerr.core.offers import Offer
from meerr.data.table import Table
from meerr.errors import InputError, warn
from meerr.estimators.moments.conditional import ConditionalScore, at_own_event
from meerr.estimators.record import Record
from meerr.outcomes.risk_sets import RiskSets
from meerr.outcomes.survival import SurvivalReader
from meerr.outcomes.weibull import Weibull
from meerr.prediction.population import Population, predictor_at, read_settings
from meerr.prediction.response import Coefficients
from meerr.quadrature.points import normal_points
from meerr.resources import computing, report_step, require_memory

_CELLS_AT_ONCE = 500_000  # rows by times
_MOST_TIMES_AT_ONCE = 64  # of Cox's model, whose covariance costs their square
_MOST_CELLS = 5e9  # rows by times by settings: a minute or two


@dataclass(frozen=True)
class _Baseline:
    """Cumulative hazards (strata, times), at the predictor ``level``."""

    values: Array
    level: Array | float  # for each time, or for all
    slopes: Array  # (strata, times, parameters), in theta
    own: Array | None  # (n, times), each row's direct influence on its stratum's


def _weibull(record: Record) -> Callable[[Array], _Baseline]:
    fit, layout = record.fit, record.fit.problem.layout
    mask = layout.marks(Weibull.block)
    if (mask & layout.in_score & ~fit.reported).any():
        raise InputError(f"method={fit.name!r} has no shape. Use the default method.")
    shape = layout.value(fit.theta, Weibull.block)

    def at(times: Array) -> _Baseline:
        # The power of the time goes in the level, where it cannot overflow.
        values, log = 1.0 * (times[None] > 0), np.log(np.where(times > 0, times, 1))
        level = np.where(times > 0, -shape * log, np.inf)
        return _Baseline(values, level, (values * log)[:, :, None] * mask, None)

    return at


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
    log = np.full(problem.n, -np.inf)
    for x, share in normal_points(problem, *posterior):
        eta = problem.mean.at(beta, problem.defined_argument(x, theta))
        log = np.logaddexp(log, eta + np.log(share))
    return np.tile(log, (2, 1))


class _Running:
    """Totals of some rows' values (n, k) up to any time, within each stratum."""

    def __init__(self, stratum: Array, time: Array, values: Array) -> None:
        self._times = np.unique(time)
        keys = self._key(stratum, time)
        order = np.argsort(keys)
        self._keys = keys[order]
        self._totals = np.vstack([0 * values[:1], np.cumsum(values[order], axis=0)])

    def _key(self, stratum: Array, time: Array | float) -> Array:
        rank = np.searchsorted(self._times, time, "right")
        return np.asarray(stratum * (len(self._times) + 1) + rank)

    def __call__(self, stratum: Array, time: Array) -> Array:
        start = np.searchsorted(self._keys, self._key(stratum, -np.inf), "right")
        stop = np.searchsorted(self._keys, self._key(stratum, time), "right")
        return np.asarray(self._totals[stop] - self._totals[start])


def _cox(record: Record) -> Callable[[Array], _Baseline]:
    fit, problem = record.fit, record.fit.problem
    survival, layout = problem.outcome.times, problem.layout
    assert survival is not None
    if {Offer.TRUTH, Offer.DETECTED} & set(fit.needs):
        raise InputError(
            "Cox's baseline hazard needs an additive error in every row, which this "
            "fit does without. Use family='weibull'."
        )
    sets = RiskSets(survival, problem.y, problem.weights)
    log = _log_risks(record, fit.theta)
    level = float(log.mean())
    before, at_event = np.exp(log - level)
    steps, second = sets.steps(before, at_event)
    slopes = np.zeros((problem.n, len(layout)))
    sizes = layout.put(problem.stretch * layout.steps(fit.theta), "mean", 1e-6)
    for k in np.flatnonzero(fit.reported):
        theta = fit.theta + sizes * (np.arange(len(layout)) == k)
        moved = _log_risks(record, theta)
        # A far origin moves every risk alike, by too much for a difference to follow.
        rise = float(moved.mean()) - level
        other = sets.steps(*np.exp(moved - level - rise))[0]
        slopes[:, k] = (other - steps - rise * steps) / sizes[k]
    stratum = survival.baseline
    running = _Running(stratum, survival.time, np.column_stack([steps, second, slopes]))
    at_entry = running(stratum, survival.entry)[:, [1]]
    final = sets.baseline(before, at_event, np.ones((problem.n, 1)), True)[1]
    final, rate = problem.n * final, problem.n * problem.weights * before
    last = pd.Series(survival.time).groupby(stratum).max().to_numpy()

    def at(times: Array) -> _Baseline:
        totals = running(np.arange(len(last))[:, None], times)
        own = at_entry - totals[stratum, :, 1]
        np.minimum(own, 0, out=own)  # a row has no part before its entry
        own *= rate[:, None]
        np.copyto(own, final, where=survival.time[:, None] <= times)
        values = np.where(times > last[:, None], np.nan, totals[..., 0])
        return _Baseline(values, level, totals[..., 2:], own)

    return at


@dataclass(frozen=True)
class _Setting:
    """The rows over which survival is averaged."""

    weights: Array
    stratum: Array
    eta: Array
    gradient: Array  # of eta, in the internal coefficients

    @classmethod
    def of(cls, record: Record, rows: Table, weights: Array) -> "_Setting":
        design = record.design
        assert isinstance(design.outcome, SurvivalReader)
        stratum = design.outcome.strata_of(rows, design.table)
        eta, gradient = predictor_at(design, rows, Coefficients.of(record).values)
        return cls(weights, stratum, eta, gradient @ record.fit.problem.mean.unwhiten)

    def survival(
        self, record: Record, baseline: _Baseline, covariance: Array
    ) -> tuple[Array, Array]:
        """Return survival at the baseline's times, and its standard error."""
        problem, values = record.fit.problem, baseline.values[self.stratum]
        risk = np.exp(np.minimum(self.eta[:, None] - baseline.level, 700))
        alive = np.exp(-risk * values)
        by_hazard = -by_row(self.weights, risk * alive)
        shape = len(baseline.values), len(self.stratum)
        member = csr_array((np.ones(shape[1]), (self.stratum, range(shape[1]))), shape)
        by_stratum = member @ by_hazard
        slopes = np.einsum("st,stk->kt", by_stratum, baseline.slopes)
        span = problem.layout.span("mean")
        slopes[span] += self.gradient.T @ (by_hazard * values)
        biases = record.allowance @ slopes[span]
        slopes[span] = record.rescaling @ slopes[span]
        if baseline.own is None:
            variance = np.maximum(np.sum(slopes * (covariance @ slopes), axis=0), 0)
        else:
            assert problem.outcome.times
            training = problem.outcome.times.baseline if shape[0] > 1 else 0
            direct = Influence.of_rows(baseline.own * by_stratum[training])
            total = record.fit.influence @ slopes + direct
            variance = np.diag(record.covariance(total))
        variance = variance + np.sum(biases**2, axis=0)
        return np.minimum(self.weights @ alive, 1), np.sqrt(variance)


def _curves(
    record: Record, table: Table, population: Population, times: Array
) -> Array:
    """Return survival and its standard error, (2, settings, times)."""
    problem = record.fit.problem
    parametric = isinstance(problem.outcome, Weibull)
    rows = len(population.weights) + (0 if parametric else problem.n)
    if rows * len(table) * len(times) > _MOST_CELLS:
        raise InputError(
            f"Survival at {len(times):,} times for {len(table):,} settings would take "
            f"too long, as each draws on {rows:,} rows. Ask for fewer of either, as "
            "with times=np.quantile(times, np.linspace(0, 1, 100))."
        )
    require_memory(16.0 * len(table) * len(times), "A table of survival this long")
    baseline = _weibull(record) if parametric else _cox(record)
    size = max(_CELLS_AT_ONCE // rows, 4)
    size = size if parametric else min(size, _MOST_TIMES_AT_ONCE)
    blocks = [*slices(len(times), size)]
    covariance = record.covariance(record.fit.influence)
    first = baseline(times[blocks[0]])
    found = np.empty((2, len(table), len(times)))
    for k in range(len(table)):
        own = population.at(table, np.array([k]))
        setting = _Setting.of(record, own, population.weights)
        for block in blocks:
            report_step("survival")
            part = baseline(times[block]) if block.start else first
            found[:, k, block] = setting.survival(record, part, covariance)
    return found


def survival(record: Record, at: Any, times: Any, alpha: float) -> pd.DataFrame:
    """Return `meerr.Results.predict_survival`."""
    design = record.design
    if not isinstance(design.outcome, SurvivalReader):
        raise InputError(
            "Survival curves are for family='cox' or 'weibull'. Use predict_curve."
        )
    critical = critical_value(alpha, record.estimates.df)
    times = check_numbers("times", times)
    table = read_settings(design, at, "at", design.outcome.strata_columns)
    population = Population.beside(record, table, design.outcome.strata_columns)
    with computing("meerr: predicting"):
        estimate, se = _curves(record, table, population, times).reshape(2, -1)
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
