"""The efficient score where it has a closed form: least squares, weighted by precision.

Let ``r`` be a row's residual at its readings, and ``v`` the variance of ``r``. Each
reading less its regression on ``r`` is uncorrelated with ``r``, so the design at those
values, times ``r / v``, has mean zero (Stefanski and Carroll, *Conditional scores and
optimal scores for generalized linear measurement-error models*). With no noisy
covariate this is a meta-regression, and with one it is York's line.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from meerr._arrays import Array, apply_rows, by_row, invert_rows, row_dot, solve_scaled
from meerr.core.calibration import NormalCalibration
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.structure import straight_variables
from meerr.core.support import unmet
from meerr.encoding.design import Design
from meerr.estimators.base import Saved
from meerr.estimators.function import EstimatingFunction
from meerr.estimators.scatter import EstimatesScatter
from meerr.inference.leverage import leverage
from meerr.intervals.predictor import Predictor
from meerr.numerics.equations import Differenced
from meerr.numerics.newton import CLOSE, CONVERGED
from meerr.predictors.flexible import FlexiblePredictor
from meerr.predictors.weighted import InProportionPredictor, WeightedPredictor

_ITERATIONS = 200
_WIDE = 30.0  # a ratio of error bars, without the largest and the least 2.5%
_LEAST_VARIANCE = 1e-10  # of a row, against the mean; an exact row would have none
_REWEIGHTINGS = 4  # of errors in proportion; each gains a factor of about c


@dataclass(frozen=True)
class _Residuals:
    """The rows at one value of the parameters."""

    r: Array
    variance: Array
    with_r: Array  # the covariance of each error with r
    growth: Array  # of that variance, with the one that is estimated
    design: Array  # at the readings
    instrument: Array  # the design at values that are uncorrelated with r
    true: Array  # those values, then the outcome's
    weights: Array
    excess: Array | float = 1.0  # the mean of r**2 / variance, if that is estimated

    @cached_property
    def of_coefficients(self) -> Array:
        return by_row(self.weights * self.r / self.variance, self.instrument)

    @cached_property
    def of_variance(self) -> Array:
        """Return the terms of restricted maximum likelihood."""
        kept = 1 - leverage(self.instrument, self.weights / self.variance)
        surplus = self.r**2 / self.variance - kept * self.excess
        return np.asarray(self.weights * surplus * self.growth / self.variance)


@dataclass(frozen=True)
class _Rows:
    """A problem's lines and errors, for one value of the first stage."""

    problem: Problem
    w: Array  # (n, d + 1), the readings and then the outcome
    # The covariance of their errors is fixed + variance * per_unit, (n or 1, d+1, d+1).
    fixed: Array
    per_unit: Array
    at_readings: Callable[[Array], tuple[Array, Array]]  # the mean, and its gradient
    slopes: Array  # (d, n, p), of the design in each latent variable

    @classmethod
    def of(cls, problem: Problem, theta: Array, free: Array) -> "_Rows":
        def errors(variance: float) -> Array:
            own = np.where(free, variance, theta)
            found = problem.measurement.measure(problem.layout, own)[1]
            extra = int(not problem.measurement.of_outcome)
            found = np.pad(found, [(0, 0), (0, extra), (0, extra)])
            found[:, -1, -1] += problem.scatter(own)
            return found

        def bound(x: Array) -> Array:
            return problem.mean.bound(problem.argument(x, theta)).gradient(zero)

        w, zero = problem.measure(theta)[0], np.zeros(problem.p)
        mean = problem.mean.bound(problem.argument(w, theta))
        steps = w.std(axis=0)
        rises = [(bound(w + h) - bound(w)) / h.sum() for h in np.diag(steps)]

        def at_readings(beta: Array) -> tuple[Array, Array]:
            fitted = problem.outcome.response(mean.predictor(beta))
            return fitted, problem.mean_gradient(mean, beta)

        return cls(
            problem=problem,
            w=np.column_stack([w, problem.y]),
            fixed=errors(0.0),
            per_unit=errors(1.0) - errors(0.0),
            at_readings=at_readings,
            slopes=np.reshape(rises, (w.shape[1], problem.n, problem.p)),
        )

    def rise(self, moves: Array) -> Array:
        """Return the change in the design when the latent variables move."""
        return np.asarray(np.einsum("nd,dnp->np", moves, self.slopes))

    def at(self, beta: Array, variance: float, scale: Array | None) -> _Residuals:
        """Return the residuals, with each error's sd multiplied by ``scale``."""
        fitted, design = self.at_readings(beta)
        r = self.problem.y - fitted
        by_error = np.column_stack([-(self.slopes @ beta).T, np.ones(len(r))])
        scale = np.ones((1, 1)) if scale is None else scale
        own = by_error * scale
        per_unit = apply_rows(self.per_unit, own)
        with_r = apply_rows(self.fixed, own) + variance * per_unit
        total = row_dot(with_r, own)
        total = np.maximum(total, _LEAST_VARIANCE * (total.mean() + np.mean(r**2)))
        moves = by_row(-r / total, with_r * scale)
        instrument = design + self.rise(moves[:, :-1])
        growth, weights = row_dot(per_unit, own), self.problem.weights
        return _Residuals(
            r=r,
            variance=total,
            with_r=with_r * scale,
            growth=growth,
            design=design,
            instrument=instrument,
            true=self.w + moves,
            weights=weights,
        )


