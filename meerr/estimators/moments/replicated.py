"""The corrected score for an error that is not normal, or not of one size."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meerr._arrays import Array
from meerr.core.influence import Influence
from meerr.core.problem import Problem
from meerr.corrected.replicated import (
    OwnDifference,
    OwnMoments,
    Scatter,
    degree,
    has_differences,
)
from meerr.corrected.score import CorrectedScore
from meerr.encoding.design import Design
from meerr.errors import MeerrError
from meerr.estimators.base import Settings, Trust
from meerr.estimators.moments.fit import Moments
from meerr.inference.covariance import covariance
from meerr.numerics.jacobian import jacobian

_STEP = 0.02  # in the skewness or the kurtosis, in which the root is nearly linear
# The share of the scatter's trend that is due to an sd that follows X, and not to skew,
# with its probabilities before the data are seen.
_GROWTH = np.linspace(0, 1, 21)
_PRIOR = np.array([0.45, *np.full(19, 0.2 / 19), 0.35])
_BY_CHANCE = 4.0  # a squared t statistic, beyond which a bend speaks for growth
_A_TREND = 12.0  # the squared t statistic from which a trend counts in full
_SURE = 0.3  # the doubt up to which one correction may stand without the other


class _FromReplicates(Moments):
    trusts = Trust.ERROR
    normal_error = False

    def facts(self, design: Design) -> list[tuple[str, str]]:
        return [("Correction", self.saved_as)]


class ByOwnDifference(_FromReplicates):
    """Takes the error to be normal, with an sd of its own in each row."""

    saved_as = "each row's difference"

    def new_score(self, share: float) -> CorrectedScore:
        return OwnDifference(self.problem, self.first.theta, share)


class ByOwnMoments(_FromReplicates):
    """Takes the error to be independent of X, and estimates its shape."""

    saved_as = "the error's own moments"

    @cached_property
    def _shape(self) -> tuple[Array, Influence]:
        return Scatter.of(self.problem, self.first.theta).shape()

    def new_score(self, share: float) -> CorrectedScore:
        return OwnMoments(self.problem, self.first.theta, share, shape=self._shape[0])

    @cached_property
    def influence(self) -> Influence:
        shape, of_shape = self._shape

        def theta_at(moved: Array) -> Array:
            other = copy.copy(self)
            for stale in "_squares", "scatter":
                vars(other).pop(stale, None)
            vars(other)["_shape"] = moved, of_shape
            other.solve(None)
            return (other.as_default() if self._whole else other).theta

        slopes = jacobian(theta_at, shape, _STEP, self.theta)
        return self.first.stack(self.equations()) + of_shape @ slopes

    def notes(self, design: Design) -> Iterator[str]:
        yield from super().notes(design)
        skewness, kurtosis = self._shape[0]
        yield (
            f"The replicates give the error a skewness of {skewness:.2f} and an excess "
            f"kurtosis of {kurtosis:.1f}."
        )


def _growth(problem: Problem, theta: Array) -> Array:
    """Return the probability of each share in `_GROWTH`.

    Skew and a growing sd both make the scatter rise with the mean reading. Only growth
    makes it rise with what the outcome and the covariates say of X.
    """
    scatter = Scatter.of(problem, theta)
    trends, influence = scatter.trends()
    spread = covariance(influence, problem.sampling)
    guessed = _GROWTH * scatter.explained
    contrasts = np.column_stack([1 - guessed, -guessed, 0 * guessed])
    variances = np.einsum("gj,jk,gk->g", contrasts, spread, contrasts)
    squares = (contrasts @ trends) ** 2 / (variances + 1e-300)
    bend = trends[2] ** 2 / (spread[2, 2] + 1e-300)
    squares += (1 - _GROWTH) ** 2 * max(bend - _BY_CHANCE, 0)
    weights = _PRIOR * np.exp((squares.min() - squares) / 2)
    # With no trend at all, heavy tails have failed the check, and they are no growth.
    probes = np.array([[1, 0, 0], [1, 1, 0], [0, 0, 1]])
    clearest = np.max((probes @ trends) ** 2 / np.diag(probes @ spread @ probes.T))
    weights[1:] *= np.exp(min(clearest - _A_TREND, 0) / 2)
    return np.asarray(weights / weights.sum())


def _least_loss(fits: list[Moments | None], doubts: list[float]) -> int:
    """Weigh each fit's doubt with its variance, which a wrong one can have wildly."""
    first, second = fits
    if first is None or second is None:
        return int(np.argmin(doubts))
    problem = first.problem
    span, gap = problem.layout.span("mean"), problem.beta(first.theta - second.theta)
    variances = (
        covariance(f.influence[span], problem.sampling) for f in (first, second)
    )
    losses = [np.trace(v) + doubt**2 * gap @ gap for v, doubt in zip(variances, doubts)]
    return int(np.argmin(losses))


@dataclass(frozen=True)
class Supported:
    """The correction that the data support, and the bias that its limits allow for."""

    fit: Moments
    cause: str
    doubt: Array  # of the internal coefficients

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> "Supported | None":
        """Choose between the two, unless neither can be relied on."""
        order = degree(problem)
        kinds = {
            ByOwnMoments: 0 < order <= 2,
            ByOwnDifference: has_differences(problem),
        }
        fits = [
            _solved(k, problem, settings) if order and kinds[k] else None for k in kinds
        ]
        if not any(fits):
            return None
        theta = next(filter(None, fits)).first.theta
        chances = _growth(problem, theta)
        doubts = [float(chances @ (_GROWTH - end) ** 2) ** 0.5 for end in (0, 1)]
        best = _least_loss(fits, doubts)
        fit, other = fits[best], fits[1 - best]
        if fit is None or (other is None and doubts[best] > _SURE):
            return None
        cause = (
            "the error seems independent of the true value, so its own skewness and "
            "kurtosis are corrected for",
            "the error's size seems to follow the true value, so each row's own "
            "replicates correct it",
        )[best]
        gap = problem.beta((other or fit).theta - fit.theta)
        if doubts[best] > _SURE:
            cause += (
                ". The data cannot well tell skew from a growing size, so the standard "
                "errors allow for either"
            )
        return cls(fit, cause, doubts[best] * gap)


def _solved(
    kind: type[Moments], problem: Problem, settings: Settings
) -> Moments | None:
    try:
        fit = kind(problem, settings)
    except (MeerrError, np.linalg.LinAlgError):
        return None
    return fit if fit.converged and fit.score.share == 1 else None
