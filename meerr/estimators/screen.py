"""A first look at the outcome's model, in the corrected fit's own residuals.

With imaginary noise added to the readings, the mean of a polynomial in X and the
residual is estimated without bias. So the residuals at the true values can be tested
for an uneven variance, a skew, heavy tails and a bend, with no density of X. These
tests are weaker than the efficient score's, and they cost a twentieth as much.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, average, by_row
from meerr._subsample import subsample
from meerr.core.influence import Influence
from meerr.core.parameters import STEP
from meerr.core.problem import Problem
from meerr.core.whitening import whitened
from meerr.estimators.moments.fit import Moments
from meerr.inference.covariance import covariance, smallest_pvalue
from meerr.quadrature.points import standard_points

_FIRST_ROWS, _ROWS = 2500, 20_000  # most gross departures show in the first
_TOO_FEW_ROWS = 500  # for the tests' power to pay, or their skewed terms to settle
_MOST_DEGREE = 3
_MOST_COVARIATES = 8
_GROSS = 1e-3  # a p-value, a tenth of that at which the efficient score is left
_FORM, _SHAPE, _VARIANCE = "mean form", "outcome shape", "outcome variance"


@dataclass(frozen=True)
class _Points:
    """Some rows at complex values of X, (points, rows)."""

    part: Problem
    x: Array  # standardised
    curves: Array  # (curves, points, rows)
    eta: Array
    shares: Array
    noise: Array | float  # the variance of the outcome's own error
    degree: int

    @classmethod
    def of(cls, fit: Moments, part: Problem, theta: Array, like: Array) -> "_Points":
        """Lay out the rows, with X in the standard units of some readings."""
        polynomial = fit.score.polynomial
        assert polynomial is not None
        degree, (w, sd) = max(map(sum, polynomial.powers)), part.locate(theta)
        nodes = 2 * degree + 2 if part.family.location else 12
        points, shares = standard_points(1, nodes, halved=True)
        x = w + 1j * points * sd
        curves = polynomial.curves(x[..., None]).transpose(2, 0, 1)
        loadings = part.curve_mean.loadings(fit.root.beta).T
        eta = sum(curve * loading for curve, loading in zip(curves, loadings))
        noise = part.measurement.outcome_noise(part.layout, theta)
        x = (x - like.mean()) * (1 / like.std())
        return cls(part, x, curves, np.asarray(eta), shares, noise, degree)

    def residuals(self, rise: float = 0.0) -> Array:
        """Return them, with the linear predictor raised."""
        eta = self.eta + rise
        return np.asarray(
            self.part.y - (eta if self.part.family.location else np.exp(eta))
        )

    def tests(self, scatter: float, rise: float = 0.0) -> Iterator[tuple[str, Array]]:
        """Yield functions whose mean is 0. The first gives any scatter."""
        e, x = self.residuals(rise), self.x
        square = e * e
        if not self.part.family.location:  # Dean's test of overdispersion
            yield _VARIANCE, square - self.part.y
            return
        variance = scatter + self.noise
        excess = square - variance
        yield from ((_VARIANCE, each) for each in (excess, excess * x, excess * x * x))
        yield _SHAPE, square * e
        yield _SHAPE, square * square - 3 * variance**2
        for _ in range(self.degree + 1):
            e = e * x
        yield from ((_FORM, each) for each in (e, e * x))

    def averaged(self, values: Array) -> Array:
        """Return each row's unbiased estimate of a function."""
        return np.asarray(self.shares @ values.real)

    def along_design(self, values: Array, beta: Array) -> Array:
        """Return the same for a function times each column of the design."""
        by_curve = np.array([self.averaged(values * curve) for curve in self.curves])
        return self.part.curve_mean.pull_back(beta, by_curve.T)