class ByPrecision(EstimatingFunction):
    """Solves those equations, with that of restricted likelihood for one variance."""

    name = "semiparametric"
    uses = ("a known sigma",)
    copies = 8.0

    @property
    def _free(self) -> Array:
        """Marks the one variance that the residuals estimate, if there is one."""
        layout = self.problem.layout
        return np.asarray(layout.in_score & ~layout.marks("mean"))

    def _residuals(self, rows: _Rows, beta: Array, variance: float) -> _Residuals:
        return rows.at(beta, variance, None)

    def _iterated(self, rows: _Rows) -> tuple[Array, float, float]:
        """Return the root by Fisher's scoring, and its squared distance from exact."""
        beta, free = self.start(), self._free.any()
        first = rows.at(beta, 0.0, None)
        variance = float(np.mean(first.r**2) / first.growth.mean()) if free else 0.0
        stride, previous, distance = 1.0, 0.0, np.inf
        for _ in range(self.problem.iterations or _ITERATIONS):
            own = self._residuals(rows, beta, variance)
            weighted = by_row(own.weights / own.variance, own.instrument)
            total = own.of_coefficients.sum(axis=0)
            step = solve_scaled(weighted.T @ own.instrument, total)
            beta, distance = beta + step, float(step @ total)
            if free:
                information = float(own.weights @ (own.growth / own.variance) ** 2)
                rise = float(own.of_variance.sum() / information)
                rise = max(rise, -variance)
                # Scoring can swing about the root for ever.
                stride /= 2 if rise * previous < -(previous**2) / 2 else 1
                variance, previous = variance + stride * rise, rise
                distance += rise**2 * information
            if distance < CLOSE**1.5:
                break
        return beta, variance, distance

    def find_root(self, saved: Saved | None) -> Differenced:
        rows = _Rows.of(self.problem, self.first.theta, self._free)
        beta, self._variance, distance = self._iterated(rows)
        self.converged = bool(distance < CONVERGED)
        self.residuals = self._residuals(rows, beta, self._variance)
        self._unit = float(np.abs(beta).max() or 1.0)
        self.root = np.append(beta, 0.0) if self._variance else beta
        return Differenced(self._terms(rows), self.root, unit=self._unit)

    def _split(self, unknowns: Array) -> tuple[Array, float]:
        """Return the coefficients and the variance, whose log has their unit."""
        beta, rest = np.split(unknowns, [self.problem.p])
        return beta, float(self._variance * np.exp(rest.sum() / self._unit))

    def _terms(self, rows: _Rows) -> Callable[[Array], Array]:
        def terms(unknowns: Array) -> Array:
            beta, variance = self._split(unknowns)
            own = self._residuals(rows, beta, variance)
            if not variance:
                return own.of_coefficients
            return np.column_stack([own.of_coefficients, own.of_variance])

        return terms

    def function(self, theta: Array) -> Callable[[Array], Array]:
        return self._terms(_Rows.of(self.problem, theta, self._free))

    def placed(self, unknowns: Array) -> tuple[Array, Array]:
        beta, variance = self._split(unknowns)
        layout = self.problem.layout
        theta = layout.put(self.first.theta, "mean", beta)
        return np.where(self._free, variance, theta), layout.in_score

    @property
    def precision(self) -> Array:
        return 1 / self.residuals.variance

    def new_predictor(self) -> Predictor:
        return WeightedPredictor(self)

    def notes(self, design: Design) -> Iterator[str]:
        yield "Each row is weighted by the precision of its residual."
        if self._free.any() and not self._variance:
            yield "sigma is 0: measurement error explains all the scatter."


