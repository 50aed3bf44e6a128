"""Several measured variables with normal errors, as a problem in one latent variable.

Both reductions split the errors into a part that is integrated over and a part that
is independent of it. What holds the second part then acts as an error-free covariate,
and the efficient score of the intercept, times it, is an estimating equation. The
split moves with the parameters, so the Jacobian follows it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from meerr._arrays import (
    Array,
    apply_rows,
    average,
    by_row,
    invert_rows,
    row_dot,
    with_constant,
)
from meerr.core.calibration import NormalCalibration
from meerr.core.integrable import Integrable, problem_fields
from meerr.core.joint import Rows, State
from meerr.core.measurement import Measurement
from meerr.core.problem import Problem
from meerr.distributions.working import Splines, WorkingDensity, covering_splines


def _shared(values: Array) -> Array:
    """Return the first row alone if all are alike, so that they share their algebra."""
    gap = np.abs(values - values[:1]).max(initial=0)
    same = gap <= 1e-13 * np.abs(values[:1]).sum()
    return values[:1] if same else values


def _state(theta: Array, splines: Splines) -> State:
    return State(theta, WorkingDensity(splines, np.zeros(splines.size), np.empty(0)))


@dataclass(frozen=True, kw_only=True)
class Reduced(Integrable):
    """A problem in which some latent variables enter as lines."""

    start: Array  # the theta at which the reduction's constants were set
    calibration: NormalCalibration
    center: Array  # (d,), of the latent variables
    gradient: Array  # (T, lines), of the curves in the variables that are lines

    def slopes(self, state: State) -> Array:
        """Return the mean's slopes in the lines, (n or 1, lines)."""
        return _shared(self.loadings(state) @ self.gradient)


def _constants(problem: Problem, theta: Array, lines: Array) -> dict[str, Any]:
    """Return the fields of a `Reduced` problem."""
    w = problem.measure(theta)[0]
    center = problem.inside(average(w, problem.weights)[None])[0]
    steps = np.diag(w.std(axis=0))[lines]
    points = np.vstack([center, center + steps])
    curves = problem.curve_mean.curves(problem.argument(points, theta))
    return {
        **problem_fields(problem),
        "start": theta,
        "calibration": NormalCalibration.fit(problem, theta),
        "center": center,
        "gradient": (curves[1:] - curves[0]).T / steps.sum(axis=1),
    }


@dataclass(frozen=True)
class _Index:
    """Each row's index ``T = direction'(X - center)``, and how it is measured."""

    slope: Array  # (n or 1,), of the predictor in T
    direction: Array  # (n or 1, d)
    measured: Array  # (n, d), W - center
    errors: Array  # (n or 1, d, d)
    variance: Array  # (n or 1,), of the index's error
    along: Array  # (n or 1, d), the regression of all errors on the index's error

    @property
    def w(self) -> Array:
        """The measured index."""
        return row_dot(self.direction, self.measured)


