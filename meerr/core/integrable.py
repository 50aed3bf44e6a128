"""A problem as the integrals over one latent variable see it."""

from dataclasses import dataclass, fields
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np

from meerr._arrays import Array, by_row, row_dot
from meerr._subsample import subsample
from meerr.core.joint import Departures, Joint, Rows, State
from meerr.core.outcome import shape_block
from meerr.core.problem import Problem

# A row's outcome variance counts as at least this share of the typical one, so that
# a row with neither scatter nor error can still be integrated.
_LEAST_VARIANCE = 1e-4
_FEW_ROWS = 300


def problem_fields(problem: Problem) -> dict[str, Any]:
    """Return what makes the same problem as another class."""
    return {field.name: getattr(problem, field.name) for field in fields(Problem)}


@dataclass(frozen=True)
class Integrable(Problem):
    """Gives the `Joint` and the `Rows` at a state, and turns their scores into its own.

    With several latent variables, a subclass in `meerr.core.reduction` makes one of
    them.
    """

    refine: float = 1.0
    # Whether seven digits of a posterior will do. They will not for a difference.
    rounded: bool = False
    # Whether the equation for zeta may use fewer anchors and cells. Older files do not.
    thrifty: bool = True
    departures: Departures | None = None

    @cached_property
    def few(self) -> Self:
        """A few hundred of the rows, on which to compare states."""
        return self.take(subsample(self.n, _FEW_ROWS))

    def working_covariates(self, theta: Array) -> Array:
        """Return the covariates that tilt the working density."""
        return self.observations.covariates

    @property
    def drifting(self) -> tuple[str, ...]:
        """The fields of `Rows` in which like rows may part as ``theta`` moves."""
        return () if self.outcome.dispersion is None else ("dispersion",)

    def loadings(self, state: State) -> Array:
        """Return the mean's own loadings."""
        loadings = self.curve_mean.loadings(self.beta(state.theta))
        shifted = isinstance(state.loading_shift, np.ndarray)
        return loadings + state.loading_shift if shifted else loadings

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
            tilt=tilt,
            dispersion=self._dispersion(state),
            detail=self.measured.readings.detail,
        )

    def _typical_variance(self, theta: Array) -> float:
        scatter = self.scatter(theta) / self.outcome.usual_precision
        return scatter + self.typical_noise

    def _variance(self, state: State) -> Array | float:
        """Return each row's outcome variance: intrinsic scatter and measurement."""
        scatter = self.scatter(state.theta) / self.outcome.precision
        noise = self.noise(state)
        if noise is None:
            return scatter
        least = _LEAST_VARIANCE * self._typical_variance(state.theta)
        return np.asarray(np.maximum(scatter + noise, least))

    def _dispersion(self, state: State) -> Array:
        if self.outcome.dispersion is not None:
            slopes = self.layout.get(state.theta, "dispersion")
            return self.outcome.dispersion.loadings(slopes)
        variance = self._variance(state)
        if isinstance(variance, float):
            return np.empty((self.n, 0))
        ratio = variance / self._typical_variance(state.theta)
        return np.asarray(np.log(ratio)[:, None] / 2)

    def joint(self, state: State) -> Joint:
        """Return the shared model at a state."""
        theta = state.theta
        dispersion = self.outcome.dispersion
        profile = self.measured.sd_profile(self.layout, theta)
        normal = self.family.name == "gaussian"
        varies = dispersion is not None and dispersion.mixing.shape[1] > 1
        return Joint(
            outcome=self.outcome,
            family=self.outcome.family_at(self.layout, theta),
            curves=self.curves_at(theta),
            sigma=float(np.sqrt(self._typical_variance(theta))),
            distribution=self.measured.distribution,
            working=state.working,
            refine=self.refine,
            rounded=self.rounded,
            ripples=self.family.location and not normal and not self.older,
            dispersion_curves=dispersion.curves if dispersion and varies else None,
            sd_profile=profile,
            reading=self.measured.reading_density(self.layout, theta),
            tables_move=profile is not None or self.measured.power is not None,
            with_error_sd=self.error_in_score,
            departures=self.departures,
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
        edges = [0, *accumulate(widths, initial=basic.shape[1] - sum(widths))]
        parts = (basic[:, first:last] for first, last in pairwise(edges))
        by_curve, by_sd, by_shape, by_departure, by_error = parts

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


def integrable(problem: Problem) -> Integrable:
    """Return a problem in one latent variable, ready to be integrated."""
    if isinstance(problem, Integrable):
        return problem
    return Integrable(**problem_fields(problem))
