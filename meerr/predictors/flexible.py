"""The outcome's distribution given the readings, for a fit that assumed none.

It gives the predicted means. Where it can, it leaves the shapes of intervals to a
distribution that is learnt from the outcomes too.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from meerr._arrays import Array, average, by_row, row_dot
from meerr._subsample import subsample
from meerr.core.influence import Influence
from meerr.core.integrable import Integrable, integrable
from meerr.core.joint import State
from meerr.core.means import CurveMean
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.structure import straight_variables
from meerr.core.support import unmet
from meerr.intervals.calibrations import empirical
from meerr.intervals.predictor import Calibrated, Fitted, Linearized, Predictor
from meerr.intervals.request import Request
from meerr.intervals.shapes import Shape
from meerr.intervals.threshold import asymmetry
from meerr.learnt.fit import law_of
from meerr.learnt.places import OfPredictor, OfReading, Places
from meerr.predictors.learnt import LearntPredictor
from meerr.predictors.normal import NormalPredictor
from meerr.predictors.posterior import Posterior
from meerr.quadrature.mixture import Deferred, Mixture
from meerr.quadrature.nodes import MeanSteepness
from meerr.quadrature.points import expected_mean
from meerr.quadrature.predictive import Distribution, PredictiveDistribution
from meerr.working.density import FittedDensity, fit_density
from meerr.working.perturbations import (
    model_perturbations,
    predictions_under,
    working_perturbations,
)

# The scatter counts as at least this share of the residuals' variance, since the
# integrals cannot resolve none.
_LEAST_SCATTER = 0.01
_PROBED_ROWS = 2000


class WithScatter(Fitted, Protocol):
    """A fit that knows the outcome's scatter about its mean at the true values."""

    @property
    def scatter(self) -> float:
        """The estimate of ``sigma**2``, which may be negative."""

    def intrinsic_square(self) -> tuple[float, Influence]:
        """Return the mean squared error of new rows, and the influence on it."""


