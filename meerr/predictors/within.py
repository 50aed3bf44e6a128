"""Prediction for a new row of levels whose fixed effects were estimated."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meerr._arrays import Array, by_row, root_rows, row_dot
from meerr.core.calibration import NormalCalibration, precision_weights, regressors
from meerr.core.problem import Problem
from meerr.core.whitening import Whitening
from meerr.errors import InputError
from meerr.groups.effects import Within
from meerr.inference.leverage import MOST_LEVERAGE, leverage
from meerr.intervals.predictor import Fitted, Linearized, Predictor
from meerr.intervals.shapes import Means, Prediction, Shape
from meerr.outcomes.absorbed import Absorbed, without_rounding
from meerr.predictors.normal import normal_latent
from meerr.quadrature.mixture import Mixture
from meerr.quadrature.points import normal_points

_LEAST_SCATTER = 0.01  # of the residuals' variance


def _levels(problem: Problem) -> Array:
    assert isinstance(problem.outcome, Absorbed)
    return problem.outcome.levels.T


def within_of(problem: Problem, weights: Array) -> Within:
    """Return the centring of a problem with fixed effects."""
    assert isinstance(problem.outcome, Absorbed)
    return Within(weights, problem.sampling.subject, problem.outcome.factors)


def _total(effects: Sequence[Array], problem: Problem) -> Array:
    return np.asarray(sum(own[codes] for own, codes in zip(effects, _levels(problem))))


class AtKnownLevels(Predictor):
    """Adds the estimated effects to the terms, and allows for their error."""

    can_split = False

    def __init__(self, fit: Fitted, effects: Sequence[Array]) -> None:
        super().__init__(fit)
        self._effects = effects

    @abstractmethod
    def predictive(self, problem: Problem) -> Prediction: ...

    @cached_property
    def _within(self) -> Within:
        return within_of(self.problem, self.problem.weights)

    def _unsure(self, problem: Problem) -> Array:
        """Return the variance of the rows' estimated effects, in that of one row."""
        return self._within.variance_of_effects(_levels(problem))

    def effects_of(self, problem: Problem) -> Array:
        return _total(self._effects, problem)

    def held_out(self, shape: Shape) -> Array:
        return shape.region(self.fitted).score(self.outcomes_as_new)

    @cached_property
    def outcomes_as_new(self) -> Array:
        # A level's own rows pulled its effect towards them, and a new row will not.
        problem, within = self.problem, self._within
        centered = within(problem.at_face_value().gradient(np.zeros(problem.p)))
        slopes, unsure = leverage(centered, within.weights), self._unsure(problem)
        own = 1 - 2 * within.own_leverage + unsure - slopes
        factor = np.sqrt((1 + unsure + slopes) / np.maximum(own, 1 - MOST_LEVERAGE))
        mean = self.fitted.mean
        return np.asarray(mean + factor * (problem.y - mean))

    def linearize(self, problem: Problem) -> Linearized:
        raise InputError(
            "A fixed effect rests on its level's few rows, so predicted means have no "
            "standard errors. Use predict_interval, or predict_curve with reference=."
        )

    def for_another_device(self) -> Predictor:
        raise InputError(
            "Intervals with fixed effects are for rows read as the training rows were. "
            "Leave error_sd= out."
        )


class AtFaceValue(AtKnownLevels):
    """Puts the readings in place of the true values."""

    def predictive(self, problem: Problem) -> Means:
        terms = problem.at_face_value().predictor(problem.beta(self.theta))
        return Means(terms + self.effects_of(problem))

    def latent(
        self, problem: Problem, to_latent: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        raise InputError(
            "With fixed effects, a latent category has no probabilities. Fit the model "
            "without them for predict_latent."
        )


@dataclass(frozen=True, kw_only=True)
class WithinCalibration(NormalCalibration):
    """A normal X about its levels' own means, given the covariates."""

    effects: Sequence[Array]  # for each factor, (levels, d)

    @classmethod
    def fit(cls, problem: Problem, theta: Array) -> "WithinCalibration":
        w, errors = problem.measure(theta)
        within = within_of(problem, precision_weights(problem, w, errors))
        weights, given = within.weights, regressors(problem)
        centered = without_rounding(within(given), given)
        whitening = Whitening.learn(centered)
        design = centered @ whitening.rotation
        weighted = by_row(weights, design)
        slopes = np.linalg.solve(weighted.T @ design, weighted.T @ w)
        left = w - whitening(given) @ slopes
        effects = [np.transpose(own) for own in zip(*map(within.effects, left.T))]
        residual = within(left)
        kept = weights * within.own(np.ones((problem.n, 1)))[:, 0]
        noise = np.tensordot(kept, errors * np.ones((problem.n, 1, 1)), 1)
        signal = (by_row(weights, residual).T @ residual - noise) / (
            weights @ within.kept
        )
        root = root_rows(signal[None])[0]
        covariance = root @ root.T + np.diag(1e-12 * w.var(axis=0))
        return cls(whitening, slopes, covariance, effects=effects)

    def prior_mean(self, problem: Problem) -> Array:
        explained = self.whitening(regressors(problem)) @ self.slopes
        return np.asarray(explained + _total(self.effects, problem))


class CalibratedWithin(AtKnownLevels):
    """Shrinks each reading towards its levels' mean, as far as it is noise there."""

    has_distribution = True

    def __init__(self, fit: Fitted, effects: Sequence[Array], scatter: float) -> None:
        super().__init__(fit, effects)
        self._scatter = scatter

    @cached_property
    def _calibration(self) -> WithinCalibration:
        return WithinCalibration.fit(self.problem, self.theta)

    def predictive(self, problem: Problem) -> Mixture:
        theta, beta = self.theta, problem.beta(self.theta)
        points = normal_points(problem, *self._calibration.posterior(problem, theta))
        at_points = [
            (problem.mean.at(beta, problem.defined_argument(x, theta)), share)
            for x, share in points
        ]
        means, shares = map(np.array, zip(*at_points))
        means = (means + self.effects_of(problem)).T
        blur = row_dot((means - (means @ shares)[:, None]) ** 2, shares)
        scatter = np.maximum(self._scatter, _LEAST_SCATTER * blur)
        variance = scatter + self._unsure(problem) * (scatter + blur)
        return Mixture(problem.family, means, shares, np.sqrt(variance)[:, None])

    def latent(
        self, problem: Problem, to_latent: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        return normal_latent(self._calibration, problem, self.theta, to_latent)