class MetaRegression(ByPrecision):
    """A regression in which only the outcome has an error."""

    saved_as = "meta-regression"

    @classmethod
    def serves(cls, design: Design) -> bool:
        measurement = design.problem.measurement
        outcome = measurement.variables[-1]
        plain = Offer.NOISE in outcome.offers and not outcome.is_composite
        return not measurement.latents and plain and not design.specification.groupings

    def at_least_implied(self, covariance: Array) -> Array:
        """Raise it, since the sandwich of a few studies is often far too small."""
        own, problem = self.residuals, self.problem
        if np.any(problem.sampling.sampled):
            return covariance
        weighted = by_row(own.weights / own.variance, own.design)
        pull = solve_scaled(weighted.T @ own.design, weighted.T)
        raised, span = covariance.copy(), problem.layout.span("mean")
        least = (pull * own.variance) @ pull.T
        ratios, vectors = linalg.eigh(covariance[span, span], least)
        directions = least @ vectors
        raised[span, span] = (directions * np.maximum(ratios, 1)) @ directions.T
        if self._variance:
            (k,), each = np.flatnonzero(self._free), own.weights / own.variance**2
            raised[k, k] = max(raised[k, k], 2 * (own.weights @ each) / each.sum() ** 2)
        return raised

    def warnings(self, design: Design) -> Iterator[str]:
        weights = self.problem.weights
        noise = self.residuals.variance - self.problem.scatter(self.theta)
        varied = np.ptp(weights) and np.ptp(noise) > 1e-9 * noise.max()
        if (
            varied
            and noise.min() > 0
            and np.corrcoef(np.log([weights, noise]))[0, 1] < -0.9
        ):
            yield (
                "weights= follow the precision of the outcomes, by which the fit "
                "already weighs them. They are sampling weights, so leave them out."
            )


class York(ByPrecision, EstimatesScatter):
    """Lines with error bars so unequal that the integrals would need many grids."""

    saved_as = "york"

    @classmethod
    def serves(cls, design: Design) -> bool:
        problem = design.problem
        variables = problem.measurement.variables
        if unmet(problem, [Offer.ROWS, Offer.DISTRIBUTION, Offer.NOISE]):
            return False
        bars = (v.readings.relative_sd for v in variables if not v.is_composite)
        ends = (np.quantile(sd[sd > 0], [0.025, 0.975]) for sd in bars if np.ptp(sd))
        if not any(upper > _WIDE * lower for lower, upper in ends):
            return False
        normal = problem.family.name == "gaussian" and problem.outcome.is_additive
        plain = not design.has_richer_outcome and design.options.working_model == [
            "auto"
        ]
        plain &= not problem.error_in_score and not problem.crowded
        lines = bool(problem.measurement.latents) and straight_variables(problem).all()
        return bool(normal and plain and lines)

    @cached_property
    def _prior(self) -> tuple[Array, Array]:
        normal = NormalCalibration.fit(self.problem, self.first.theta)
        return normal.prior_mean(self.problem), normal.covariance

    def _residuals(self, rows: _Rows, beta: Array, variance: float) -> _Residuals:
        """Draw the noisy values towards their mean, as the efficient score does."""
        own, (mean, spread) = rows.at(beta, variance, None), self._prior
        errors = (rows.fixed + variance * rows.per_unit)[:, :-1, :-1]
        shared = own.with_r[:, :-1]
        left = (
            errors - shared[:, :, None] * shared[:, None] / own.variance[:, None, None]
        )
        moves = apply_rows(left @ invert_rows(spread + left), mean - own.true[:, :-1])
        return replace(own, instrument=own.instrument + rows.rise(moves))

    def new_predictor(self) -> Predictor:
        return FlexiblePredictor(self)


class ConstantCv(ByPrecision):
    """Deming's line, with each error's sd taken at the row's estimated true value.

    See Linnet, *Estimation of the linear relationship between the measurements of two
    methods with proportional errors*.
    """

    saved_as = "constant cv"
    needs = (Offer.PROPORTION,)

    @classmethod
    def serves(cls, design: Design) -> bool:
        return Offer.PROPORTION in design.problem.measured.offers

    @classmethod
    def limit(cls, design: Design) -> str | None:
        problem = design.problem
        lines = problem.outcome.is_additive and straight_variables(problem).all()
        if lines and not design.specification.groupings:
            return None
        return "takes a constant coefficient of variation only for a straight line"

    def _residuals(self, rows: _Rows, beta: Array, variance: float) -> _Residuals:
        own = rows.at(beta, variance, None)
        for _ in range(_REWEIGHTINGS):
            own = rows.at(beta, variance, np.abs(own.true) / rows.w)
        squares = (
            np.einsum("njj->nj", rows.fixed + variance * rows.per_unit) / rows.w**2
        )
        # One over the square of an estimate is too large, by thrice its squared cv.
        return replace(own, excess=1 + 3 / np.sum(1 / squares, axis=1))

    def new_predictor(self) -> Predictor:
        return InProportionPredictor(self)
