"""The fitted mean at true values of the latent variables, with confidence limits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, apply_rows, average, by_row, root_rows, row_dot, slices
from meerr._subsample import subsample
from meerr.arguments import critical_value
from meerr.core.calibration import NormalCalibration
from meerr.core.whitening import Whitening
from meerr.data.frames import Columns
from meerr.data.table import Table, read_like
from meerr.distributions.links import IDENTITY, Link
from meerr.encoding.design import Design
from meerr.errors import InputError, InputTypeError, listing, suggest, warn
from meerr.estimators.record import Record

_AVERAGED_ROWS = 4000
_ROWS_AT_ONCE = 200_000
_BAND_DRAWS = 20_000  # put the simultaneous critical value within about 0.5%


@dataclass(frozen=True)
class Coefficients:
    """A fit's coefficients in the user's units, with their covariance."""

    values: Array
    covariance: Array
    df: float

    @classmethod
    def of(cls, record: Record) -> "Coefficients":
        """Take them from the reported estimates."""
        names, estimates = record.design.predictor.names, record.estimates
        if estimates.params.empty:
            raise InputError(
                f"method={record.fit.name!r} has no coefficients, and so no curve at "
                "true values. Use predict, or another method."
            )
        covariance = estimates.covariance.loc[names, names].to_numpy()
        return cls(estimates.params[names].to_numpy(), covariance, estimates.df)


@dataclass(frozen=True)
class _Population:
    """Training rows over which to average what was not set."""

    table: Table  # with a column for each latent variable, on its own scale
    weights: Array  # sum to 1

    @classmethod
    def of(cls, record: Record, lacking: list[str]) -> "_Population":
        design, problem = record.design, record.design.problem
        if not lacking:
            return cls(Table({}, pd.RangeIndex(1)), np.ones(1))
        index = subsample(problem.n, _AVERAGED_ROWS)
        weights = problem.weights[index] / problem.weights[index].sum()
        if len(index) < problem.n:
            # The subsample is reweighted to the covariates' means in all rows.
            features = problem.observations.features
            whitening = Whitening.learn(features[index])
            own = whitening(features[index])
            own_mean = weights @ own
            gap = whitening(average(features, problem.weights)) - own_mean
            spread = by_row(weights, own - own_mean).T @ (own - own_mean)
            weights = weights * (1 + (own - own_mean) @ np.linalg.solve(spread, gap))
        table = design.table.take(design.order[index])
        if set(lacking) & set(design.latents.names):
            t, shares = map(np.concatenate, zip(*_plausible_latents(record, index)))
            copies = len(t) // len(index)
            table = table.take(np.tile(np.arange(len(index)), copies))
            table = table.with_columns(design.latents.by_name(t))
            weights = np.tile(weights, copies) * shares
        return cls(table.only(lacking), weights)


def _plausible_latents(record: Record, index: Array) -> list[tuple[Array, Array]]:
    """Return values of the rows' latent variables, each with its probability."""
    problem, theta = record.design.problem, record.fit.theta
    if (own := record.fit.plausible(problem.take(index))) is not None:
        return list(own)
    if record.fit.corrects:
        calibration = NormalCalibration.fit(problem, theta)
        mean, covariance = calibration.posterior(problem.take(index), theta)
    else:
        mean, covariance = problem.take(index).measure(theta)
        covariance = 0 * covariance
    normal = np.random.default_rng(0).standard_normal(mean.shape)
    noise = apply_rows(root_rows(covariance), normal)
    return [
        (problem.inside(mean + k * noise), np.full(len(mean), 0.5)) for k in (1, -1)
    ]


def _read(design: Design, given: Any, argument: str) -> Table:
    """Read settings of the mean's variables."""
    frame = Columns.of(given, argument, design.latents.names)
    usable = [*design.latents.names, *design.predictor.columns]
    for name in frame.names or [""]:
        if name not in usable:
            raise InputError(
                f"{argument} names {name!r}, and the mean's variables are "
                f"{listing(usable, 12)}.{suggest(name, usable)}"
            )
    categories = {
        s.name: s.to_latent(np.empty(0)) for s in design.latents.scales if s.levels
    }
    covariates = design.table.only(design.predictor.columns).with_columns(categories)
    table = read_like(frame, frame.names, covariates)
    if not len(table) or not table.complete(frame.names).all():
        raise InputError(
            f"{argument} needs a value in every row. Drop those that lack one."
        )
    _warn_outside_range(design, table)
    return table


def _warn_outside_range(design: Design, table: Table) -> None:
    for name, values in table.columns.items():
        if not isinstance(values, np.ndarray):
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


