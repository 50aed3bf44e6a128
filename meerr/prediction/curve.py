"""The fitted mean at true values of the latent variables, with confidence limits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, by_row, root_rows, row_dot, slices
from meerr.arguments import critical_value
from meerr.core.offers import Offer
from meerr.data.table import Table
from meerr.distributions.links import IDENTITY, Link
from meerr.encoding.design import Design
from meerr.errors import InputError, InputTypeError
from meerr.estimators.record import Record
from meerr.prediction.population import Population, predictor_at, read_settings

_ROWS_AT_ONCE = 200_000
_BAND_DRAWS = 20_000  # put the simultaneous critical value within about 0.5%
_FAR = 700.0  # a linear predictor whose exponential is still finite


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


def _averaged(
    record: Record, at: Table, coefficients: Array, link: Link
) -> tuple[Array, Array, Array]:
    """Return the mean under ``link`` at each row of ``at``, and its gradient.

    The third value is the variance that comes from not knowing the rows' X.
    """
    population = Population.beside(record, at)
    size = len(population.weights)
    values, variance = np.empty((2, len(at)))
    gradient = np.empty((len(at), len(coefficients)))
    for part in slices(len(at), max(1, _ROWS_AT_ONCE // size)):
        own = np.arange(len(at))[part]
        eta, slopes = predictor_at(record.design, population.at(at, own), coefficients)
        mean = link.mean(eta)
        slopes = link.chain(eta, mean, slopes)
        values[part] = mean.reshape(len(own), size) @ population.weights
        variance[part] = population.variance(mean.reshape(len(own), size).T)
        gradient[part] = population.weights @ slopes.reshape(len(own), size, -1)
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"The mean is undefined in {at.rows(bad)} of at. Leave them out."
        )
    return values, gradient, variance


def _simultaneous(
    gradient: Array, se: Array, fitted: Coefficients, alpha: float
) -> float:
    """Return the quantile of the largest of the rows' t statistics, by simulation."""
    directions = by_row(1 / np.where(se > 0, se, np.inf), gradient)
    directions = directions @ root_rows(fitted.covariance[None])[0]
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((directions.shape[1], _BAND_DRAWS))
    parts = slices(len(directions), 100)
    each = [np.abs(directions[part] @ draws).max(axis=0) for part in parts]
    largest = np.max(each, axis=0)
    if fitted.df < np.inf:
        largest /= np.sqrt(rng.chisquare(fitted.df, _BAND_DRAWS) / fitted.df)
    return float(np.quantile(largest, 1 - alpha))


def limits(estimate: Array, half: Array, link: Link) -> Array:
    """Return limits (2, n) that are symmetric on the link's scale, if it has one."""
    if link.forward is None or link is IDENTITY:
        return np.array([estimate - half, estimate + half])
    with np.errstate(all="ignore"):
        eta = link.forward(estimate)
        half = half / np.abs(link.slope(eta, estimate))
        ends = np.array([eta - half, eta + half])
    # A mean that has rounded to its bound has lost its slope, and so any precision.
    ends[:, np.isinf(eta)] = [[-_FAR], [_FAR]]
    return np.sort(link.mean(ends), axis=0)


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
    if reference is None and Offer.MEAN not in design.problem.outcome.offers:
        raise InputError(
            f"This model's curve is of {design.problem.outcome.ratio_name}s. Say "
            f"against what, as in reference={{{_an_example(design)!r}: 0}}, with "
            "exponentiate=True."
        )
    if reference is None and not design.problem.outcome.has_level:
        raise InputError(
            "Fixed effects give each group a level of its own, so the curve is of "
            f"differences. Give, say, reference={{{_an_example(design)!r}: 0}}."
        )
    if exponentiate and link is not IDENTITY:
        raise InputError(
            "Without reference= the curve is the mean itself. For ratios, add "
            f"reference={{{_an_example(design)!r}: ...}}."
        )
    table = read_settings(design, at, "at")
    estimate, gradient, variance = _averaged(record, table, fitted.values, link)
    if reference is not None:
        base = read_settings(design, reference, "reference")
        if len(base) not in (1, len(table)):
            raise InputTypeError(
                "reference= takes one value for each name, such as {'X': 3.0}."
            )
        base = base.take(np.arange(len(table)) % len(base))
        at_reference = table.with_columns(base.columns)
        level, slopes, _ = _averaged(record, at_reference, fitted.values, link)
        estimate, gradient = estimate - level, gradient - slopes
        variance *= 0  # the rows' X cancel, unless it interacts with what is set
    variance += row_dot(gradient @ fitted.covariance, gradient)
    se = np.sqrt(np.maximum(variance, 0))
    if simultaneous:
        critical = max(critical, _simultaneous(gradient, se, fitted, alpha))
    lower, upper = limits(estimate, critical * se, link)
    se[(se == 0) & (lower < upper)] = np.nan
    if exponentiate:
        estimate, lower, upper = np.exp([estimate, lower, upper])
        se = se * estimate
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, table.labels)
