"""A first look at the outcome's model, in the corrected fit's own residuals.

With imaginary noise added to the readings, the mean of a polynomial in X and the
residual is estimated without bias. So the residuals at the true values can be tested
for an uneven variance, a skew, heavy tails and a bend, with no density of X. These
tests are weaker than the efficient score's, and they cost a twentieth as much.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from meerr._arrays import Array, average, by_row, solve_scaled
from meerr._subsample import subsample
from meerr.core.influence import Influence
from meerr.core.problem import Problem
from meerr.core.whitening import whitened
from meerr.estimators.moments.fit import Moments
from meerr.inference.covariance import covariance, degrees_of_freedom, smallest_pvalue
from meerr.quadrature.points import standard_points

_ROWS = 20_000
_MOST_DEGREE = 3
_MOST_COVARIATES = 8
_GROSS = 1e-3  # a p-value, a tenth of that at which the efficient score is left
# The terms are skewed, so in fewer rows than this the joint test needs a tenth of that.
_ENOUGH_ROWS = 2000
_RIDGE = 0.02  # keeps that test from leaning on tiny differences between like terms
_FORM, _SHAPE, _VARIANCE = "mean form", "outcome shape", "outcome variance"


@dataclass(frozen=True)
class _Test:
    """A function of the residual and of X, at each row's points, whose mean is 0."""

    name: str
    value: Array
    by_predictor: Array  # its derivative in the linear predictor
    by_scatter: Array | float = 0.0  # and in the outcome's variance


def _of_normal(e: Array, variance: Array, x: Array, degree: int) -> Iterator[_Test]:
    """Yield tests of residuals ``e``. The first is the equation of their variance."""
    square, bend = e * e, x ** (degree + 1)
    excess = square - variance
    yield _Test(_VARIANCE, excess, -2 * e, -1.0)
    for level in x, x * x:
        yield _Test(_VARIANCE, level * excess, -2 * level * e, -level)
    cube = square * e
    yield _Test(_SHAPE, cube, -3 * square)
    yield _Test(_SHAPE, square * square - 3 * variance**2, -4 * cube, -6 * variance)
    for curve in bend, bend * x:
        yield _Test(_FORM, curve * e, -curve)


def _of_counts(y: Array, mean: Array) -> Iterator[_Test]:
    """Yield Dean's test of overdispersion."""
    yield _Test(_VARIANCE, (y - mean) ** 2 - y, -2 * (y - mean) * mean)


def _terms(fit: Moments, part: Problem, theta: Array) -> tuple[list[str], Array]:
    """Return the tests' names and their rows' terms, less what the estimates absorb."""
    polynomial, beta, mean = fit.score.polynomial, fit.root.beta, part.curve_mean
    assert polynomial is not None
    degree, (w, sd) = max(map(sum, polynomial.powers)), part.locate(theta)
    normal = part.family.name == "gaussian"
    points, shares = standard_points(1, 2 * degree + 2 if normal else 12, halved=True)
    x = w + 1j * points * sd  # rows run along memory
    curves = polynomial.curves(x[..., None]).transpose(2, 0, 1)
    eta = np.sum(curves * mean.loadings(beta).T[:, None], axis=0)
    weights = fit.score.weights_of(part)

    def averaged(values: Array | float) -> Array:
        return np.asarray(shares @ np.broadcast_to(values, x.shape).real)

    if normal:
        e, noise = part.y - eta, part.measurement.outcome_noise(part.layout, theta)
        variance = average(averaged(e * e) - noise, weights) + np.asarray(noise)
        tests = list(_of_normal(e, variance, (x - w.mean()) / w.std(), degree))
    else:
        e = part.y - np.exp(eta)
        tests = list(_of_counts(part.y, np.exp(eta)))

    def along_design(values: Array) -> Array:
        return mean.pull_back(beta, np.array([averaged(values * c) for c in curves]).T)

    names = [test.name for test in tests]
    terms = np.array([averaged(test.value) for test in tests]).T
    rates = [average(along_design(test.by_predictor), weights) for test in tests]
    terms += along_design(e) @ (fit.root.inverse @ np.transpose(rates))
    if not normal:
        return names, by_row(weights, terms)
    of_scatter = [average(averaged(test.by_scatter), weights) for test in tests]
    excess, terms = terms[:, 0], (terms + np.outer(terms[:, 0], of_scatter))[:, 1:]
    covariates = np.tanh(
        whitened(part.observations.features)[:, -_MOST_COVARIATES:] / 2
    )
    by_covariate = by_row(excess, covariates - average(covariates, weights))
    names = [*names[1:], *[_VARIANCE] * covariates.shape[1]]
    return names, by_row(weights, np.hstack([terms, by_covariate]))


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
        return plain and usual and not measurement.variables[-1].is_composite

    @classmethod
    def of(cls, fit: Moments) -> "Screen | None":
        """Test a corrected fit, if it is exact."""
        problem, polynomial = fit.problem, fit.score.polynomial
        if polynomial is None or fit.score.share < 1:
            return None
        if max(map(sum, polynomial.powers)) > _MOST_DEGREE:
            return None
        index = subsample(problem.n, _ROWS)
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
        each, count = means / sds, len(names)
        pvalues = {
            name: smallest_pvalue(each[np.array(names) == name], sampling)
            for name in dict.fromkeys(names)
        }
        alone = smallest_pvalue(each, sampling)
        correlations = spread / np.outer(sds, sds) + _RIDGE * np.eye(count)
        statistic = each @ solve_scaled(correlations, each)
        # Hotelling's distribution, which allows for few clusters.
        df = degrees_of_freedom(sampling, 1)
        left = df - count + 1
        joint = (
            special.fdtrc(count, left, statistic * left / (count * df))
            if left > 0
            else 1.0
        )
        worth = min(df, part.n / np.mean(part.weights**2))
        gross = alone < _GROSS or joint < _GROSS / (1 if worth > _ENOUGH_ROWS else 10)
        return cls(pvalues, float(min(alone, joint)), bool(gross))

    @property
    def cause(self) -> str:
        """Why the default leaves the efficient score."""
        worst = min(self.pvalues, key=self.pvalues.__getitem__)
        return f"the check of the {worst} fails (p = {self.pvalue:.1g})"
