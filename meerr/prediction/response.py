"""What a curve or an effect is of: the mean, or each level's probability."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array, by_row
from meerr.distributions.links import Link
from meerr.distributions.ordinal import by_cut, level_scores, probability
from meerr.errors import InputError
from meerr.estimators.record import Record
from meerr.outcomes.cumulative import CUTS


@dataclass(frozen=True)
class Coefficients:
    """A fit's coefficients in the user's units, with their covariance."""

    values: Array
    covariance: Array
    df: float

    @classmethod
    def of(cls, record: Record, further: Sequence[str] = ()) -> "Coefficients":
        """Take them, and any further parameters, from the reported estimates."""
        names, estimates = [*record.design.predictor.names, *further], record.estimates
        if estimates.params.empty:
            raise InputError(
                f"method={record.fit.name!r} has no coefficients, and so no curve at "
                "true values. Use predict, or another method."
            )
        covariance = estimates.covariance.loc[names, names].to_numpy()
        return cls(estimates.params[names].to_numpy(), covariance, estimates.df)


@dataclass(frozen=True)
class Response:
    """The inverse of a link, applied to the linear predictor."""

    fitted: Coefficients
    link: Link
    level: Any = None

    @property
    def beta(self) -> Array:
        """The predictor's own coefficients."""
        return self.fitted.values

    def __call__(self, eta: Array, gradient: Array) -> tuple[Array, Array]:
        """Return the response, and its gradient in all that is `fitted`."""
        mean = self.link.mean(eta)
        return mean, self.link.chain(eta, mean, gradient)


@dataclass(frozen=True, kw_only=True)
class _OfLevel(Response):
    """The probability of one level of an ordinal outcome."""

    position: int
    count: int  # of the cuts

    @property
    def beta(self) -> Array:
        return self.fitted.values[: -self.count]

    def __call__(self, eta: Array, gradient: Array) -> tuple[Array, Array]:
        cuts, level = (
            self.fitted.values[-self.count :],
            np.full(len(eta), self.position),
        )
        chance = probability(level, eta, cuts)
        lower, upper = level_scores(level, eta, cuts)
        of_cuts = by_cut(level, lower, upper, self.count)
        of_log = np.hstack([by_row(-lower - upper, gradient), of_cuts])
        return chance, by_row(chance, of_log)


def responses(record: Record) -> list[Response]:
    """Return the outcome's mean, or for an ordinal outcome each level's probability."""
    problem = record.design.problem
    if not (levels := problem.outcome.ordered_levels):
        return [Response(Coefficients.of(record), problem.link)]
    fitted = Coefficients.of(record, problem.layout[CUTS].labels)
    return [
        _OfLevel(fitted, problem.link, level, position=k, count=len(levels) - 1)
        for k, level in enumerate(levels)
    ]


def by_level(tables: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    """Join the tables of some responses, under their levels if they have any."""
    return tables[None] if None in tables else pd.concat(tables, names=["level"])