@dataclass(frozen=True, kw_only=True)
class IndexProblem(Reduced):
    """Latent variables that enter only through ``T = u'X``, in any family.

    ``u'W`` measures T. The rest of the readings, ``V = W - k u'W`` with ``k`` the
    regression of U on ``u'U``, has an error independent of ``u'U``, and says nothing
    more about Y.
    """

    level: Array  # (T,), the curves at the center

    @classmethod
    def of(cls, problem: Problem, theta: Array) -> "IndexProblem":
        """Reduce a problem near ``theta``."""
        lines = np.ones(len(problem.measurement.latents), bool)
        constants = _constants(problem, theta, lines)
        level = problem.curve_mean.curves(constants["center"][None])[0]
        reduced = cls(**constants, level=level)
        w, sd = reduced.locate(theta)
        return replace(reduced, splines=covering_splines(w, sd))

    def _index(self, state: State) -> _Index:
        slopes = self.slopes(state)
        spread = self.calibration.covariance
        slope = np.sqrt(row_dot(slopes @ spread, slopes))
        direction = slopes / slope[:, None]
        w, errors = self.measure(state.theta)
        # The trace of the spread settles k where the index has no error.
        along = apply_rows(errors + 1e-12 * spread, direction)
        along = along / row_dot(along, direction)[:, None]
        variance = row_dot(apply_rows(errors, direction), direction)
        variance = np.maximum(variance, 0)
        return _Index(slope, direction, w - self.center, errors, variance, along)

    def locate(self, theta: Array) -> tuple[Array, Array]:
        index = self._index(_state(theta, self.splines))
        return index.w, np.sqrt(index.variance) * np.ones(self.n)

    def placed_at(self, w: Array, theta: Array) -> Self:
        index = self._index(_state(theta, self.splines))
        moved = self.center + index.measured + (w - index.w)[:, None] * index.along

        def place(k: int, variable: Measurement) -> Measurement:
            if k == moved.shape[1]:
                return variable
            return variable.placed_at(moved[:, k], self.layout, theta)

        return replace(self, measurement=self.measurement.each(place))

    def curves_at(self, theta: Array) -> Callable[[Array], Array]:
        return with_constant

    def _expected_index(self, index: _Index) -> Array:
        """Return the best linear prediction of T from V and Z, as one column."""
        prior = self.calibration.prior_mean(self) - self.center
        expected = row_dot(index.direction, prior)
        # With another device V has another distribution than in training, which the
        # coverage equation cannot see. Leaving V out keeps that equation exact.
        if all(v.stated_sd is None for v in self.measurement.latents):
            spread = self.calibration.covariance
            precision = invert_rows(spread + index.errors)
            toward = apply_rows(precision, index.along)
            target = index.direction @ spread
            share = row_dot(target, toward) / row_dot(index.along, toward)
            weights = apply_rows(precision, target) - share[:, None] * toward
            expected = expected + row_dot(weights, index.measured - prior)
        return expected[:, None]

    def working_covariates(self, theta: Array) -> Array:
        return self._expected_index(self._index(_state(theta, self.splines)))

    @property
    def drifting(self) -> tuple[str, ...]:
        return *super().drifting, "tilt", "sd"

    def rows(self, state: State) -> Rows:
        index = self._index(state)
        ones = np.ones(self.n)
        intercept = self.loadings(state) @ self.level
        return Rows(
            w=index.w,
            sd=np.sqrt(index.variance) * ones,
            count=self.counts,
            loadings=np.column_stack([intercept, index.slope * ones]),
            tilt=self._expected_index(index) @ state.working.slopes,
            dispersion=self._dispersion(state),
            detail=np.empty((self.n, 0)),
        )

    def by_loading(self, state: State, basic: Array) -> Array:
        # The score of the slopes is that of the predictor times X, and X is replaced
        # by its best linear prediction from T, V and Z.
        index = self._index(state)
        spread = self.calibration.covariance
        along = index.along
        shared = index.variance[:, None, None] * along[:, None] * along[:, :, None]
        gain = spread @ invert_rows(spread + index.errors - shared)
        prior = self.calibration.prior_mean(self) - self.center
        rest = index.measured - index.w[:, None] * along
        given_rest = prior + apply_rows(gain, rest - prior)
        by_intercept, by_index = np.hsplit(basic, 2)
        by_slope = by_intercept * given_rest + by_index * apply_rows(gain, along)
        return np.asarray(by_intercept * self.level + by_slope @ self.gradient.T)


@dataclass(frozen=True)
class _Shift:
    """``Y + known = g(X) + slope * (X - center) + e``, with e independent of U."""

    known: Array  # (n,)
    slope: Array  # (n or 1,)
    noise: Array  # (n or 1,), the variance of e beyond sigma's
    measured: Array  # (n, lines), the lines' W - center, freed of U
    with_noise: Array  # (n or 1, lines), the covariance of their errors with e


