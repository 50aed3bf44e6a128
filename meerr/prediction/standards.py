"""A fit read as a calibration curve, and the new outcomes to read off it."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, average, sds_of
from meerr.core.offers import Offer
from meerr.data.frames import Columns
from meerr.data.table import Table, read_like
from meerr.encoding.design import Design
from meerr.encoding.newdata import read_outcome
from meerr.errors import InputError, listing
from meerr.estimators.base import Trust
from meerr.estimators.record import Record
from meerr.measurement.classical import Classical
from meerr.prediction.population import on_measured_scale, predictor_at
from meerr.prediction.response import Coefficients, Response


def _require_curve(design: Design) -> None:
    problem, reader = design.problem, design.outcome.reader
    plain = {Offer.ROWS, Offer.VALUE} <= problem.outcome.offers
    plain &= reader is None or isinstance(reader, Classical)
    if problem.family.name != "gaussian" or not plain:
        raise InputError(
            "predict_inverse needs a normal outcome that is seen in every row, and no "
            "terms for groups. Use predict_curve to see the mean at true values."
        )
    if problem.jumps:
        raise InputError(
            "A mean that steps has no inverse. Use a line or a smooth curve."
        )


def _outcome_columns(design: Design) -> list[str]:
    reader = design.outcome.reader
    return design.outcome.own_columns if reader is None else reader.reading_columns


def _variables(design: Design) -> list[str]:
    """Return the names on which the mean and its scatter depend."""
    dispersion = design.schema.compiled.dispersion
    of_scatter = dispersion.columns if dispersion else []
    names = *design.latents.names, *design.predictor.columns, *of_scatter
    return list(dict.fromkeys(names))


def _unknown(design: Design, frame: Columns) -> str:
    """Return the variable to solve for."""
    latents = design.latents.names
    lacking = [name for name in _variables(design) if name not in frame]
    lacking = lacking or list(latents[:1] if len(latents) == 1 else ())
    if len(lacking) != 1 or (latents and lacking[0] not in latents):
        raise InputError(
            f"newdata needs the outcome, and all of {listing(_variables(design), 12)} "
            f"but the one to solve for. It lacks {listing(lacking) or 'none'}."
        )
    name = lacking[0]
    levels = name in latents and design.latents[latents.index(name)].levels
    if levels or isinstance(design.table.columns.get(name), pd.Categorical):
        raise InputError(
            f"{name} is a category, and predict_inverse solves for a number. Compare "
            "its levels with predict_curve."
        )
    return name


@dataclass(frozen=True)
class NewOutcomes:
    """Complete rows with an outcome, and every variable of the mean but one."""

    y: Array
    noise: Array  # the variance that a latent outcome's measurement adds
    covariates: Table
    unknown: str

    @classmethod
    def read(cls, record: Record, data: Any) -> tuple["NewOutcomes", pd.Index, Array]:
        """Return them, with the labels of all the rows and the positions of these."""
        design = record.design
        _require_curve(design)
        columns = _outcome_columns(design)
        listed = isinstance(data, list | tuple | np.ndarray) and len(data)
        if isinstance(data, Real) or (listed and isinstance(data[0], Real)):
            data = {columns[0]: np.atleast_1d(np.asarray(data, float))}
        frame = Columns.of(data, "newdata", [*columns, *_variables(design)])
        unknown = _unknown(design, frame)
        names = [name for name in _variables(design) if name != unknown]
        reader = design.outcome.reader
        sizes = [n for n in reader.size_columns if n in frame] if reader else []
        present = [name for name in columns if name in frame] or columns
        scales = design.latents.scales
        levels = {s.name: s.to_latent(np.empty(0)) for s in scales if s.levels}
        like = design.table.with_columns(levels)
        table = read_like(frame, dict.fromkeys([*present, *names, *sizes]), like)
        y = read_outcome(design, table.to_frame())
        positions = np.flatnonzero(np.isfinite(y) & table.complete([*names, *sizes]))
        table = table.take(positions)
        own = cls(y[positions], _noise(record, table), table.only(names), unknown)
        return own, frame.index, positions

    def take(self, index: Array) -> "NewOutcomes":
        """Select rows."""
        y, noise = self.y[index], self.noise[index]
        return replace(self, y=y, noise=noise, covariates=self.covariates.take(index))


def _noise(record: Record, table: Table) -> Array:
    problem, reader = record.design.problem, record.design.outcome.reader
    # An uncorrected sigma holds the outcome's error too.
    if reader is None or not len(table) or not record.fit.corrects:
        return np.zeros(len(table))
    typical = None
    if not set(reader.size_columns) <= set(table.columns):
        seen = problem.measurement.variables[-1].readings.relative_sd
        typical = float(np.sqrt(np.mean(seen**2)))
    own = reader.read(table, reader.values(table), typical)
    return own.locate(problem.layout, record.fit.theta)[1] ** 2


@dataclass(frozen=True)
class Standards:
    """The mean as a curve in one variable, with the scatter about it."""

    design: Design
    name: str
    values: Array  # of that variable in the training rows, as they were read
    fitted: Coefficients
    variance: float  # of an outcome at its true value, or the factor of a model of it
    of_scatter: Array | None  # that model's coefficients
    estimates_scatter: bool
    blur: float  # what the errors add to the variance of a training row's residual
    df: float

    @classmethod
    def of(cls, record: Record, name: str) -> "Standards":
        """Take the curve from a fit."""
        design, problem, fit = (
            record.design,
            record.design.problem,
            record.fit.as_default(),
        )
        layout, fitted = problem.layout, Coefficients.of(record)
        estimated = layout.has_role("sigma", "in_score")
        if estimated and not layout.value(fit.reported, "sigma"):
            raise InputError(
                f"method={fit.name!r} does not estimate the outcome's scatter at true "
                "values, which predict_inverse needs. Use the default method."
            )
        variance, of_scatter = problem.scatter(fit.theta), None
        params = record.estimates.params
        if (
            terms := design.schema.compiled.dispersion
        ) and "sigma_formula=" in fit.uses:
            variance = 1.0
            of_scatter = params[[f"sigma:{term}" for term in terms.names]].to_numpy()
        spent = problem.p + (0 if of_scatter is None else len(of_scatter) - 1)
        if estimated and Trust.OUTCOME in fit.trusts:  # a likelihood's is too small
            variance *= problem.n / (problem.n - problem.p)
        df = min(record.estimates.df, problem.n - spent)
        values, blur = _values(design, name, fit.theta), _blur(record)
        return cls(
            design, name, values, fitted, variance, of_scatter, estimated, blur, df
        )

    def curve(self, covariates: Table, x: Array) -> tuple[Array, Array]:
        """Return the mean with one value for each row, and its gradient."""
        response = Response(self.fitted, self.design.problem.link)
        rows = covariates.with_columns({self.name: x})
        return response(*predictor_at(self.design, rows, response.beta))

    def scatter(self, covariates: Table, x: Array) -> Array:
        """Return the outcome's variance there."""
        terms = self.design.schema.compiled.dispersion
        if terms is None or self.of_scatter is None:
            return np.full(len(x), self.variance)
        rows = covariates.with_columns({self.name: x})
        log_sd = terms.exactly(
            rows, on_measured_scale(self.design, rows), self.of_scatter
        )
        return np.asarray(self.variance * np.exp(2 * log_sd))


def _values(design: Design, name: str, theta: Array) -> Array:
    if name not in design.latents.names:
        return np.asarray(design.table.columns[name], float)
    k = design.latents.names.index(name)
    variable = design.problem.measurement.latents[k]
    w = variable.extent(design.problem.layout, theta)[0]
    return np.asarray(design.latents[k].to_latent(np.clip(w, *variable.support)))


def _blur(record: Record) -> float:
    problem, theta = record.design.problem, record.fit.theta
    if not record.fit.corrects:
        return 0.0
    w, errors = problem.measure(theta)
    sd, beta = sds_of(errors), problem.beta(theta)
    total = problem.measurement.outcome_noise(problem.layout, theta) + np.zeros(
        problem.n
    )
    for unit in np.eye(w.shape[1]):
        ends = (problem.defined_argument(w + k * sd * unit, theta) for k in (-1, 1))
        low, high = (problem.outcome.response(problem.mean.at(beta, x)) for x in ends)
        total += (high - low) ** 2 / 4
    return float(average(total, problem.weights))
