"""A prevalence, ``P ~ 1``, whose limits are found on the scale of the share itself.

On the link's scale, an estimate near 0 or 1 has limits that say nothing.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import optimize, special

from meerr._arrays import Array, average
from meerr.arguments import critical_value
from meerr.core.equations import Equations
from meerr.core.influence import Influence
from meerr.core.problem import Problem
from meerr.corrected.corrections import has_variance
from meerr.corrected.root import ScoreRoot
from meerr.encoding.design import Design
from meerr.errors import InputError
from meerr.estimators.base import Settings
from meerr.estimators.moments.fit import Moments
from meerr.inference.covariance import degrees_of_freedom, variance
from meerr.intervals.predictor import Linearized, Predictor
from meerr.predictors.flexible import FlexiblePredictor

_EDGE = 1e-8  # stands for a share of 0, which has no finite logit
_CONTRADICTED = 0.001  # the level at which the readings rule out the stated rates


def _exact_limits(share: float, n: float, alpha: float) -> tuple[float, float]:
    """Return Clopper and Pearson's limits for a share of ``n`` trials."""
    k = share * n
    lower = special.betaincinv(k, n - k + 1, alpha / 2) if share > 0 else 0.0
    upper = special.betaincinv(k + 1, n - k, 1 - alpha / 2) if share < 1 else 1.0
    return float(lower), float(upper)


