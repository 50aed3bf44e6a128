"""Kernel regression of the outcome on the measurements and the covariates."""

import numpy as np

from meerr._arrays import Array
from meerr._subsample import is_large
from meerr.core.equations import Equations
from meerr.core.first_stage import first_stage
from meerr.core.influence import Influence
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.encoding.design import Design
from meerr.errors import InputError
from meerr.estimators.base import Saved, Settings
from meerr.estimators.naive import Uncorrected
from meerr.estimators.smoothing import Smoother
from meerr.intervals.regions import Side
from meerr.intervals.shapes import Means
from meerr.intervals.threshold import asymmetry
from meerr.predictors.uncorrected import UncorrectedPredictor
from meerr.resources import require_memory


def _predictors(problem: Problem) -> Array:
    readings = [variable.readings for variable in problem.measurement.latents]
    return np.column_stack(
        [
            *(each.mean for each in readings),
            problem.observations.features,
            *(each.bias_columns for each in readings),
        ]
    )


class Direct(Uncorrected):
    """A local linear regression, which has no coefficients."""

    name = "direct"
    needs = Offer.ROWS, Offer.VALUE

    def solve(self, saved: Saved | None) -> None:
        problem = self.problem
        self.theta = first_stage(problem).theta
        self.reported = np.zeros(len(self.theta), bool)
        raw = _predictors(problem)
        self._center = raw.mean(axis=0)
        self._size = raw.std(axis=0)
        varied = np.flatnonzero(self._size > 1e-12 * np.abs(self._center))
        # A covariate appears again in each of its interactions with X.
        likeness = np.abs(np.atleast_2d(np.corrcoef(raw[:, varied].T)))
        self._keep = varied[~(np.tril(likeness, -1) > 1 - 1e-10).any(axis=1)]
        self.smoother = Smoother.pool(self.standard(raw), problem.y, problem.weights)
        choose = self.smoother.choose_bandwidth
        self.bandwidth = saved["bandwidth"] if saved else choose(problem.y)

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> list["Direct"]:
        problem = design.problem
        if settings.start is not None:
            raise InputError(
                "method='direct' has no coefficients. Leave out start_params."
            )
        width = problem.observations.features.shape[1] + 3
        require_memory(6 * problem.n * width + 1500 * width**2, "This fit")
        return [cls(problem, settings)]

    def arrays(self) -> dict[str, Array]:
        return {"bandwidth": self.bandwidth}

    def equations(self) -> Equations:
        none = Influence(np.empty((self.problem.n, 0)))
        return Equations(none, np.empty((0, len(self.theta))))

    def standard(self, raw: Array) -> Array:
        """Return the predictors that are kept, in units of their sds."""
        return np.asarray((raw - self._center)[:, self._keep] / self._size[self._keep])

    def new_predictor(self) -> "_Smoothed":
        return _Smoothed(self)


class _Smoothed(UncorrectedPredictor):
    """Reads the kernel regression."""

    def __init__(self, fit: Direct) -> None:
        super().__init__(fit)
        self._standard = fit.standard
        self._smoother = fit.smoother
        self.bandwidth = fit.bandwidth

    def predictive(self, problem: Problem) -> Means:
        x = self._standard(_predictors(problem))
        return Means(problem.family.clip(self._smoother.predict(x, self.bandwidth)))

    def _left_out(self) -> Array:
        fitted = self._smoother.leave_out(np.arange(self.problem.n), self.bandwidth)
        return np.asarray(self.problem.y - self.problem.family.clip(fitted))

    def _drift(self, alpha: float, side: Side) -> Array:
        # The rate is far noisier than the outcome, so it is smoothed more.
        rates = self._smoother.of(asymmetry(self.residuals, alpha, side))
        wide = np.maximum(3 * self.bandwidth, 1.0)
        n = self.problem.n
        every = np.arange(n)
        rate = rates.by_cell(wide) if is_large(n) else rates.leave_out(every, wide)
        return np.asarray(self.problem.weights * self.residuals * rate)