@dataclass(frozen=True, kw_only=True)
class CurveProblem(Reduced):
    """A normal outcome with one curve ``g(X)``, beside lines or a correlated error.

    Taking the lines at their measurements leaves a normal error in the outcome.
    Adding ``c W``, for the right ``c``, makes that error independent of the curve's.
    """

    curved: int  # the position of the variable that is integrated over
    # (lines + 1 + q, lines): predicts the lines from `_covariate` and the covariates
    regression: Array

    @classmethod
    def of(cls, problem: Problem, theta: Array, curved: int) -> "CurveProblem":
        """Reduce a problem near ``theta``."""
        lines = np.arange(len(problem.measurement.latents)) != curved
        constants = _constants(problem, theta, lines)
        reduced = cls(**constants, curved=curved, regression=np.empty(0))
        state = _state(theta, problem.splines)
        support = reduced.measured.support
        w = reduced.locate(theta)[0]
        return replace(
            reduced,
            splines=Splines.covering(w, *support, problem.splines.size),
            typical_noise=float(np.median(reduced._shift(state).noise)),
            regression=reduced._regress_lines(state),
        )

    @property
    def measured(self) -> Measurement:
        return self.measurement.variables[self.curved]

    @property
    def _lines(self) -> Array:
        return np.delete(np.arange(len(self.center)), self.curved)

    def _shift(self, state: State) -> _Shift:
        w, errors = self.measurement.measure(self.layout, state.theta)
        lines, own = self._lines, self.curved
        slopes = self.slopes(state)
        # The outcome's error is this combination of all the errors.
        mix = np.zeros((max(len(slopes), len(errors)), w.shape[1]))
        mix[:, lines] = -slopes
        mix[:, len(self.center) :] = 1
        own_variance = errors[:, own, own] + 1e-300
        mix[:, own] = -row_dot(errors[:, own], mix) / own_variance
        with_noise = apply_rows(errors, mix)
        measured = w[:, : len(self.center)] - self.center
        on_own = errors[:, own, lines] / own_variance[:, None]
        return _Shift(
            known=row_dot(mix[:, : len(self.center)], measured),
            slope=mix[:, own],
            noise=np.maximum(row_dot(with_noise, mix), 0),
            measured=measured[:, lines] - on_own * measured[:, [own]],
            with_noise=with_noise[:, lines],
        )

    def noise(self, state: State) -> Array:
        return self._shift(state).noise * np.ones(self.n)

    def curves_at(self, theta: Array) -> Callable[[Array], Array]:
        def curves(t: Array) -> Array:
            x = np.tile(self.center, (len(t), 1))
            x[:, self.curved] = t
            own = self.curve_mean.curves(self.argument(x, theta))
            line = (t - self.center[self.curved]) / self._unit
            return np.column_stack([own, line])

        return curves

    @property
    def _unit(self) -> float:
        return float(np.sqrt(self.calibration.covariance[self.curved, self.curved]))

    @property
    def drifting(self) -> tuple[str, ...]:
        return ("dispersion",)

    def rows(self, state: State) -> Rows:
        shift = self._shift(state)
        slope = shift.slope * self._unit * np.ones(self.n)
        loadings = np.column_stack([self.loadings(state), slope])
        loadings[:, 0] -= shift.known
        return self._rows(state, *self.locate(state.theta), loadings)

    def _covariate(self, state: State) -> Array:
        """Return the lines' readings, less all that they share with U and with e."""
        shift = self._shift(state)
        outcome = self.y + shift.known - self.loadings(state)[:, 0]
        on_noise = outcome / self._variance(state)
        covariate = shift.measured - shift.with_noise * on_noise[:, None]
        return np.hstack([covariate, self.calibration.design(self)])

    def _regress_lines(self, state: State) -> Array:
        """Regress the true lines on `_covariate`, allowing for their shared error."""
        lines, own = self._lines, self.curved
        w, errors = self.measure(state.theta)
        shift = self._shift(state)
        covariate = self._covariate(state)
        on_own = errors[:, own, lines] / np.sqrt(errors[:, [own], own] + 1e-300)
        on_noise = shift.with_noise / np.sqrt(self._variance(state)).reshape(-1, 1)
        shared = errors[:, lines][:, :, lines] - on_own[:, None] * on_own[:, :, None]
        shared = shared - on_noise[:, None] * on_noise[:, :, None]
        weighted = by_row(self.weights, covariate) / self.n
        cross = weighted.T @ (w - self.center)[:, lines]
        cross[: len(lines)] -= average(shared, self.weights)
        return np.asarray(np.linalg.solve(weighted.T @ covariate, cross))

    def by_loading(self, state: State, basic: Array) -> Array:
        lines = self._covariate(state) @ self.regression
        return np.asarray(basic[:, :-1] + basic[:, :1] * (lines @ self.gradient.T))