class Share(Moments):
    """Rogan and Gladen's estimate, kept between 0 and 1."""

    saved_as = "share"

    @classmethod
    def serves(cls, design: Design) -> bool:
        """Whether the model is only the share of a misclassified outcome."""
        problem = design.problem
        mean, measurement = design.predictor, problem.measurement
        level = mean.names == ["Intercept"] and not mean.columns
        binary = measurement.of_outcome and measurement.variables[-1].levels == 2
        return level and binary and has_variance(problem)

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> list[Moments]:
        fit = cls(design.problem, settings)
        stated = not design.problem.layout.first_stage.any()
        if stated and not np.ptp(fit.share_limits(_CONTRADICTED)):
            reader = design.measurements.readers[-1]
            level = reader.scale.levels[int(fit.unbounded < 0)]
            raise InputError(
                f"The stated rates would leave {level!r} of {reader.name} a share "
                f"of {min(fit.unbounded, 1 - fit.unbounded):.2g}: it is read far less "
                "often than mistakes alone would give. State smaller rates of error."
            )
        return [fit]

    def _unbiased(self, theta: Array) -> Array:
        problem = self.problem
        return problem.measurement.unbiased_outcome(problem.y, problem.layout, theta)

    @cached_property
    def unbounded(self) -> float:
        """The unbiased estimate of the share, which may lie outside 0 to 1."""
        return float(average(self._unbiased(self.first.theta), self.problem.weights))

    def _linked(self, shares: Array) -> Array:
        assert self.problem.link.forward is not None
        with np.errstate(divide="ignore"):
            return np.asarray(self.problem.link.forward(shares))

    def _solve(self) -> tuple[ScoreRoot, Array]:
        theta, share = self.first.theta, np.clip([self.unbounded], _EDGE, 1 - _EDGE)
        beta = self._linked(share) / self.problem.mean.unwhiten[0]
        return ScoreRoot.at(self.score.equations(theta), beta, True), theta

    @property
    def _on_edge(self) -> bool:
        return not _EDGE < self.unbounded < 1 - _EDGE

    @property
    def at_bound(self) -> Array:
        return np.asarray(self.problem.layout.marks("mean") & self._on_edge)

    @property
    def _rate(self) -> Array:
        """The share's derivative in the intercept, (1,)."""
        link, unit = self.problem.link, self.problem.mean.unwhiten[0]
        eta = unit * self.root.beta
        return np.asarray(unit * link.slope(eta, link.mean(eta)))

    def equations(self) -> Equations:
        weights = self.problem.weights
        return Equations(
            Influence.of_mean(self._unbiased(self.theta), weights),
            self.problem.layout.onto("mean") / self._rate,
            self.first.slopes(lambda t: average(self._unbiased(t)[:, None], weights)),
        )

    @property
    def of_share(self) -> Influence:
        """The influence on the share."""
        return self.influence[self.problem.layout.span("mean")] @ self._rate

    def new_predictor(self) -> Predictor:
        return _OneShare(self)

    def intercept_limits(self, alpha: float) -> Array:
        return self._linked(self.share_limits(alpha))

    def share_limits(self, alpha: float) -> Array:
        """Return the share's confidence limits."""
        problem = self.problem
        variable = problem.measurement.variables[-1]
        rates = problem.layout.get(self.theta, variable.block("rates"))
        if len(rates) == 2 and not variable.readings.validated.any():
            return self._by_inversion(rates[0], rates[1], alpha)
        half = critical_value(alpha, degrees_of_freedom(problem.sampling, 1))
        half *= np.sqrt(variance(self.of_share, problem.sampling))
        return np.asarray(np.clip(self.unbounded + np.array([-half, half]), 0, 1))

    def _by_inversion(
        self, sensitivity: float, specificity: float, alpha: float
    ) -> Array:
        """Return the shares at which one reading is positive as often as was seen.

        The exact limits of the share read positive, and of any panel's rates, are
        joined as in Zou and Donner's method of variance estimates recovery.
        """
        problem = self.problem
        seen = float(np.clip(average(problem.y, problem.weights), 0, 1))
        shares = np.array([seen, sensitivity, 1 - specificity])
        ends = np.column_stack([shares, shares])
        ends[0] = _exact_limits(seen, self._effective_rows(seen, alpha), alpha)
        if (external := problem.measurement.external) is not None:
            readings = external.variables[-1].readings
            truth = readings.truth[readings.detail[:, 1] >= 0]
            ends[1] = _exact_limits(shares[1], np.sum(truth == 1), alpha)
            ends[2] = _exact_limits(shares[2], np.sum(truth == 0), alpha)
        direction = np.sign(shares[1] - shares[2])

        def slack(share: float, side: int) -> float:
            """Return a number that is negative if the share lies beyond that limit."""
            weights = np.array([1, -share, share - 1]) * direction * side
            reach = (weights[:, None] * (ends - shares[:, None])).max(axis=1)
            return float(weights @ shares + np.linalg.norm(reach))

        def limit(side: int, far: float) -> float:
            near = float(np.clip(self.unbounded, 0, 1))
            if slack(far, side) >= 0:
                return far
            if slack(near, side) <= 0:
                return near
            return float(optimize.brentq(slack, near, far, (side,)))

        return np.array([limit(-1, 0.0), limit(1, 1.0)])

    def _effective_rows(self, seen: float, alpha: float) -> float:
        """Return the rows that a design is worth, after Korn and Graubard."""
        problem, sampling = self.problem, self.problem.sampling
        if sampling.is_simple:
            return problem.n
        spread = variance(Influence.of_mean(problem.y, problem.weights), sampling)
        rows = problem.n / np.mean(problem.weights**2)
        if 0 < seen < 1:
            rows = seen * (1 - seen) / max(spread, _EDGE**2)
        t = critical_value(alpha, degrees_of_freedom(sampling, 1))
        return float(rows * (critical_value(alpha, problem.n - 1) / t) ** 2)

    def _described(self, design: Design) -> str:
        reader = design.measurements.readers[-1]
        lower, upper = self.share_limits(0.05)
        return (
            f"The share with {reader.name} = {reader.scale.levels[1]!r} is "
            f"{np.clip(self.unbounded, 0, 1):.4g}, with 95% limits {lower:.4g} to "
            f"{upper:.4g}."
        )

    def warnings(self, design: Design) -> Iterator[str]:
        if self._on_edge:
            yield (
                f"{self._described(design)} Mistakes alone would give as many readings "
                "of the rarer level, so the intercept is on its bound, and has no "
                "standard error. Report the limits, and check the rates."
            )

    def notes(self, design: Design) -> Iterator[str]:
        yield (
            f"{self._described(design)} The intercept is its {self.problem.link.name}, "
            "and its limits come from the share's."
        )


class _OneShare(FlexiblePredictor):
    """Gives a share on its bound the standard error of the unbounded one."""

    fit: Share

    def linearize(self, problem: Problem) -> Linearized:
        return Linearized(np.ones((problem.n, 1)), self.fit.of_share)
