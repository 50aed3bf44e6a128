"""The fitted mean at true values of the latent variables, with confidence limits."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, by_row, root_rows, row_dot, slices
from meerr.arguments import check_alpha, critical_value
from meerr.core.offers import Offer
from meerr.data.table import Table
from meerr.distributions.links import IDENTITY, Link
from meerr.encoding.design import Design
from meerr.errors import InputError, InputTypeError, require_choice
from meerr.estimators.record import Record
from meerr.prediction.population import Population, predictor_at, read_settings
from meerr.prediction.response import Coefficients, Response, by_level, responses

_ROWS_AT_ONCE = 200_000
_LOGS = {"log", "log2", "log10", "np.log", "np.log2", "np.log10"}
_BAND_DRAWS = 20_000  # put the simultaneous critical value within about 0.5%


@dataclass(frozen=True)
class _Points:
    """A curve's values, their gradient, and the variance from not knowing rows' X."""

    estimate: Array
    gradient: Array
    variance: Array


@dataclass(frozen=True)
class _Run:
    """Some averages, with their gradient and each row's part in them."""

    rows: Population
    value: Array
    gradient: Array
    parts: Array  # (rows, run)

    @property
    def points(self) -> _Points:
        return _Points(self.value, self.gradient, self.rows.variance(self.parts))

    def log(self) -> "_Run":
        if not (self.value > 0).all():
            raise InputError(
                "A ratio needs means above 0. Leave out exponentiate=, for their "
                "difference."
            )
        gradient = by_row(1 / self.value, self.gradient)
        return _Run(self.rows, np.log(self.value), gradient, self.parts / self.value)

    def __sub__(self, other: "_Run") -> "_Run":
        value, gradient = self.value - other.value, self.gradient - other.gradient
        return _Run(self.rows, value, gradient, self.parts - other.parts)


def _runs(record: Record, at: Table, response: Response) -> Iterator[_Run]:
    """Yield the response at the rows of ``at``, averaged over what they lack."""
    population = Population.beside(record, at)
    weights, size = population.weights, len(population.weights)
    for part in slices(len(at), max(1, _ROWS_AT_ONCE // size)):
        own = np.arange(len(at))[part]
        rows = population.at(at, own)
        mean, slopes = response(*predictor_at(record.design, rows, response.beta))
        means = mean.reshape(-1, size).T
        if (bad := np.asarray(~np.isfinite(means).all(axis=0))).any():
            raise InputError(
                f"The mean is undefined in {at.take(own).rows(bad)} of at. Leave them "
                "out."
            )
        gradient = weights @ slopes.reshape(len(own), size, -1)
        yield _Run(population, weights @ means, gradient, means)


def _joined(runs: Iterable[_Run]) -> _Points:
    each = [astuple(run.points) for run in runs]
    return _Points(*map(np.concatenate, zip(*each)))


def _compared(
    record: Record, at: Table, base: Table, response: Response, ratio: bool
) -> _Points:
    """Return the averages' difference from those at ``base``, or that of their logs."""
    own, other = _runs(record, at, response), _runs(record, base, response)
    if ratio:
        own, other = (run.log() for run in own), (run.log() for run in other)
    if base.columns.keys() == at.columns.keys():
        return _joined(run - reference for run, reference in zip(own, other))
    first, second = _joined(own), _joined(other)  # they average over different things
    return _Points(
        first.estimate - second.estimate,
        first.gradient - second.gradient,
        first.variance + second.variance,
    )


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


def _an_example(design: Design) -> str:
    return [*design.latents.names, *design.predictor.columns, "X"][0]


def _refuse_level(design: Design) -> None:
    """Refuse a curve of the mean itself, if the terms do not give one."""
    outcome, example = design.problem.outcome, f"{{{_an_example(design)!r}: 0}}"
    if Offer.MEAN not in outcome.offers and not outcome.ordered_levels:
        risks = " For risks, use predict_survival." * (
            outcome.predicted_by != "predict"
        )
        raise InputError(
            f"This model's curve is of {outcome.ratio_name}s. Say against what, as in "
            f"reference={example}, with exponentiate=True and no scale=.{risks}"
        )
    if not outcome.has_level:
        raise InputError(
            "Fixed effects give each group a level of its own, so the curve is of "
            f"differences. Give, say, reference={example}."
        )


def _reference_rows(design: Design, table: Table, reference: Any) -> Table:
    base = read_settings(design, reference, "reference")
    if len(base) not in (1, len(table)):
        raise InputTypeError(
            "reference= takes one value for each name, such as {'X': 3.0}."
        )
    return table.with_columns(base.take(np.arange(len(table)) % len(base)).columns)


def _with_limits(
    points: _Points, response: Response, link: Link, alpha: float, simultaneous: bool
) -> dict[str, Array]:
    gradient, fitted = points.gradient, response.fitted
    variance = points.variance + row_dot(gradient @ fitted.covariance, gradient)
    se = np.sqrt(np.maximum(variance, 0))
    critical = critical_value(alpha, fitted.df)
    if simultaneous:
        critical = max(critical, _simultaneous(gradient, se, fitted, alpha))
    lower, upper = link.limits(points.estimate, critical * se)
    se[(se == 0) & (lower < upper)] = np.nan
    return {"estimate": points.estimate, "se": se, "lower": lower, "upper": upper}


def curve(
    record: Record,
    at: Any,
    alpha: float,
    reference: Mapping[str, object] | None,
    exponentiate: bool,
    simultaneous: bool,
    scale: str | None = None,
) -> pd.DataFrame:
    """Return `meerr.Results.predict_curve`."""
    design, fitted = record.design, Coefficients.of(record)
    check_alpha(alpha)
    if scale is not None:
        require_choice("scale", scale, ("link", "response"))
    of_mean = reference is None if scale is None else scale == "response"
    ratio = of_mean and exponentiate and reference is not None
    if reference is None or (
        of_mean and (ratio or design.problem.link is not IDENTITY)
    ):
        _refuse_level(design)
    if ratio and not _LOGS.isdisjoint(
        design.specification.outcome.expression.functions
    ):
        raise InputError(
            f"A ratio of the means of {design.outcome.label} would depend on its "
            "units. Leave out scale=, for a ratio of geometric means."
        )
    link = design.problem.link if of_mean and reference is None else IDENTITY
    if exponentiate and link is not IDENTITY:
        raise InputError(
            "Without reference= the curve is the mean itself. For ratios, add "
            f"reference={{{_an_example(design)!r}: ...}}."
        )
    table = read_settings(design, at, "at")
    base = None if reference is None else _reference_rows(design, table, reference)
    tables = {}
    for response in responses(record) if of_mean else [Response(fitted, IDENTITY)]:
        if base is None:
            points = _joined(_runs(record, table, response))
        else:
            points = _compared(record, table, base, response, ratio)
        columns = _with_limits(points, response, link, alpha, simultaneous)
        own = tables[response.level] = pd.DataFrame(columns, table.labels)
        if exponentiate:
            own[["estimate", "lower", "upper"]] = np.exp(own.drop(columns="se"))
            own["se"] *= own["estimate"]
    return by_level(tables)
