"""Kernel regression of the outcome on the measurements and the covariates."""

import numpy as np

from meerr._arrays import Array
from meerr._subsample import is_large
from meerr.core.first_stage import first_stage
from meerr.core.influence import Influence
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.encoding.design import Design
from meerr.errors import InputError
from meerr.estimators.base import Saved, Settings
from meerr.estimators.smoothing import Smoother
from meerr.estimators.uncorrected import Uncorrected
from meerr.intervals.regions import Side
from meerr.intervals.shapes import Means
from meerr.intervals.threshold import asymmetry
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
    needs = (Offer.VALUE,)
    tuned = True

    def __init__(self, problem: Problem, bandwidth: Array | None = None) -> None:
        self.problem = problem
        self.theta = first_stage(problem).theta
        self.reported = np.zeros(len(self.theta), bool)
        raw = _predictors(problem)
        self._center = raw.mean(axis=0)
        self._size = raw.std(axis=0)
        varied = np.flatnonzero(self._size > 1e-12 * np.abs(self._center))
        # A covariate appears again in each of its interactions with X.
        likeness = np.abs(np.atleast_2d(np.corrcoef(raw[:, varied].T)))
        self._keep = varied[~(np.tril(likeness, -1) > 1 - 1e-10).any(axis=1)]
        self._smoother = Smoother.pool(self._standard(raw), problem.y, problem.weights)
        if bandwidth is None:
            bandwidth = self._smoother.choose_bandwidth(problem.y)
        self.bandwidth = bandwidth

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> list["Direct"]:
        problem = design.problem
        if settings.start is not None:
            raise InputError(
                "method='direct' has no coefficients. Leave out start_params."
            )
        width = problem.observations.features.shape[1] + 3
        require_memory(6 * problem.n * width + 1500 * width**2, "This fit")
        return [cls(problem)]

    @classmethod
    def restore(cls, design: Design, saved: Saved, settings: Settings) -> "Direct":
        return cls(design.problem, saved["bandwidth"])

    def arrays(self) -> dict[str, Array]:
        return {"bandwidth": self.bandwidth}

    def refit(self, problem: Problem) -> "Direct":
        return Direct(problem)

    @property
    def influence(self) -> Influence:
        return Influence.of_rows(np.zeros((self.problem.n, len(self.theta))))

    def _standard(self, raw: Array) -> Array:
        return np.asarray((raw - self._center)[:, self._keep] / self._size[self._keep])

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
        rate = (
            rates.by_cell(wide) if is_large(n) else rates.leave_out(np.arange(n), wide)
        )
        return np.asarray(self.problem.weights * self.residuals * rate)