class FlexiblePredictor(NormalPredictor):
    """One latent variable gets a flexible density, and several a normal one.

    If ``overruled``, the validated rows predict X with no model of the error.
    """

    fit: WithScatter
    has_distribution = True

    def __init__(self, fit: WithScatter, overruled: bool = False) -> None:
        super().__init__(fit)
        self._overruled = overruled
        self._calibrates = self.problem.measurement.is_calibrated and not overruled
        unbiased = not unmet(self.problem, [Offer.UNBIASED])
        self.transfers = self.follows_device = self._calibrates and unbiased

    def intrinsic_square(self) -> tuple[float, Influence]:
        return self.fit.intrinsic_square()

    @cached_property
    def _learnt(self) -> LearntPredictor | None:
        problem = self.problem
        if (law := law_of(problem)) is None:
            return None
        places: Places
        if self.follows_device and not problem.several:
            places = OfReading.of(problem, self.calibration.normal, self.theta)
        else:
            places = OfPredictor(partial(self._posterior.predictors, theta=self.theta))
        return LearntPredictor(self, places, law)

    def for_request(self, request: Request) -> Predictor:
        # Another device for several variables has no one reading to draw again.
        movable = request.error_sd is None or not self.problem.several
        wanted = request.learns and request.shape.needs_distribution and movable
        return (wanted and self._learnt) or self

    def arrays(self) -> dict[str, Array]:
        learnt = vars(self).get("_learnt")
        return learnt.arrays() if learnt else {}

    def restore(self, saved: Mapping[str, Array]) -> None:
        assert self._learnt is not None
        self._learnt.restore(saved)

    @cached_property
    def _density(self) -> FittedDensity | None:
        problem = self.problem
        integrated = self._calibrates and Offer.MEAN in problem.outcome.offers
        if problem.several or not integrated or not isinstance(problem.mean, CurveMean):
            return None
        return fit_density(self.problem, self.fit.first)

    @cached_property
    def _probed(self) -> Integrable:
        rows = subsample(self.problem.n, _PROBED_ROWS)
        return integrable(self.problem.take(rows).unvalidated())

    @cached_property
    def _whole_theta(self) -> Array:
        """``theta``, with a ``sigma`` for the predictive distribution."""
        part, layout = self._probed, self.problem.layout
        if not layout.has_role("sigma", "in_score"):
            return self.theta
        # No fit's residuals have thrice the variance of the outcome.
        if (
            part.family.location
            and self.fit.scatter > 3 * _LEAST_SCATTER * part.y.var()
        ):
            return layout.put(self.theta, "sigma", self.fit.scatter)
        mean = row_dot(*self._at_points(part, self.theta, self._posterior))
        squares = (part.y - mean) ** 2 / part.family.variance(mean, 1.0)
        least = _LEAST_SCATTER * float(average(squares, part.weights))
        return layout.put(self.theta, "sigma", max(self.fit.scatter, least))

    @cached_property
    def _state(self) -> State:
        assert self._density is not None
        return State(self._whole_theta, self._density.working)

    @cached_property
    def _steepness(self) -> MeanSteepness:
        problem, state = self._probed, self._state
        joint, rows = problem.joint(state), problem.rows(state)
        return MeanSteepness.measure(joint, rows, problem.y)

    def density(self) -> State | None:
        return None if self._density is None else self._state

    def _integrated(self, problem: Problem) -> PredictiveDistribution:
        state, own = self._state, integrable(problem)
        joint, rows = own.joint(state), own.rows(state)
        return PredictiveDistribution(joint, rows, self._steepness)

    def predictive(self, problem: Problem) -> Distribution:
        if self._density is not None:
            return self._integrated(problem)
        calibration = self._posterior.calibration
        if calibration is None or self._posterior.imputations or not self._has_lines:
            return self._mixture(problem)
        theta = self._whole_theta
        mean = expected_mean(problem, theta, calibration).predictor(problem.beta(theta))
        return Deferred(mean, partial(self._mixture, problem))

    @cached_property
    def _has_lines(self) -> bool:
        """Whether the outcome's mean is straight in each latent variable."""
        problem = self.problem
        return bool(problem.outcome.is_additive and straight_variables(problem).all())

    def _mixture(self, problem: Problem) -> Mixture:
        theta = self._whole_theta
        family = problem.outcome.family_at(problem.layout, theta)
        means, shares = self._at_points(problem, theta, self._posterior)
        return Mixture(family, means, shares, problem.outcome_sd(theta))

    @cached_property
    def _posterior(self) -> Posterior:
        problem, theta = self.problem, self.fit.first.theta
        return Posterior.fit(problem, theta, problem.weights, self._overruled)

    def _at_points(
        self, problem: Problem, theta: Array, posterior: Posterior
    ) -> tuple[Array, Array]:
        """Return the outcome's mean at each row's points, and their probabilities."""
        _, eta, shares = posterior.predictors(problem, theta)
        return problem.outcome.response(eta), shares

    def plausible(self, problem: Problem) -> Iterator[tuple[Array, Array]] | None:
        if self._density is not None:
            return self._integrated(problem).plausible()
        if self._calibrates:
            return None
        return self._posterior.points(problem, self.theta)

    def probabilities(self, problem: Problem, k: int) -> Array:
        return self._posterior.marginal(problem, k)[1]

    def latent(
        self, problem: Problem, to_latent: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        if self._density is not None:
            return self._integrated(problem).latent(to_latent)
        if (plausible := self.plausible(problem)) is None:
            return super().latent(problem, to_latent)
        points, shares = map(np.array, zip(*plausible))
        x = to_latent(points)
        mean = np.einsum("jn,jnd->nd", shares, x)
        return mean, np.sqrt(np.einsum("jn,jnd->nd", shares, (x - mean) ** 2))

    def held_out(self, shape: Shape) -> Array:
        return shape.region(self.fitted).score(self.fitted.mean + self._left_out)

    def drift(self, request: Request) -> Array | None:
        if request.shape.name != "constant" or request.center is not None:
            return None
        problem = self.problem
        rates = asymmetry(self._left_out, request.alpha, request.shape.side)
        rate = (problem.weights * rates) @ self._regression[0] / problem.n
        pulls = by_row(self._left_out, self._regression[1])
        return np.asarray(problem.n * pulls @ rate)

    def efficient(self, request: Request) -> Calibrated:
        return empirical(self, request)

    def linearize(self, problem: Problem) -> Linearized:
        if self._density is None:
            return self._linearize_points(problem)
        state, base = self._state, self._integrated(problem)
        problem = integrable(problem)
        layout = self.problem.layout.with_role("sigma", "fixed")
        own = model_perturbations(replace(self._probed, layout=layout), state)
        influence = self.fit.influence.beside(self._density.influence)
        gradient = np.zeros((problem.n, influence.rows.shape[1]))
        moves = [*own, *working_perturbations(state)]
        for each, moved in zip(moves, predictions_under(moves, base, problem)):
            rate = (moved.mean - base.mean) / each.size
            gradient[:, each.columns] += by_row(rate, each.multipliers(problem))
        return Linearized(gradient, influence)

    def _linearize_points(self, problem: Problem) -> Linearized:
        theta, posterior = self.theta, self._posterior

        def means(theta: Array, posterior: Posterior) -> Array:
            return row_dot(*self._at_points(problem, theta, posterior))

        by_theta = self._rates(problem, lambda moved: means(moved, posterior))
        by_posterior = posterior.rates(partial(means, theta), problem.stretch)
        influence = self.fit.influence
        if posterior.calibration is not None:
            influence = influence.beside(self.calibration.influence)
        for each in posterior.influences:
            influence = influence.beside(each)
        return Linearized(np.vstack([by_theta, by_posterior]).T, influence)
