"""Corrected scores: functions of the readings whose mean given X is the plain score.

Their root estimates what the ordinary fit on the true values would, even where the
mean's form is wrong (Nakamura, *Corrected score function for errors-in-variables
models*). Each kind below gives the score in a row's loadings.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from meerr._arrays import Array, by_row, root_rows, slices
from meerr.core.means import FactoredMean
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.structure import NormalMoments, Polynomial
from meerr.core.support import unmet
from meerr.corrected.kernel import Kernel
from meerr.distributions.family import Family
from meerr.distributions.links import IDENTITY
from meerr.quadrature.points import standard_points
from meerr.resources import require_memory

Curves = Callable[[Array], Array]
# A function of the outcomes (r, 1) and their means (r, J).
OfOutcome = Callable[[Array, Array], Array]

_NUMBERS_AT_ONCE = 60_000
_COMPLEX_NODES = 12
_SMOOTH = 1e-3  # an interpolation error, against a curve's range
_BOUNDED_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchy")


class Correction(ABC):
    """Unbiased estimates, for each row, of functions of its outcome and its true X.

    It may hold more curves than the mean has, whose loadings are then 0.
    """

    @abstractmethod
    def scores(self, loadings: Array, family: Family) -> Array:
        """Return the ordinary score in each curve's loading, (n, curves)."""

    @abstractmethod
    def squares(self, loadings: Array, family: Family) -> Array:
        """Return the squared residuals."""

    def average(self, loadings: Array, function: OfOutcome) -> Array:
        """Return any smooth function of the outcome and its mean."""
        raise NotImplementedError

    @abstractmethod
    def products(self) -> "Products":
        """Return the products of the curves, which are all that least squares needs."""


