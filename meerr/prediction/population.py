"""Settings of the mean's variables, and the rows that stand in for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, average, by_row
from meerr._subsample import subsample
from meerr.core.problem import Problem
from meerr.core.whitening import Whitening
from meerr.data.frames import Columns
from meerr.data.table import Table, read_like
from meerr.encoding.design import Design
from meerr.errors import InputError, listing, suggest, warn
from meerr.estimators.record import Record
from meerr.prediction.plausible import AVERAGED_ROWS, Points, plausible_points
from meerr.terms.factors import Factor
from meerr.terms.predictor import LinearPredictor


@dataclass(frozen=True)
class Population:
    """Training rows over which to average what was not set."""

    table: Table  # with a column for each latent variable, on its own scale
    weights: Array  # sum to 1
    unknown: Points | None = None  # the latent values, if the table has any

    @classmethod
    def of(cls, record: Record, lacking: list[str]) -> "Population":
        """Take the training rows' values of some variables."""
        design = record.design
        if not lacking:
            return cls(Table({}, pd.RangeIndex(1)), np.ones(1))
        index, weights = _standing_in(design.problem)
        if set(lacking).isdisjoint(design.latents.names):
            return cls(design.table.take(design.order[index]).only(lacking), weights)
        points = plausible_points(record.fit, index, weights)
        table = design.table.take(design.order[points.rows])
        table = table.with_columns(design.latents.by_name(points.values))
        return cls(table.only(lacking), points.weights, points)

    def variance(self, values: Array) -> Array:
        """Return what not knowing X adds to the variance of each column's average."""
        if self.unknown is None:
            return np.zeros(values.shape[1])
        return self.unknown.variance(values)

    @classmethod
    def beside(
        cls, record: Record, at: Table, more: Sequence[str] = ()
    ) -> "Population":
        """Return the rows for the mean's variables, and any more, that ``at`` lacks."""
        names = *record.design.latents.names, *record.design.predictor.columns, *more
        return cls.of(record, [name for name in names if name not in at.columns])

    def at(self, settings: Table, index: Array) -> Table:
        """Return all these rows under each of some settings in turn."""
        size = len(self.weights)
        others = self.table.take(np.tile(np.arange(size), len(index)))
        return settings.take(np.repeat(index, size)).with_columns(others.columns)


def on_measured_scale(design: Design, rows: Table) -> Array:
    """Return the rows' true values as the mean's formula takes them."""
    scales = design.latents.scales
    columns = [s.to_measured(np.asarray(rows.columns[s.name])) for s in scales]
    return columns[0] if len(scales) == 1 else np.reshape(columns, (-1, len(rows))).T


def predictor_at(
    design: Design, rows: Table, coefficients: Array
) -> tuple[Array, Array]:
    """Return the linear predictor at true values, and its gradient."""
    t, predictor = on_measured_scale(design, rows), design.predictor
    eta = predictor.exactly(rows, t, coefficients)
    return eta, predictor.gradient(rows, t, coefficients)


def _standing_in(problem: Problem) -> tuple[Array, Array]:
    """Return a few thousand rows, weighted to the covariates' means in all rows."""
    index = subsample(problem.n, AVERAGED_ROWS)
    counted = problem.weights * problem.outcome.precision  # each trial is one
    weights = counted[index] / counted[index].sum()
    if len(index) == problem.n:
        return index, weights
    features = problem.observations.features
    whitening = Whitening.learn(features[index])
    own = whitening(features[index])
    own_mean = weights @ own
    gap = whitening(average(features, counted)) - own_mean
    spread = by_row(weights, own - own_mean).T @ (own - own_mean)
    return index, weights * (1 + (own - own_mean) @ np.linalg.solve(spread, gap))


def read_settings(
    design: Design, given: Any, argument: str, more: Sequence[str] = ()
) -> Table:
    """Read settings of the mean's variables."""
    frame = Columns.of(given, argument, design.latents.names)
    columns = list(dict.fromkeys([*design.predictor.columns, *more]))
    usable = [*design.latents.names, *columns]
    if not usable:
        raise InputError("The mean has no variable to set. Use get_prediction.")
    for name in frame.names or [""]:
        if name not in usable:
            raise InputError(
                f"{argument} names {name!r}, and the mean's variables are "
                f"{listing(usable, 12)}.{suggest(name, usable)}"
            )
    scales = design.latents.scales
    categories = {s.name: s.to_latent(np.empty(0)) for s in scales if s.levels}
    covariates = design.table.only(columns).with_columns(categories)
    table = read_like(frame, frame.names, covariates)
    if not len(table) or not table.complete(frame.names).all():
        raise InputError(
            f"{argument} needs a value in every row. Drop those that lack one."
        )
    _warn_outside_range(design, table)
    return table


def bare_offsets(design: Design) -> list[Factor]:
    """Return the offsets whose columns stand nowhere else in the mean."""
    if not isinstance(design.predictor, LinearPredictor):
        return []
    matrix = design.predictor.matrix
    terms = [factor for factor in matrix.factors if factor not in matrix.offsets]
    used = {name for factor in terms for name in factor.variable.columns}
    plain = (each for each in matrix.offsets if not each.has_latent)
    return [each for each in plain if used.isdisjoint(each.variable.columns)]


def _warn_outside_range(design: Design, table: Table) -> None:
    # An offset's effect is known, so it holds at any value.
    known = {name for each in bare_offsets(design) for name in each.variable.columns}
    for name, values in table.columns.items():
        if name in known or not isinstance(values, np.ndarray):
            continue
        if name in design.latents.names:
            k = design.latents.names.index(name)
            support = np.array(design.problem.measurement.latents[k].support)
            lower, upper = design.latents[k].to_latent(support)
        else:
            seen = np.asarray(design.table.columns[name], float)
            lower, upper = seen.min(), seen.max()
        slack = 1e-9 * (upper - lower)
        if values.min() < lower - slack or values.max() > upper + slack:
            warn(
                f"{name} goes outside the range that the data support, {lower:.4g} to "
                f"{upper:.4g}. The curve there is extrapolation."
            )
