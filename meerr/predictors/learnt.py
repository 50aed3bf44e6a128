"""Intervals from a distribution that is learnt from the rows, and ranked on them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import special

from meerr._arrays import Array, halton
from meerr.core.problem import Problem
from meerr.core.thinning import representative
from meerr.intervals.calibrations import empirical
from meerr.intervals.device import noisier
from meerr.intervals.predictor import AsIfNew, Calibrated, Predictor
from meerr.intervals.request import Request
from meerr.intervals.shapes import Shape
from meerr.learnt.distribution import LearntDistribution
from meerr.learnt.fit import Learnt
from meerr.learnt.laws import Law
from meerr.learnt.likelihood import normalised
from meerr.learnt.places import Places

_ROWS = 6000  # that it learns from, which show coverage to under half a percent
_REMEASURED_ROWS = 2400  # few rows are read again several times, up to so many in all
# The rows say little of how much of the scatter is the error's, and a flexible fit
# gives the error too much. So for a better device:
_SMOOTHING = 0.2  # this share of the gain in a reading's variance goes unused,
_TRUST = 0.7  # and an outcome's likelihood, as a sign of its X, is raised to this power


class LearntPredictor(Predictor):
    """Serves the shapes that need a distribution, in the place of another predictor."""

    has_distribution = True
    is_light = False

    def __init__(self, beside: Predictor, places: Places, law: type[Law]) -> None:
        super().__init__(beside.fit)
        self.follows_device = self.transfers = beside.follows_device
        self._places = places
        self._law = law
        self._saved: Mapping[str, Array] = {}
        self._as_if_new: dict[object, AsIfNew] = {}

    @cached_property
    def _rows(self) -> Problem:
        return representative(self.problem, _ROWS)[1]

    @cached_property
    def _learnt(self) -> Learnt:
        if self._saved:
            return Learnt.restore(self._rows, self._places, self._law, self._saved)
        return Learnt.fit(self._rows, self._places, self._law)

    def arrays(self) -> dict[str, Array]:
        return self._learnt.arrays() if "_learnt" in vars(self) else dict(self._saved)

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._saved = saved

    @cached_property
    def _left_out(self) -> Array:
        """Each row's parameters, had its unit been left out."""
        return self._learnt.maximum.without_own(self._rows.sampling)

    @cached_property
    def _finest(self) -> float:
        """The error sd down to which the training rows show the outcome's scatter."""
        sd = self._rows.measured.local_sd(self._rows.layout, self.theta)
        return float(np.quantile(sd, 0.1))

    def _smoothed(self, problem: Problem) -> Problem:
        """Take rows that are read better than those to be a little less well read."""
        if not self._places.learns_density:
            return problem
        variable, layout = problem.measured, problem.layout
        sd = variable.local_sd(layout, self.theta)
        gain = np.maximum(self._finest**2 - sd**2, 0)
        if not gain.any() or variable.sd_profile(layout, self.theta):
            return problem
        blurred = np.sqrt(sd**2 + _SMOOTHING * gain)
        return problem.with_variable(0, variable.with_sd(blurred, layout, self.theta))

    def predictive(self, problem: Problem) -> LearntDistribution:
        return self._learnt.distribution(self._smoothed(problem))

    def held_out(self, shape: Shape) -> Array:
        own = self.as_if_new(Request(0.5, shape))
        return shape.region(own.prediction).score(own.rows.y)

    def efficient(self, request: Request) -> Calibrated:
        return empirical(self, request)

    def as_if_new(self, request: Request) -> AsIfNew:
        key, rows = (request.error_sd, request.count), self._rows
        if key not in self._as_if_new:
            new, vectors = rows.unvalidated(), self._left_out
            if key != (None, None):
                copies = int(np.clip(_REMEASURED_ROWS // rows.n, 1, 4))
                source = np.tile(np.arange(rows.n), copies)
                vectors = vectors[source]
                new = self._remeasured(new.take(source), vectors, request)
            prediction = self._learnt.distribution(self._smoothed(new), vectors)
            self._as_if_new[key] = AsIfNew(new, prediction, rows.sampling)
        return self._as_if_new[key]

    def _remeasured(self, rows: Problem, vectors: Array, request: Request) -> Problem:
        """Return the rows with readings that the new device might have given them."""
        layout, theta = rows.layout, self.theta
        target = noisier(rows, theta, request)[1]
        old, new = (each.measured.local_sd(layout, theta) for each in (rows, target))
        if not (new < old).any():
            return target
        rng = np.random.default_rng(0)
        levels = halton(2, rows.n)[rng.permutation(rows.n)]
        root = np.linalg.cholesky(self._learnt.maximum.covariance)
        doubted = vectors + rng.standard_normal(vectors.shape) @ root.T
        x = self._true_values(rows, doubted, levels[:, 0])
        sd = target.placed_at(x, theta).measured.local_sd(layout, theta)
        # The old reading is the new one with more noise, so it tells of the new error.
        kept = np.minimum(new / np.where(old > 0, old, np.inf), 1) ** 2
        w = x + kept * (rows.locate(theta)[0] - x)
        w += sd * np.sqrt(1 - kept) * special.ndtri(levels[:, 1])
        return target.placed_at(np.where(new < old, w, target.locate(theta)[0]), theta)

    def _true_values(self, rows: Problem, vectors: Array, levels: Array) -> Array:
        """Return quantiles of each row's X, given its reading and its outcome."""
        x, channels = self._learnt.channels(rows, vectors)
        of_outcome = self._learnt.model.law.scores(rows.y[:, None], channels)[0]
        shares = normalised(channels[-1] + _TRUST * of_outcome)[0]
        # Each point stands for an even spread over the step about it.
        passed = (levels[:, None] - np.cumsum(shares, axis=1)) / shares + 1
        steps = np.clip(passed, 0, 1).sum(axis=1) - 0.5
        return np.asarray(x[:, 0] + steps * (x[:, 1] - x[:, 0]))
