"""Prediction by a regression on the readings, with no model of their error."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from meerr._arrays import Array
from meerr.intervals.predictor import Calibrated, Predictor
from meerr.intervals.regions import Side, sided
from meerr.intervals.request import Request
from meerr.intervals.shapes import Shape
from meerr.intervals.threshold import with_fitted_center

_SMALL = 250  # up to so many rows, a tuned fit's residuals come from refitted folds
_FOLDS = 5


class UncorrectedPredictor(Predictor):
    """A regression on the measurement, calibrated on its held-out residuals."""

    has_equation = True
    tuned = True  # whether a bandwidth, or one of many solutions, was chosen

    @abstractmethod
    def _left_out(self) -> Array:
        """Return each row's residual from the fit without it, all choices kept."""

    @abstractmethod
    def _drift(self, alpha: float, side: Side) -> Array:
        """Return each row's influence on coverage through the fitted centre."""

    @cached_property
    def residuals(self) -> Array:
        """Each row's residual as if it were new.

        In a small sample the choices themselves overfit, so folds make them afresh.
        """
        problem = self.problem
        if not self.tuned or problem.n > _SMALL:
            return self._left_out()
        out = problem.y.copy()
        fold = problem.sampling.unit_of_row() % _FOLDS
        for k in np.unique(fold):
            refitted = self.fit.refit(problem.take(np.flatnonzero(fold != k)))
            held = problem.take(np.flatnonzero(fold == k))
            out[fold == k] -= refitted.predictor.predictive(held).mean
        return out

    def held_out(self, shape: Shape) -> Array:
        return sided(self.residuals, shape.side)

    def efficient(self, request: Request) -> Calibrated:
        problem, shape = self.problem, request.shape
        if request.center is None:
            scores = self.held_out(shape)
            drift = self._drift(request.alpha, shape.side)
        else:
            scores = request.about(request.center.values).score(problem.y)
            drift = np.zeros(problem.n)
        threshold = with_fitted_center(scores, request.alpha, drift, problem.sampling)
        return Calibrated(self, shape, threshold)
