"""The outcome's distribution given the readings, for a fit that assumed none.

It only shapes the intervals. Their width comes from ranked residuals.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array, average, by_row, row_dot
from meerr._subsample import is_large, subsample
from meerr.core.integrable import Integrable, integrable
from meerr.core.joint import State
from meerr.core.means import CurveMean
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.support import unmet
from meerr.estimators.base import Linearized
from meerr.estimators.corrected import Corrected
from meerr.estimators.posterior import Posterior
from meerr.estimators.semiparametric.density import FittedDensity, fit_density
from meerr.estimators.semiparametric.jacobian import (
    model_perturbations,
    working_perturbations,
)
from meerr.intervals.calibrations import empirical
from meerr.intervals.request import Calibrated, Request
from meerr.intervals.shapes import Shape
from meerr.intervals.threshold import asymmetry
from meerr.quadrature.mixture import Mixture
from meerr.quadrature.nodes import MeanSteepness
from meerr.quadrature.predictive import Distribution, PredictiveDistribution

# The scatter counts as at least this share of the residuals' variance, since the
# integrals cannot resolve none.
_LEAST_SCATTER = 0.01
_PROBED_ROWS = 2000


class Predicting(Corrected):
    """One latent variable gets a flexible density, and several a normal one."""

    has_distribution = True

    @property
    def calibrates(self) -> bool:
        """Whether the model of the error predicts the true values."""
        return self.problem.measurement.is_calibrated

    @property
    def transfers(self) -> bool:  # type: ignore[override]
        return self.calibrates and not unmet(self.problem, [Offer.UNBIASED])

    follows_device = transfers

    @property
    @abstractmethod
    def scatter(self) -> float:
        """The estimate of ``sigma**2``, which may be negative."""

    @cached_property
    def _density(self) -> FittedDensity | None:
        problem = self.problem
        integrated = self.calibrates and not problem.outcome.times
        if problem.several or not integrated or not isinstance(problem.mean, CurveMean):
            return None
        return fit_density(self.problem, self.first)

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
        mean = row_dot(*self._at_points(part, self.theta, self._posterior))
        squares = (part.y - mean) ** 2 / part.family.variance(mean, 1.0)
        least = _LEAST_SCATTER * float(average(squares, part.weights))
        return layout.put(self.theta, "sigma", max(self.scatter, least))

    @cached_property
    def _state(self) -> State:
        assert self._density is not None
        return State(self._whole_theta, self._density.working)

    @cached_property
    def _steepness(self) -> MeanSteepness:
        problem, state = self._probed, self._state
        return MeanSteepness.measure(
            problem.joint(state), problem.rows(state), problem.y
        )

    def density(self) -> State | None:
        return None if self._density is None else self._state

    def _integrated(
        self, problem: Problem, *, rough: bool = False
    ) -> PredictiveDistribution:
        state, own = self._state, integrable(problem)
        return PredictiveDistribution(
            own.joint(state), own.rows(state), self._steepness, rough=rough
        )

    def predictive(self, problem: Problem) -> Distribution:
        if self._density is not None:
            return self._integrated(problem, rough=is_large(self.problem.n))
        theta = self._whole_theta
        family = problem.outcome.family_at(problem.layout, theta)
        means, shares = self._at_points(problem, theta, self._posterior)
        return Mixture(family, means, shares, problem.outcome_sd(theta))

    @property
    def people(self) -> Array:
        """How many true values each row stands for, up to a constant."""
        return self.problem.weights

    @property
    def telling(self) -> slice:
        """The covariates that may tell of a true value."""
        return slice(None)

    @cached_property
    def _posterior(self) -> Posterior:
        theta = self.first.theta
        return Posterior.fit(self.problem, theta, self.people, telling=self.telling)

    def _at_points(
        self, problem: Problem, theta: Array, posterior: Posterior
    ) -> tuple[Array, Array]:
        """Return the outcome's mean at each row's points, and their probabilities."""
        points, shares = zip(*posterior.points(problem, theta))
        beta = problem.beta(theta)
        etas = [
            problem.mean.at(beta, problem.defined_argument(x, theta)) for x in points
        ]
        return problem.outcome.response(np.transpose(etas)), np.transpose(shares)

    def plausible(self, problem: Problem) -> Iterator[tuple[Array, Array]] | None:
        if self._density is not None:
            return self._integrated(problem).plausible()
        if self.calibrates:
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
        influence = self.influence.beside(self._density.influence)
        gradient = np.zeros((problem.n, influence.rows.shape[1]))
        for each in (*own, *working_perturbations(state)):
            moved = base.perturbed(problem.joint(each.state), problem.rows(each.state))
            rate = (moved.mean - base.mean) / each.size
            gradient[:, each.columns] += by_row(rate, each.multipliers(problem))
        return Linearized(gradient, influence)

    def _linearize_points(self, problem: Problem) -> Linearized:
        theta, posterior, layout = self.theta, self._posterior, problem.layout
        base = row_dot(*self._at_points(problem, theta, posterior))

        def rate(theta: Array, posterior: Posterior, size: float) -> Array:
            moved = row_dot(*self._at_points(problem, theta, posterior))
            return np.asarray((moved - base) / size)

        sizes = layout.put(
            problem.stretch * layout.steps(theta), "mean", self._coefficient_step()
        )
        columns = [
            rate(theta + step, posterior, step.sum()) if moves else 0 * base
            for step, moves in zip(np.diag(sizes), self.reported)
        ]
        columns += [rate(theta, *moved) for moved in posterior.perturbed(problem)]
        influence = self.influence
        if posterior.calibration is not None:
            influence = influence.beside(self.calibration_influence)
        for each in posterior.influences:
            influence = influence.beside(each)
        return Linearized(np.column_stack(columns), influence)
