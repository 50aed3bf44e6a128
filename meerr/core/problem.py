"""The estimation problem: observations, two models, and their parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from meerr._arrays import Array
from meerr.core.means import BoundMean, CurveMean, Mean
from meerr.core.measurement import Measurement, MeasurementModel, StatedSds
from meerr.core.observations import Observations, Sampling
from meerr.core.outcome import OutcomeModel
from meerr.core.parameters import Layout
from meerr.core.regression import Regression, Regressor
from meerr.distributions.family import Family
from meerr.distributions.links import Link
from meerr.distributions.working import Splines

_ACROSS_STEPS = 2000.0


@dataclass(frozen=True)
class Outcome(OutcomeModel, ABC):
    """A kind of outcome: its model, and how an ordinary regression fits it."""

    @abstractmethod
    def regressor(self, problem: "Problem") -> Regressor:
        """Return the ordinary fit of the problem's rows."""

    def as_predictors(self, problem: "Problem") -> Array:
        """Return columns through which the outcome tells of a true value."""
        return problem.y[:, None]

    def ranks(self, n: int) -> Array:
        """Number the rows, so that those whose scores are linked are neighbours."""
        return np.arange(n)


@dataclass(frozen=True)
class Problem:
    """Data and model as arrays. Training rows are sorted by their first measurement."""

    observations: Observations
    outcome: Outcome
    measurement: MeasurementModel
    layout: Layout
    splines: Splines
    typical_noise: float = 0.0  # variance that measurement adds to a usual outcome
    instrumented: bool = False  # whether two-stage least squares gives the error sd
    jumps: bool = False  # whether the mean has a step in a latent variable
    crowded: bool = False  # whether error-free columns absorb much of the error
    older: bool = True  # whether it is to be predicted as files up to format 3 were
    iterations: int | None = None  # the most that a solver may take

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.y)

    @property
    def p(self) -> int:
        """The number of coefficients."""
        return int(self.mean.unwhiten.shape[1])

    @property
    def freedom(self) -> int:
        """The rows, less the coefficients and any that are absorbed."""
        return self.n - self.p - self.outcome.absorbed

    @property
    def y(self) -> Array:
        """The outcomes."""
        return self.observations.y

    @property
    def sampling(self) -> Sampling:
        """The sampling design."""
        return self.observations.sampling

    @property
    def weights(self) -> Array:
        """The sampling weights."""
        return self.sampling.weights

    @property
    def family(self) -> Family:
        """The outcome's family, with its shapes at their starts."""
        return self.outcome.family

    @property
    def link(self) -> Link:
        """The outcome's link."""
        return self.outcome.link

    @property
    def mean(self) -> Mean:
        """The linear predictor."""
        return self.outcome.mean

    @property
    def curve_mean(self) -> CurveMean:
        """The linear predictor, where it is known to be made of curves."""
        assert isinstance(self.mean, CurveMean)
        return self.mean

    @property
    def several(self) -> bool:
        """Whether there is more than one latent covariate."""
        return len(self.measurement.latents) > 1

    @property
    def searched(self) -> bool:
        """Whether the mean may have many solutions, and comes with no start values."""
        return self.link.forward is None and self.mean.start is None

    @property
    def counts(self) -> Array:
        """Each row's number of readings, or ones if several variables are read."""
        if len(self.measurement.variables) > 1:
            return np.ones(self.n, int)
        return self.measurement.first.readings.count

    @property
    def stretch(self) -> float:
        """The factor by which finite differences lengthen, to average over steps."""
        return _ACROSS_STEPS if self.jumps else 1.0

    def take(self, index: Array) -> Self:
        """Select rows."""
        return replace(
            self,
            observations=self.observations.take(index),
            outcome=self.outcome.take(index),
            measurement=self.measurement.take(index),
        )

    def with_rows_of(self, other: "Problem") -> Self:
        """Return this kind of problem on another's rows."""
        parts = "observations", "outcome", "measurement"
        return replace(self, **{name: getattr(other, name) for name in parts})

    def with_weights(self, weights: Array) -> Self:
        """Return the rows under other sampling weights."""
        weights = weights / weights.mean()
        sampling = replace(self.sampling, weights=weights, weighted=True)
        return replace(self, observations=replace(self.observations, sampling=sampling))

    def unvalidated(self) -> Self:
        """Return the rows as they would be had none been validated."""
        return replace(self, measurement=self.measurement.unvalidated())

    def restated(self, sds: StatedSds | None, count: int | None = None) -> Self:
        """Return the rows as read by other devices, or another number of times."""
        return replace(self, measurement=self.measurement.restated(sds, count))

    def with_variable(self, k: int, variable: Measurement) -> Self:
        """Return the rows with other readings of one variable."""
        measurement = self.measurement.each(lambda j, old: variable if j == k else old)
        return replace(self, measurement=measurement)

    def with_error_share(self, share: float) -> Self:
        """Return the rows with only a share of each error's variance allowed for."""
        if share == 1:
            return self
        measurement = self.measurement.each(lambda _, v: v.noisier(share**0.5))
        return replace(self, measurement=measurement)

    def with_outcome_at(self, theta: Array) -> Self:
        """Return the rows with a measured outcome on the scale that ``theta`` gives."""
        if not self.measurement.of_outcome:
            return self
        y = self.measurement.variables[-1].as_outcome(self.y, self.layout, theta)
        return replace(self, observations=replace(self.observations, y=y))

    def beta(self, theta: Array) -> Array:
        """Return the coefficients of the mean."""
        return self.layout.get(theta, "mean")

    def measure(self, theta: Array) -> tuple[Array, Array]:
        """Return the latent covariates' measurements, and their error covariance."""
        w, covariance = self.measurement.measure(self.layout, theta)
        d = len(self.measurement.latents)
        return w[:, :d], covariance[:, :d, :d]

    def inside(self, x: Array) -> Array:
        """Move latent values (n, d) into their supports."""
        supports = [variable.support for variable in self.measurement.latents]
        lower, upper = np.reshape(supports, (-1, 2)).T
        return np.asarray(np.clip(x, lower, upper))

    def argument(self, x: Array, theta: Array) -> Array:
        """Turn latent values (n, d) into what the mean takes."""
        latents = self.measurement.latents
        if any(variable.power is not None for variable in latents):
            columns = zip(latents, x.T)
            each = [v.on_design_scale(t, self.layout, theta) for v, t in columns]
            x = np.column_stack(each)
        return x[:, 0] if len(latents) == 1 else x

    def defined_argument(self, x: Array, theta: Array) -> Array:
        """Return the `argument`, moved inside where the mean is undefined at it.

        A mean such as log(X) is undefined for readings that noise pushed too far.
        """
        inside = self.inside(x)
        outside = np.flatnonzero((x != inside).any(axis=1))
        if len(outside):
            mean = self.mean.take(outside)
            beta = np.ones(self.p) if mean.start is None else mean.start
            values = mean.at(beta, self.argument(x[outside], theta))
            defined = outside[np.isfinite(values)]
            inside[defined] = x[defined]
        return self.argument(inside, theta)

    def at_face_value(self) -> BoundMean:
        """Return the mean as an analyst who ignores the error would take it."""
        start = self.layout.start
        latents = self.unvalidated().measurement.latents
        w = np.reshape([v.face_value(self.layout) for v in latents], (-1, self.n)).T
        return self.mean.bound(self.defined_argument(w, start))

    def mean_gradient(self, mean: BoundMean, beta: Array) -> Array:
        """Return the gradient of the outcome's mean in the coefficients, (n, p)."""
        if self.outcome.is_additive:
            return mean.gradient(beta)
        eta = mean.predictor(beta)
        return self.link.chain(eta, self.outcome.response(eta), mean.gradient(beta))

    def as_encoded(self) -> BoundMean:
        """Return the mean at readings that are on X's scale, even for a proxy."""
        start, latents = self.layout.start, self.measurement.latents
        w = np.reshape([v.extent(self.layout, start)[0] for v in latents], (-1, self.n))
        return self.mean.bound(self.defined_argument(w.T, start))

    @property
    def measured(self) -> Measurement:
        """The variable that is integrated over."""
        return self.measurement.first

    @property
    def error_in_score(self) -> bool:
        """Whether the outcome helps to estimate the error's variance."""
        return self.measured.size_is_open(self.layout)

    def locate(self, theta: Array) -> tuple[Array, Array]:
        """Return the measurements on the scale of X, and their error sds."""
        return self.measured.locate(self.layout, theta)

    def placed_at(self, w: Array, theta: Array) -> Self:
        """Return the rows with readings that `locate` would turn into ``w``."""
        k = [v.name for v in self.measurement.variables].index(self.measured.name)
        return self.with_variable(k, self.measured.placed_at(w, self.layout, theta))

    def curves_at(self, theta: Array) -> Callable[[Array], Array]:
        """Return the curves, as functions of the variable that is integrated over."""
        curves = self.curve_mean.curves
        measured = self.measured
        return lambda x: curves(measured.on_design_scale(x, self.layout, theta))

    def scatter(self, theta: Array) -> float:
        """Return ``sigma**2``, which is 1 for a family that has no scale."""
        return self.layout.value(theta, "sigma") if self.family.has_scale else 1.0

    def outcome_sd(self, theta: Array) -> Array:
        """Return the family's ``sigma`` for each row, (n, 1), with any noise."""
        variance = self.scatter(theta) / self.outcome.precision
        noise = self.measurement.outcome_noise(self.layout, theta)
        return np.asarray(np.sqrt(variance + noise + np.zeros(self.n))[:, None])

    def regress(self, mean: BoundMean, beta: Array | None = None) -> Regression:
        """Return the ordinary fit of the outcome on a bound mean."""
        return self.outcome.regressor(self).fit(mean, beta)
