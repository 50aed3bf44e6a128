"""The estimation problem: observations, two models, and their parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from meerr._arrays import Array, by_row, row_dot
from meerr.core.joint import Departures, Joint, Rows, State
from meerr.core.means import BoundMean, CurveMean, Mean
from meerr.core.measurement import Measured, MeasurementModel, StatedSds
from meerr.core.observations import Observations, Sampling
from meerr.core.outcome import OutcomeModel, shape_block
from meerr.core.parameters import Layout
from meerr.distributions.family import Family
from meerr.distributions.links import Link
from meerr.distributions.working import Splines

# A row's outcome variance counts as at least this share of the typical one, so that
# a row with neither scatter nor error can still be integrated.
_LEAST_VARIANCE = 1e-4
_ACROSS_STEPS = 2000.0


@dataclass(frozen=True)
class Problem:
    """Data and model as arrays. Training rows are sorted by their first measurement.

    The methods from `measured` on serve the integrals over one latent variable. With
    several, a subclass in `meerr.core.reduction` makes one of them.
    """

    observations: Observations
    outcome: OutcomeModel
    measurement: MeasurementModel
    layout: Layout
    splines: Splines
    typical_noise: float = 0.0  # variance that measurement adds to a usual outcome
    instrumented: bool = False  # whether two-stage least squares gives the error sd
    jumps: bool = False  # whether the mean has a step in a latent variable
    refine: float = 1.0
    short_tails: bool = False  # whether integrals leave out about 1e-7 of their mass
    iterations: int | None = None  # the most that a solver may take
    departures: Departures | None = None

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.y)

    @property
    def p(self) -> int:
        """The number of coefficients."""
        return int(self.mean.unwhiten.shape[1])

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
        return replace(
            self,
            observations=other.observations,
            outcome=other.outcome,
            measurement=other.measurement,
        )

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
        lower, upper = np.transpose([v.support for v in self.measurement.latents])
        return np.asarray(np.clip(x, lower, upper))

    def argument(self, x: Array, theta: Array) -> Array:
        """Turn latent values (n, d) into what the mean takes."""
        latents = self.measurement.latents
        if any(variable.power is not None for variable in latents):
            columns = zip(latents, x.T)
            x = np.column_stack(
                [v.on_design_scale(t, self.layout, theta) for v, t in columns]
            )
        return x if self.several else x[:, 0]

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
        w = self.unvalidated().measure(start)[0]
        return self.mean.bound(self.defined_argument(w, start))

    @property
    def measured(self) -> Measured:
        """The variable that is integrated over."""
        return self.measurement.first

    @property
    def error_in_score(self) -> bool:
        """Whether the outcome helps to estimate the error's variance."""
        block = self.measured.block("error")
        return self.measured.tied or self.layout.has_role(block, "in_score")

    def locate(self, theta: Array) -> tuple[Array, Array]:
        """Return the measurements on the scale of X, and their error sds."""
        return self.measured.locate(self.layout, theta)

    def placed_at(self, w: Array, theta: Array) -> Self:
        """Return the rows with readings that `locate` would turn into ``w``."""

        def place(_: int, variable: Measured) -> Measured:
            if variable is not self.measured:
                return variable
            return variable.placed_at(w, self.layout, theta)

        return replace(self, measurement=self.measurement.each(place))

    def curves_at(self, theta: Array) -> Callable[[Array], Array]:
        """Return the curves, as functions of the variable that is integrated over."""
        curves = self.curve_mean.curves
        measured = self.measured
        return lambda x: curves(measured.on_design_scale(x, self.layout, theta))

    def working_covariates(self, theta: Array) -> Array:
        """Return the covariates that tilt the working density."""
        return self.observations.covariates

    def loadings(self, state: State) -> Array:
        """Return the mean's own loadings."""
        loadings = self.curve_mean.loadings(self.beta(state.theta))
        return (
            loadings + state.loading_shift if np.any(state.loading_shift) else loadings
        )

    def noise(self, state: State) -> Array | None:
        """Return the variance that measurement adds to each row's outcome."""
        if not self.measurement.of_outcome:
            return None
        return self.measurement.variables[-1].locate(self.layout, state.theta)[1] ** 2

    def rows(self, state: State) -> Rows:
        """Return the rows at a state."""
        w, sd = self.locate(state.theta)
        return self._rows(state, w, sd, self.loadings(state))

    def _rows(self, state: State, w: Array, sd: Array, loadings: Array) -> Rows:
        tilt = self.working_covariates(state.theta) @ state.working.slopes
        return Rows(
            w=w,
            sd=sd,
            count=self.counts,
            loadings=loadings,
            tilt=tilt + state.tilt_shift,
            dispersion=self._dispersion(state),
        )

    def outcome_sd(self, theta: Array) -> Array:
        """Return the family's ``sigma`` for each row, (n, 1), with any noise."""
        trials = self.observations.trials
        variance = self.layout.value(theta, "sigma") if trials is None else 1 / trials
        noise = self.measurement.outcome_noise(self.layout, theta)
        return np.asarray(np.sqrt(variance + noise + np.zeros(self.n))[:, None])

    def _typical_variance(self, theta: Array) -> float:
        return self.layout.value(theta, "sigma") + self.typical_noise

    def _variance(self, state: State) -> Array | float:
        """Return each row's outcome variance: intrinsic scatter and measurement."""
        scatter = self.layout.value(state.theta, "sigma")
        noise = self.noise(state)
        if noise is None:
            return scatter
        least = _LEAST_VARIANCE * self._typical_variance(state.theta)
        return np.asarray(np.maximum(scatter + noise, least))

    def _dispersion(self, state: State) -> Array:
        if self.outcome.dispersion is not None:
            slopes = self.layout.get(state.theta, "dispersion")
            return self.outcome.dispersion.loadings(slopes)
        trials = self.observations.trials
        variance = self._variance(state) if trials is None else 1 / trials
        if isinstance(variance, float):
            return np.empty((self.n, 0))
        ratio = variance / self._typical_variance(state.theta)
        return np.asarray(np.log(ratio)[:, None] / 2)

    def joint(self, state: State) -> Joint:
        """Return the shared model at a state."""
        theta = state.theta
        dispersion = self.outcome.dispersion
        varies = dispersion is not None and dispersion.mixing.shape[1] > 1
        return Joint(
            outcome=self.outcome,
            family=self.outcome.family_at(self.layout, theta),
            curves=self.curves_at(theta),
            sigma=float(np.sqrt(self._typical_variance(theta))),
            distribution=self.measured.distribution,
            working=state.working,
            refine=self.refine,
            dispersion_curves=dispersion.curves if dispersion and varies else None,
            sd_profile=self.measured.sd_profile(self.layout, theta),
            tables_move=bool(self.measured.sd_function or self.measured.power),
            with_error_sd=self.error_in_score,
            departures=self.departures,
            short_tails=self.short_tails,
        )

    def predictor_at(self, state: State, x: Array) -> Array:
        """Return the linear predictor with one latent value for each row."""
        return row_dot(self.curves_at(state.theta)(x), self.rows(state).loadings)

    def by_loading(self, state: State, basic: Array) -> Array:
        """Turn scores in the rows' loadings into scores in the mean's own."""
        return basic

    def parameter_scores(self, state: State, basic: Array) -> Array:
        """Turn a `Joint`'s basic scores into weighted scores of the parameters.

        Those of any departures follow them.
        """
        theta = state.theta
        dispersion = self.outcome.dispersion
        shapes = list(self.family.estimated_shapes)
        widths = [
            dispersion.mixing.shape[1] if dispersion else 1,
            len(shapes),
            self.departures.count if self.departures else 0,
            int(self.error_in_score),
        ]
        cuts = basic.shape[1] - np.cumsum(widths[::-1])[::-1]
        by_curve, by_sd, by_shape, by_departure, by_error = np.split(basic, cuts, 1)

        by_loading = self.by_loading(state, by_curve)
        scores = {"mean": self.curve_mean.pull_back(self.beta(theta), by_loading)}
        by_sigma = by_sd[:, 0] + by_error[:, 0] if self.measured.tied else by_sd[:, 0]
        scores["sigma"] = (by_sigma / (2 * self._variance(state)))[:, None]
        if dispersion is not None:
            slopes = self.layout.get(theta, "dispersion")
            scores["dispersion"] = dispersion.pull_back(slopes, by_sd)
        for name, column in zip(shapes, by_shape.T):
            scores[shape_block(name)] = column[:, None]
        if self.error_in_score:
            block = self.measured.block("error")
            scores[block] = by_error / (2 * self.layout.value(theta, block))
        out = self.layout.scores(scores)
        if self.departures is not None:
            out = np.hstack([out, by_departure])
        return by_row(self.weights, out) if self.sampling.weighted else out