def _averaged(
    record: Record, at: Table, coefficients: Array, link: Link
) -> tuple[Array, Array]:
    """Return the mean under ``link`` at each row of ``at``, and its gradient."""
    design = record.design
    predictor, latents = design.predictor, design.latents
    lacking = [n for n in (*latents.names, *predictor.columns) if n not in at.columns]
    population = _Population.of(record, lacking)
    size = len(population.weights)
    values = np.empty(len(at))
    gradient = np.empty((len(at), len(coefficients)))
    for part in slices(len(at), max(1, _ROWS_AT_ONCE // size)):
        own = np.arange(len(at))[part]
        others = population.table.take(np.tile(np.arange(size), len(own)))
        rows = at.take(np.repeat(own, size)).with_columns(others.columns)
        columns = [
            s.to_measured(np.asarray(rows.columns[s.name])) for s in latents.scales
        ]
        t = columns[0] if len(latents) == 1 else np.reshape(columns, (-1, len(rows))).T
        eta = predictor.exactly(rows, t, coefficients)
        mean = link.mean(eta)
        slopes = by_row(
            link.slope(eta, mean) * np.ones(len(eta)),
            predictor.gradient(rows, t, coefficients),
        )
        values[part] = mean.reshape(len(own), size) @ population.weights
        gradient[part] = population.weights @ slopes.reshape(len(own), size, -1)
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"The mean is undefined in {at.rows(bad)} of at. Leave them out."
        )
    return values, gradient


def _simultaneous(
    gradient: Array, se: Array, fitted: Coefficients, alpha: float
) -> float:
    """Return the quantile of the largest of the rows' t statistics, by simulation."""
    directions = by_row(1 / np.where(se > 0, se, np.inf), gradient)
    directions = directions @ root_rows(fitted.covariance[None])[0]
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((directions.shape[1], _BAND_DRAWS))
    parts = slices(len(directions), 100)
    largest = np.max(
        [np.abs(directions[part] @ draws).max(axis=0) for part in parts], axis=0
    )
    if fitted.df < np.inf:
        largest /= np.sqrt(rng.chisquare(fitted.df, _BAND_DRAWS) / fitted.df)
    return float(np.quantile(largest, 1 - alpha))


def limits(estimate: Array, half: Array, link: Link) -> Array:
    """Return limits (2, n) that are symmetric on the link's scale, if it has one."""
    if link.forward is None or link is IDENTITY:
        return np.array([estimate - half, estimate + half])
    eta = link.forward(estimate)
    half = half / np.abs(link.slope(eta, estimate))
    return np.sort([link.mean(eta - half), link.mean(eta + half)], axis=0)


def _an_example(design: Design) -> str:
    return [*design.latents.names, *design.predictor.columns, "X"][0]


def curve(
    record: Record,
    at: Any,
    alpha: float,
    reference: Mapping[str, object] | None,
    exponentiate: bool,
    simultaneous: bool,
) -> pd.DataFrame:
    """Return `meerr.Results.predict_curve`."""
    design, fitted = record.design, Coefficients.of(record)
    critical = critical_value(alpha, fitted.df)
    link = design.problem.link if reference is None else IDENTITY
    if reference is None and design.problem.outcome.times:
        raise InputError(
            "Cox's model has only hazard ratios. Say against what, as in "
            f"reference={{{_an_example(design)!r}: 0}}, with exponentiate=True."
        )
    if exponentiate and link is not IDENTITY:
        raise InputError(
            "Without reference= the curve is the mean itself. For ratios, add "
            f"reference={{{_an_example(design)!r}: ...}}."
        )
    table = _read(design, at, "at")
    estimate, gradient = _averaged(record, table, fitted.values, link)
    if reference is not None:
        base = _read(design, reference, "reference")
        if len(base) not in (1, len(table)):
            raise InputTypeError(
                "reference= takes one value for each name, such as {'X': 3.0}."
            )
        base = base.take(np.arange(len(table)) % len(base))
        level, slopes = _averaged(
            record, table.with_columns(base.columns), fitted.values, link
        )
        estimate, gradient = estimate - level, gradient - slopes
    se = np.sqrt(np.maximum(row_dot(gradient @ fitted.covariance, gradient), 0))
    if simultaneous:
        critical = max(critical, _simultaneous(gradient, se, fitted, alpha))
    lower, upper = limits(estimate, critical * se, link)
    if exponentiate:
        estimate, lower, upper = np.exp([estimate, lower, upper])
        se = se * estimate
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, table.labels)