@dataclass(frozen=True)
class Products(Correction):
    """Least squares, which needs only the products of the curves and the outcome.

    See Cheng and Schneeweiss, *Polynomial regression with errors in the variables*.
    """

    y: Array  # (n,)
    of_curves: Array  # (T, T, n); the first curve is 1
    # The covariance of the outcome's error with each curve (T, n), and its variance.
    shared: Array | float = 0.0
    noise: Array | float = 0.0

    def scores(self, loadings: Array, family: Family) -> Array:
        out = self.of_curves[0] * (self.y - loadings[:, 0]) - self.shared
        for products, loading in zip(self.of_curves[1:], loadings.T[1:]):
            out -= products * loading
        return np.asarray(out.T)

    def squares(self, loadings: Array, family: Family) -> Array:
        scores = self.scores(loadings, family).T
        shared = np.broadcast_to(self.shared, scores.shape)
        out = scores[0] * (self.y - loadings[:, 0]) - self.noise
        for k in range(1, loadings.shape[1]):
            out -= (scores[k] - shared[k]) * loadings[:, k]
        return np.asarray(out)

    def products(self) -> "Products":
        return self

    def absorbed(self, leverage: Array) -> "Products":
        """Correct each row only for the share of its error that other columns leave."""
        curves, kept = self.of_curves[0], 1 - leverage
        raw = curves[:, None] * curves
        of_curves = raw - kept * (raw - self.of_curves)
        return Products(self.y, of_curves, kept * self.shared, kept * self.noise)

    def information(self, mean: FactoredMean, weights: Array) -> Array:
        """Return the corrected matrix of the normal equations."""
        unwhiten = mean.unwhiten
        total = np.zeros((unwhiten.shape[1],) * 2)
        for rows in slices(len(weights), _NUMBERS_AT_ONCE // len(unwhiten) + 1):
            columns = mean.columns[rows].T
            weighted = columns * weights[rows]
            for products, mixing in zip(self.of_curves, mean.mixing.T):
                moved = mean.mixing @ products[:, rows]
                moved *= weighted
                # Whitened first, or nearly collinear columns lose twice the digits.
                total += (unwhiten.T @ moved) @ (columns.T @ by_row(mixing, unwhiten))
        return total

    @classmethod
    def of_polynomial(
        cls, problem: Problem, theta: Array, polynomial: Polynomial
    ) -> "Products":
        """Replace each power of X by its Hermite polynomial in the readings."""
        w, errors = problem.measurement.measure(problem.layout, theta)
        d = len(problem.measurement.latents)
        moment = polynomial.moments(w[:, :d], -errors[:, :d, :d])
        powers, coefficients = polynomial.powers, polynomial.coefficients
        size = max(coefficients.shape)
        require_memory(2.0 * problem.n * size**2, "The corrected score")
        sums = [[moment(tuple(np.add(a, b).tolist())) for b in powers] for a in powers]
        of_curves = np.empty((*coefficients.shape[1:] * 2, problem.n))
        for rows in slices(problem.n, _NUMBERS_AT_ONCE // size**2 + 1):
            pairs = np.array([[each[rows] for each in own] for own in sums])
            products = coefficients.T @ pairs
            of_curves[..., rows] = np.tensordot(coefficients, products, (0, 0))
        if not problem.measurement.of_outcome:
            return cls(problem.y, of_curves)
        with_outcome = errors[:, d, :d] / polynomial.half
        shared = [_slope_along(moment, a, with_outcome) for a in powers]
        return cls(problem.y, of_curves, coefficients.T @ shared, errors[:, d, d])

    @classmethod
    def of_kernel(
        cls, problem: Problem, theta: Array, kernel: Kernel, curves: Curves
    ) -> "Products":
        """Estimate the products of any curves by a kernel."""
        size = curves(kernel.x[:1]).shape[1]
        require_memory(2.0 * problem.n * size**2, "The corrected score")

        def products(x: Array) -> Array:
            values = curves(x)
            return np.reshape(values[:, :, None] * values[:, None], (len(x), -1))

        flat = kernel.unbiased(problem, theta, products).T.copy()
        noise = problem.measurement.outcome_noise(problem.layout, theta)
        return cls(problem.y, flat.reshape(size, size, -1), noise=noise)


def _slope_along(moment: NormalMoments, powers: tuple[int, ...], along: Array) -> Array:
    """Return a monomial's derivative in a direction, estimated without bias."""
    out = np.zeros(moment((0,) * len(powers)).shape)
    for j in np.flatnonzero(powers):
        lower = np.subtract(powers, np.arange(len(powers)) == j)
        out += powers[j] * along[:, j] * moment(tuple(lower.tolist()))
    return out


@dataclass(frozen=True)
class AtPoints(Correction):
    """A weighted sum of the ordinary score at some values of X for each row."""

    problem: Problem
    y: Array
    curves: Array  # (J, T) if the rows share their points, and else (n, J, T)
    weights: Array  # (n, J)
    noise: Array | float = 0.0

    def products(self) -> Products:
        own = "nj,njs,njt->stn" if self.curves.ndim == 3 else "nj,js,jt->stn"
        of_curves = np.einsum(own, self.weights, self.curves, self.curves)
        return Products(self.y, of_curves.real, noise=self.noise)

    def of_rows(self, rows: slice) -> "AtPoints":
        """Select rows, for `predictors` and `along_curves`."""
        curves = self.curves[rows] if self.curves.ndim == 3 else self.curves
        return replace(self, curves=curves, weights=self.weights[rows])

    def predictors(self, loadings: Array) -> Array:
        """Return the linear predictor at each row's points, (n, J)."""
        if self.curves.ndim == 3:
            return np.asarray(np.einsum("rjt,rt->rj", self.curves, loadings))
        return np.asarray(loadings @ self.curves.T)

    def along_curves(self, values: Array) -> Array:
        """Estimate a function with these values at the points, times each curve."""
        if self.curves.ndim == 3:
            total = np.einsum("rj,rjt->rt", values * self.weights, self.curves)
            return np.asarray(total.real)
        return np.asarray((values * self.weights) @ self.curves)

    def _runs(self, loadings: Array) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Yield runs of rows with their curves, linear predictors and means."""
        outcome, count = self.problem.outcome, loadings.shape[1]
        size = max(1, _NUMBERS_AT_ONCE // self.weights.shape[1])
        for rows in slices(len(loadings), size):
            curves = self.curves[rows] if self.curves.ndim == 3 else self.curves
            if curves.ndim == 3:
                eta = np.einsum("rjt,rt->rj", curves[:, :, :count], loadings[rows])
            else:
                eta = loadings[rows] @ curves[:, :count].T
            # A complex mean has no bounds to be kept within.
            mean = np.exp(eta) if np.iscomplexobj(eta) else outcome.response(eta)
            yield rows, curves, eta, mean

    def scores(self, loadings: Array, family: Family) -> Array:
        problem = self.problem
        out = np.empty((len(loadings), self.curves.shape[-1]))
        for rows, curves, eta, mean in self._runs(loadings):
            terms = (self.y[rows, None] - mean) * self.weights[rows]
            terms *= problem.link.slope(eta, mean)
            if has_variance(problem):
                terms /= family.variance(mean, 1.0)
            if curves.ndim == 3:
                out[rows] = np.einsum("rj,rjt->rt", terms, curves).real
            else:
                out[rows] = terms @ curves
        return out

    def squares(self, loadings: Array, family: Family) -> Array:
        return self.average(loadings, lambda y, mean: (y - mean) ** 2) - self.noise

    def average(self, loadings: Array, function: OfOutcome) -> Array:
        out = np.empty(len(loadings))
        for rows, _, _, mean in self._runs(loadings):
            values = function(self.y[rows, None], mean)
            out[rows] = np.sum(values * self.weights[rows], axis=1).real
        return out

    @classmethod
    def complex(
        cls, problem: Problem, theta: Array, polynomial: Polynomial
    ) -> "AtPoints":
        """Add imaginary noise, which cancels the real error in an entire function.

        See Novick and Stefanski, *Corrected score estimation via complex variable
        simulation extrapolation*.
        """
        w, errors = problem.measure(theta)
        points, shares = standard_points(w.shape[1], _COMPLEX_NODES, halved=True)
        size = polynomial.coefficients.shape[1]
        require_memory(4.0 * problem.n * len(points) * size, "The corrected score")
        noise = np.swapaxes(root_rows(errors) @ points.T, 1, 2)
        curves = polynomial.curves(w[:, None] + 1j * noise)
        weights = np.broadcast_to(shares, curves.shape[:2])
        of_outcome = problem.measurement.outcome_noise(problem.layout, theta)
        return cls(problem, problem.y, curves, weights, of_outcome)

    @classmethod
    def of_kernel(
        cls, problem: Problem, theta: Array, kernel: Kernel, curves: Curves
    ) -> "AtPoints":
        """Take a kernel's weights, on a few nodes if the curves are smooth."""
        w, sd = problem.locate(theta)
        noise = problem.measurement.outcome_noise(problem.layout, theta)
        if not sd.any():
            certain = np.ones((problem.n, 1))
            return cls(problem, problem.y, curves(w)[:, None], certain, noise)
        nodes = problem.splines.subdivide(3)
        through = CubicSpline(nodes, np.eye(len(nodes)))
        values = curves(kernel.x)
        misses = np.abs(through(kernel.x) @ curves(nodes) - values)
        rough = kernel.density @ misses > _SMOOTH * (np.ptp(values, axis=0) + 1e-9)
        if rough.any() and isinstance(problem.mean, FactoredMean):
            nodes = kernel.x
            through = CubicSpline(nodes, np.eye(len(nodes)))
        require_memory(1.5 * problem.n * len(nodes), "The corrected score")
        weights = kernel.unbiased(problem, theta, through)
        return cls(problem, problem.y, curves(nodes), weights, noise)

    @classmethod
    def of_levels(
        cls, problem: Problem, theta: Array, kernel: Kernel | None
    ) -> "AtPoints":
        """Cross each category's levels, and any kernel's nodes, with their weights."""
        layout, axes, weights = problem.layout, [], np.ones((problem.n, 1))
        for variable in problem.measurement.latents:
            if variable.levels:
                axes.append(np.arange(variable.levels * 1.0))
                own = variable.unbiased_weights(layout, theta)
            else:
                assert kernel is not None
                axes.append(kernel.splines.subdivide(3))
                through = CubicSpline(axes[-1], np.eye(len(axes[-1])))
                own = kernel.unbiased(problem, theta, through)
            require_memory(2.0 * own.size * weights.shape[1], "The corrected score")
            weights = (weights[:, :, None] * own[:, None]).reshape(problem.n, -1)
        x = np.reshape(list(itertools.product(*axes)), (weights.shape[1], len(axes)))
        y = problem.measurement.unbiased_outcome(problem.y, layout, theta)
        curves = problem.curve_mean.curves(problem.argument(x, theta))
        noise = problem.measurement.outcome_noise(layout, theta)
        return cls(problem, y, curves, weights, noise)


def has_variance(problem: Problem) -> bool:
    """Whether the link keeps the mean where the family's variance is positive.

    If not, the ordinary score has poles, and least squares takes its place.
    """
    name, upper = problem.link.name, problem.family.support[1]
    return name in _BOUNDED_LINKS or (name == "log" and upper == np.inf)


def is_least_squares(problem: Problem) -> bool:
    """Whether the equations are linear in the coefficients."""
    return isinstance(problem.mean, FactoredMean) and problem.link is IDENTITY


def exact_polynomial(problem: Problem) -> Polynomial | None:
    """Return the mean's curves, if the score is an entire function of them."""
    family = problem.family
    entire = family.location or family.name in ("poisson", "gamma")
    exact = problem.link is IDENTITY or (problem.link.name == "log" and entire)
    if not exact or unmet(problem, [Offer.NOISE]):
        return None
    return Polynomial.of(problem)
