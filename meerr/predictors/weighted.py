"""Prediction from a fit that weights each row by its precision.

A new outcome is normal about its mean. Its variance is the scatter, its own error, and
the doubt in that mean. With Student's t in place of the normal, this is the interval of
Higgins, Thompson and Spiegelhalter, *A re-evaluation of random-effects meta-analysis*.
"""

from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import optimize, special

from meerr._arrays import Array, average, by_row, row_dot, solve_scaled
from meerr._subsample import subsample
from meerr.arguments import two_sided
from meerr.core.influence import Influence
from meerr.core.parameters import STEP
from meerr.core.problem import Problem
from meerr.inference.covariance import degrees_of_freedom, variance
from meerr.intervals.predictor import Calibrated, Fitted
from meerr.intervals.regions import Region
from meerr.intervals.request import CenterError, Request
from meerr.intervals.shapes import Shape
from meerr.intervals.threshold import Check, Threshold
from meerr.numerics.jacobian import jacobian
from meerr.predictors.normal import FittedCalibration, NormalPredictor
from meerr.quadrature.mixture import Mixture
from meerr.quadrature.points import expected_mean

_CALIBRATED_ROWS = 2000
_FLAT = 1e8  # times the variance of X, for a distribution that draws no reading in


class Weighted(Fitted, Protocol):
    """A fit that knows each row's variance."""

    @property
    def precision(self) -> Array:
        """One over the variance of each training row's residual."""


class WeightedPredictor(NormalPredictor):
    """Gives every row a normal distribution with a variance of its own."""

    fit: Weighted
    has_distribution = True
    has_equation = True
    follows_device = True

    def _gradient(self, problem: Problem) -> Array:
        mean = expected_mean(problem, self.theta, self.calibration.normal)
        return problem.mean_gradient(mean, problem.beta(self.theta))

    @cached_property
    def _regression(self) -> tuple[Array, Array]:
        gradient = self._gradient(self.problem)
        weighted = by_row(self.problem.weights * self.fit.precision, gradient)
        return gradient, solve_scaled(weighted.T @ gradient, weighted.T).T

    @cached_property
    def _covariance(self) -> Array:
        """That of the coefficients, if the variances are right. It needs few rows."""
        pull = self._regression[1]
        return np.asarray(pull.T @ by_row(1 / self.fit.precision, pull))

    def _noise(self, problem: Problem, theta: Array, mean: Array) -> Array | float:
        """Return the variance that measurement adds to outcomes with these means."""
        return problem.measurement.outcome_noise(problem.layout, theta)

    def _at(self, problem: Problem, theta: Array) -> Mixture:
        mean = self._means(problem, theta, self.calibration.normal)
        gradient = self._gradient(problem)
        total = problem.scatter(theta) + self._noise(problem, theta, mean)
        total += row_dot(gradient @ self._covariance, gradient)
        if problem.measurement.latents:
            x, doubt = self.calibration.normal.posterior(problem, theta)
            moved = problem.argument(x + np.sqrt(doubt[:, 0]), theta)
            total += (problem.mean.at(problem.beta(theta), moved) - mean) ** 2
        return Mixture(
            problem.family, mean[:, None], np.ones(1), np.sqrt(total)[:, None]
        )

    def predictive(self, problem: Problem) -> Mixture:
        return self._at(problem, self.theta)

    def held_out(self, shape: Shape) -> Array:
        return shape.region(self.fitted).score(self.fitted.mean + self._left_out)

    def _coverage(self, region: Region, own: Mixture, zeta: float) -> Array:
        """Return each row's chance of being covered."""
        df = degrees_of_freedom(self.problem.sampling, self.problem.p + 1)
        ends = (np.array(region.bounds(zeta)) - own.means) / own.sigma
        return np.asarray(
            np.nansum(np.diff(special.stdtr(df, ends), axis=0)[0], axis=1)
        )

    def _solve(self, rows: Problem, theta: Array, shape: Shape, alpha: float) -> float:
        own = self._at(rows, theta)
        region = shape.region(own)

        def surplus(zeta: float) -> float:
            covered = self._coverage(region, own, zeta)
            return float(average(covered, rows.weights) - (1 - alpha))

        lower, upper = np.sort(
            [region.score(own.mean + k * own.sd) for k in (-1, 1)], 0
        )
        reach = float(np.abs([lower, upper]).max())
        while not surplus(-reach) <= 0 <= surplus(reach) and reach < 1e300:
            reach *= 4
        return float(optimize.brentq(surplus, -reach, reach, xtol=1e-13 * reach))

    def _check(self, request: Request, shape: Shape) -> Check:
        """Compare the training rows' coverage with what the model expects."""
        problem, sampling = self.problem, self.problem.sampling
        rows = problem.take(subsample(problem.n, _CALIBRATED_ROWS))
        zeta = self._solve(rows, self.theta, shape, request.alpha)
        covered, expected = self.held_out(shape) <= zeta, 1 - request.alpha
        seen = variance(Influence.of_mean(covered, problem.weights), sampling)
        implied = request.alpha * expected * np.mean(problem.weights**2) / problem.n
        observed = float(average(covered, problem.weights))
        gap = max(abs(observed - expected) - 0.5 / problem.n, 0)
        pvalue = two_sided(gap / np.sqrt(max(seen, implied)), np.inf)
        return Check(observed, expected, float(pvalue))

    def efficient(self, request: Request) -> Calibrated:
        if request.center is not None:
            raise CenterError("this fit has only its own")
        problem, layout = self.problem, self.problem.layout
        index = subsample(problem.n, _CALIBRATED_ROWS)
        rows = problem.take(index).restated(request.error_sd, request.count)

        def zeta(theta: Array, shape: Shape) -> float:
            return self._solve(rows, theta, shape, request.alpha)

        shape = request.shape.settled(lambda each: zeta(self.theta, each))
        variances = layout.estimated & layout.each("positive") & (self.theta > 0)
        steps = 100 * layout.steps(self.theta) * variances
        rates = jacobian(lambda t: np.array([zeta(t, shape)]), self.theta, steps)
        root = zeta(self.theta, shape)
        of_rows = self._of_rows(rows, shape, root).among(index, problem.n)
        spread = variance(self.fit.influence @ rates + of_rows, problem.sampling)
        threshold = Threshold(root, problem.n * spread)
        return Calibrated(self, shape, threshold, self._check(request, shape))

    def _of_rows(self, rows: Problem, shape: Shape, zeta: float) -> Influence:
        """Return the influence on zeta of the mix of precisions that the rows have."""
        own = self._at(rows, self.theta)
        region, step = shape.region(own), STEP * (abs(zeta) or 1.0)
        covered, wider = (self._coverage(region, own, zeta + h) for h in (0, step))
        slope = average(wider - covered, rows.weights) / step
        return Influence.of_mean(-covered / slope, rows.weights)


class InProportionPredictor(WeightedPredictor):
    """The same for errors in proportion to the true values, which are often skewed.

    A normal distribution of X would draw the highest readings far towards the mean.
    """

    @cached_property
    def calibration(self) -> FittedCalibration:
        found = FittedCalibration(self.problem, self.fit.first)
        found.normal = replace(found.normal, covariance=_FLAT * found.normal.covariance)
        return found

    def _noise(self, problem: Problem, theta: Array, mean: Array) -> Array:
        trained = self.problem.measurement.variables[-1].readings
        relative_sd = np.abs(mean) * trained.relative_sd[0] / trained.mean[0]
        own = problem.measurement.variables[-1].with_readings(relative_sd=relative_sd)
        return own.locate(problem.layout, theta)[1] ** 2