def _terms(fit: Moments, part: Problem, theta: Array) -> tuple[list[str], Array]:
    """Return the tests' names and their rows' terms, less what the estimates absorb."""
    like = part.locate(fit.theta)[0]
    own, beta = _Points.of(fit, part, theta, like), fit.root.beta
    weights, residuals = fit.score.weights_of(part), own.residuals()
    scatter = float(average(own.averaged(residuals**2) - own.noise, weights))
    names, values = zip(*own.tests(scatter))
    terms = np.array([own.averaged(each) for each in values]).T

    few, base = own, values
    if part.n > _FIRST_ROWS:
        few = _Points.of(fit, part.take(subsample(part.n, _FIRST_ROWS)), theta, like)
        base = tuple(each for _, each in few.tests(scatter))
    of_few = fit.score.weights_of(few.part)
    step = STEP * (float(np.std(residuals.real)) if part.family.location else 1.0)
    rises = (moved - each for (_, moved), each in zip(few.tests(scatter, step), base))
    rates = [average(few.along_design(rise / step, beta), of_few) for rise in rises]
    terms += own.along_design(residuals, beta) @ (
        fit.root.inverse @ np.transpose(rates)
    )
    if not part.family.location:
        return list(names), by_row(weights, terms)

    step = step**2 / STEP
    rises = (moved - each for (_, moved), each in zip(few.tests(scatter + step), base))
    of_scatter = [average(few.averaged(rise / step), of_few) for rise in rises]
    excess, terms = terms[:, 0], (terms + np.outer(terms[:, 0], of_scatter))[:, 1:]
    covariates = np.tanh(
        whitened(part.observations.features)[:, -_MOST_COVARIATES:] / 2
    )
    by_covariate = by_row(excess, covariates - average(covariates, weights))
    named = [*names[1:], *[_VARIANCE] * covariates.shape[1]]
    return named, by_row(weights, np.hstack([terms, by_covariate]))


@dataclass(frozen=True)
class Screen:
    """What the corrected residuals say of the outcome's model."""

    pvalues: dict[str, float]  # by check
    pvalue: float  # of the strongest test
    is_gross: bool

    @staticmethod
    def serves(problem: Problem) -> bool:
        """Whether the model is a normal or a Poisson one, in one noisy variable."""
        kind = problem.family.name, problem.link.name
        measurement = problem.measurement
        plain = len(measurement.latents) == 1 and not measurement.pairs
        usual = kind in (("gaussian", "identity"), ("poisson", "log"))
        plain &= not measurement.variables[-1].is_composite
        return plain and usual and problem.n > _TOO_FEW_ROWS

    @classmethod
    def of(cls, fit: Moments) -> "Screen | None":
        """Test a corrected fit, if it is exact."""
        problem, polynomial = fit.problem, fit.score.polynomial
        if polynomial is None or fit.score.share < 1:
            return None
        if max(map(sum, polynomial.powers)) > _MOST_DEGREE:
            return None
        found = cls._on(fit, _FIRST_ROWS)
        return (
            found if found.is_gross or problem.n <= _FIRST_ROWS else cls._on(fit, _ROWS)
        )

    @classmethod
    def _on(cls, fit: Moments, rows: int) -> "Screen":
        problem = fit.problem
        index = subsample(problem.n, rows)
        part = problem.take(index) if len(index) < problem.n else problem
        names, terms = _terms(fit, part, fit.theta)
        means = terms.mean(axis=0)
        influence = Influence.of_rows(terms - np.outer(part.weights, means))
        found = cls._tested(names, means, covariance(influence, part.sampling), part)
        if not found.is_gross or fit.first.is_empty:
            return found
        slopes = fit.first.slopes(
            lambda t: _terms(fit, part, t)[1].mean(axis=0), fit.theta
        )
        influence = fit.first.carried(influence.among(index, problem.n), slopes)
        return cls._tested(names, means, covariance(influence, problem.sampling), part)

    @classmethod
    def _tested(
        cls, names: list[str], means: Array, spread: Array, part: Problem
    ) -> "Screen":
        sampling, sds = part.sampling, np.sqrt(np.diag(spread)) + 1e-300
        each = means / sds
        pvalues = {
            name: smallest_pvalue(each[np.array(names) == name], sampling)
            for name in dict.fromkeys(names)
        }
        # The terms are too skewed for a joint test, which would reject true models.
        pvalue = float(smallest_pvalue(each, sampling))
        return cls(pvalues, pvalue, pvalue < _GROSS)

    @property
    def cause(self) -> str:
        """Why the default leaves the efficient score."""
        worst = min(self.pvalues, key=self.pvalues.__getitem__)
        return f"the check of the {worst} fails (p = {self.pvalue:.1g})"
