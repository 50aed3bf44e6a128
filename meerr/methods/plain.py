"""The two fits that do not model the measurement error."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from meerr._arrays import Array
from meerr.design.problem import Problem
from meerr.engine.estimate import first_stage
from meerr.engine.kernel import Smoother
from meerr.engine.regression import regress
from meerr.engine.starts import search_coefficients
from meerr.intervals.shapes import Shape
from meerr.intervals.threshold import asymmetry, with_fitted_center
from meerr.methods.base import Calibrated, Fit, Means, Request, face_value

_SMALL, _FOLDS = 250, 5


class _Plain(Fit):
    """A regression on the measurement, calibrated on its held-out residuals."""

    tuned: bool  # whether a bandwidth, or one of many solutions, was chosen

    @abstractmethod
    def _left_out(self) -> Array:
        """Return each row's residual from the fit without it, all choices kept."""

    @cached_property
    def residuals(self) -> Array:
        """Each row's residual as if it were new.

        In a small sample the choices themselves overfit, so folds make them afresh.
        """
        problem = self.problem
        if not self.tuned or problem.n > _SMALL:
            return self._left_out()
        out, fold = problem.y.copy(), np.arange(problem.n) % _FOLDS
        for k in range(_FOLDS):
            kept, held = (
                problem.take(np.flatnonzero(m)) for m in (fold != k, fold == k)
            )
            out[fold == k] -= self.refit(kept).forecast(held).mean
        return out

    @abstractmethod
    def _drift(self, alpha: float) -> Array:
        """Return each row's influence on coverage through the fitted centre."""

    def held_out(self, shape: Shape) -> Array:
        return np.abs(self.residuals)

    def efficient(self, request: Request) -> Calibrated:
        if request.center is None:
            scores, drift = np.abs(self.residuals), self._drift(request.alpha)
        else:
            scores, drift = np.abs(self.problem.y - request.center.values), np.zeros(1)
        return Calibrated(
            self, request.shape, with_fitted_center(scores, request.alpha, drift)
        )


class Naive(_Plain):
    """The outcome model with the measurement in place of X."""

    name = "naive"

    def __init__(
        self, problem: Problem, start: Array | None = None, *, beta: Array | None = None
    ) -> None:
        self.problem, self._start, p = problem, start, problem.p
        w, starts = face_value(problem), [start if beta is None else beta]
        self.tuned = start is None and problem.searched
        if self.tuned and beta is None:
            starts = [*search_coefficients(problem, w, np.zeros(problem.n))[:2]]
        fits = [regress(problem, w, each) for each in starts]
        self.regression = fit = min(fits, key=lambda fit: fit.loss)
        self.converged = fit.converged
        self.theta = np.concatenate([fit.beta, [fit.sigma**2], problem.given[p + 1 :]])
        self.reported = np.arange(len(self.theta)) < p + problem.family.has_scale
        self.held = np.zeros(len(self.theta), bool)

    @cached_property
    def _influence(self) -> Array:
        return self.regression.influence(self.problem.y)

    def _left_out(self) -> Array:
        fit = self.regression
        return (self.problem.y - fit.mean) / (1 - np.minimum(fit.leverage(), 0.9))

    def covariance(self) -> Array:
        fit, problem = self.regression, self.problem
        influence = np.zeros((problem.n, len(self.theta)))
        squares = fit.weights * (problem.y - fit.mean) ** 2
        influence[:, : problem.p + 1] = np.column_stack(
            [self._influence, squares - squares.mean()]
        )
        return influence.T @ influence / problem.n**2

    def forecast(self, problem: Problem) -> Means:
        eta = problem.mean.at(self.regression.beta, face_value(problem))
        return Means(problem.family.clip(problem.link.mean(eta)))

    def refit(self, problem: Problem) -> Fit:
        return Naive(problem, self._start)

    def _drift(self, alpha: float) -> Array:
        rate = asymmetry(self.residuals, alpha) @ self.regression.gradient
        return self._influence @ rate / self.problem.n

    def arrays(self) -> dict[str, Array]:
        return {"beta": self.regression.beta}


class Direct(_Plain):
    """Kernel regression of the outcome on the measurement and the covariates."""

    name, tuned = "direct", True

    def __init__(
        self, problem: Problem, start: None = None, *, bandwidth: Array | None = None
    ) -> None:
        self.problem, self.theta = problem, first_stage(problem)[0]
        self.reported = self.held = np.zeros(len(self.theta), bool)
        raw = self._raw(problem)
        self._center, self._size = raw.mean(axis=0), raw.std(axis=0)
        varied = np.flatnonzero(self._size > 1e-12 * np.abs(self._center))
        # A covariate appears again in each of its interactions with X.
        likeness = np.abs(np.atleast_2d(np.corrcoef(raw[:, varied].T)))
        self._keep = varied[~(np.tril(likeness, -1) > 1 - 1e-10).any(axis=1)]
        self._smoother = Smoother.pool(self._standard(raw), problem.y)
        if bandwidth is None:
            bandwidth = self._smoother.choose_bandwidth(problem.y)
        self.bandwidth = bandwidth

    @staticmethod
    def _raw(problem: Problem) -> Array:
        return np.column_stack(
            [problem.readings.mean, problem.features, problem.readings.shifts]
        )

    def _standard(self, raw: Array) -> Array:
        return (raw - self._center)[:, self._keep] / self._size[self._keep]

    def _left_out(self) -> Array:
        fitted = self._smoother.leave_out(np.arange(self.problem.n), self.bandwidth)
        return self.problem.y - self.problem.family.clip(fitted)

    def covariance(self) -> Array:
        return np.zeros((len(self.theta), len(self.theta)))

    def forecast(self, problem: Problem) -> Means:
        x = self._standard(self._raw(problem))
        return Means(problem.family.clip(self._smoother.predict(x, self.bandwidth)))

    def refit(self, problem: Problem) -> Fit:
        return Direct(problem)

    def _drift(self, alpha: float) -> Array:
        # The rate is far noisier than the outcome, so it is smoothed more.
        rates = Smoother.pool(self._smoother.x, asymmetry(self.residuals, alpha))
        wide = np.maximum(3 * self.bandwidth, 1.0)
        return self.residuals * rates.leave_out(np.arange(self.problem.n), wide)

    def arrays(self) -> dict[str, Array]:
        return {"bandwidth": self.bandwidth}
