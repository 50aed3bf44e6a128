"""A first look at the outcome's model, in the corrected fit's own residuals.

With imaginary noise added to the readings, the mean of a polynomial in X and the
residual is estimated without bias. So the residuals at the true values can be tested
for an uneven variance, a skew and a bend, with no density of X. A normal curve in X
damps each term, or the few most remote rows would drown the rest. The test is that of
Hansen, *Large sample properties of generalized method of moments estimators*.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from meerr._arrays import Array, average
from meerr._subsample import subsample
from meerr.core.influence import Influence
from meerr.core.observations import Sampling
from meerr.core.parameters import STEP
from meerr.core.problem import Problem
from meerr.core.whitening import whitened
from meerr.estimators.moments.fit import Moments
from meerr.inference.covariance import covariance, degrees_of_freedom
from meerr.quadrature.points import standard_points

_FIRST_ROWS, _ROWS = 2500, 20_000  # most gross departures show in the first
_TOO_FEW_ROWS = 500  # for the tests' power to pay, or their skewed terms to settle
_FEWEST_UNITS = 50  # of sampling, for the terms' covariance
_FEWEST_PAIRS = 50  # of events in one row, by which a count's variance shows
_MOST_DEGREE = 3
_MOST_COVARIATES = 8
_DAMPING = 1.3  # the sd of that curve, in the readings' sds
# An error sd from few rows moves the terms along a curve, which may leave its tangent
# by this share of the move.
_BEND = 0.5
_GROSS = 1e-3  # a p-value, a tenth of that at which the efficient score is left
_FORM, _SHAPE, _VARIANCE = "mean form", "outcome shape", "outcome variance"


class _Terms:
    """Functions of some rows whose mean is 0 under the model.

    The first ones have no name, and could estimate the coefficients and the scatter.
    """

    def __init__(self, fit: Moments, part: Problem, theta: Array, like: Array) -> None:
        """Lay out complex values of X, in the standard units of some readings."""
        polynomial = fit.score.polynomial
        assert polynomial is not None
        self._part, self._beta = part, fit.root.beta
        self._degree = max(map(sum, polynomial.powers))
        nodes = 2 * self._degree + 2 if part.family.location else 12
        points, self._shares = standard_points(1, nodes, halved=True)
        w, sd = part.locate(theta)
        middle, spread = np.median(like), like.std()
        # The damping moves and widens the imaginary noise, which stays normal.
        stretch = 1 + (sd / (_DAMPING * spread)) ** 2
        x = (w - middle) * stretch + 1j * points * sd * np.sqrt(stretch)
        damping = np.exp(-(((w - middle) / (_DAMPING * spread)) ** 2) / 2)
        # A wide error's terms are vast, and a few such rows would decide.
        damping /= stretch ** (2 * self._degree + 2)
        self._weights = fit.score.weights_of(part) * damping
        self._x = x * (1 / spread)
        self._curves = polynomial.curves((middle + x)[..., None]).transpose(2, 0, 1)
        self._noise = part.measurement.outcome_noise(part.layout, theta)
        self._eta = self._predictor(self._beta)
        if part.family.location:
            self._eta = self._predictor(self._beta + self._to_own_root())

    def _predictor(self, beta: Array) -> Array:
        loadings = self._part.curve_mean.loadings(beta).T
        return np.asarray(sum(curve * by for curve, by in zip(self._curves, loadings)))

    @cached_property
    def _designs(self) -> list[Array]:
        """Each curve's multipliers in the design."""
        units, ones = np.eye(len(self._curves)), np.ones(self._part.n)
        return [self._along_design(np.outer(unit, ones)) for unit in units]

    def _to_own_root(self) -> Array:
        """Return the step to the root of damped least squares.

        The corrected fit can be too imprecise for the terms to be straight about it.
        """

        def products(values: Array) -> Array:
            return self._along_design(self._averaged(values * self._curves)).T

        pairs = zip(self._curves, self._designs)
        information = sum(products(c) * self._weights @ design for c, design in pairs)
        score = products(self._part.y - self._eta) @ self._weights
        return np.asarray(np.linalg.pinv(information) @ score)

    def _averaged(self, values: Array) -> Array:
        return np.asarray(self._shares @ values.real)

    def _weighted(self, *terms: Array) -> Array:
        return np.asarray(np.vstack(terms) * self._weights)

    def _along_design(self, by_curve: Array) -> Array:
        return self._part.curve_mean.pull_back(self._beta, by_curve.T)

    @cached_property
    def scatter(self) -> float:
        """The residuals' variance at the true values."""
        squares = self._averaged((self._part.y - self._eta) ** 2)
        return float(average(squares - self._noise, self._weights))

    def at(self, covariates: Array, scatter: float, rise: Array | float = 0) -> Array:
        """Return the terms (m, rows), with the linear predictor raised."""
        y, x, location = self._part.y, self._x, self._part.family.location
        e = y - (self._eta + rise if location else np.exp(self._eta + rise))
        own = self._along_design(self._averaged(e * self._curves)).T
        square = e * e
        if not location:  # Dean's test of overdispersion
            return self._weighted(own, self._averaged(square) - y)
        variance = scatter + self._noise
        excess, bend = square - variance, e * x
        for _ in range(self._degree):
            bend *= x
        tests = excess, bend, bend * x, e * (square - 3 * variance)
        rest = [self._averaged(each) for each in (*tests, excess * x, excess * x * x)]
        return self._weighted(own, *rest, rest[0] * covariates.T)

    def slopes(self, covariates: Array, scatter: float) -> Array:
        """Return their sums' derivatives in the coefficients, and in any scatter."""
        part, base = self._part, self.at(covariates, scatter)
        step = STEP * (part.y.std() if part.family.location else 1.0)
        slopes = np.zeros((len(base), part.p))
        for curve, design in zip(self._curves, self._designs):
            rates = (self.at(covariates, scatter, step * curve) - base) / step
            slopes += rates @ design
        if not part.family.location:
            return slopes
        step = step**2 / STEP
        rates = (self.at(covariates, scatter + step) - base) / step
        return np.column_stack([slopes, rates.sum(axis=1)])


def _tests(fit: Moments, part: Problem, theta: Array) -> tuple[Array, Array]:
    """Return the tests' names and their rows' terms, less what the estimates absorb."""
    like, location = part.locate(fit.theta)[0], part.family.location
    own = _Terms(fit, part, theta, like)
    scatter = own.scatter if location else 0.0
    white = whitened(part.observations.features)[:, -_MOST_COVARIATES:]
    covariates = np.tanh(white / 2)
    index = subsample(part.n, _FIRST_ROWS)
    few = own if len(index) == part.n else _Terms(fit, part.take(index), theta, like)
    slopes = few.slopes(covariates[index], scatter)
    estimating, tests = np.split(own.at(covariates, scatter), [slopes.shape[1]])
    square, further = np.split(slopes, [slopes.shape[1]])
    # The sizes differ by the outcome's units, and the few rows may lack a level.
    size = np.where(np.arange(len(square)) < part.p, 1, part.y.std())
    absorbed = further * size @ np.linalg.pinv(square * size / size[:, None]) / size
    names = [_FORM, _FORM, _SHAPE] * location
    names += [_VARIANCE] * (len(tests) - len(names))
    return np.array(names), (tests - absorbed @ estimating).T


def _joint_pvalue(means: Array, spread: Array, sampling: Sampling) -> float:
    """Return Hotelling's test that some means are 0, given their covariance."""
    count, df = len(means), degrees_of_freedom(sampling, 1)
    statistic = means @ np.linalg.solve(spread, means) * (df - count + 1) / df
    return float(special.fdtrc(count, df - count + 1, statistic / count))


@dataclass(frozen=True)
class Screen:
    """What the corrected residuals say of the outcome's model."""

    pvalues: dict[str, float]  # by check, each allowing for the other departures
    pvalue: float  # of all at once

    @property
    def is_gross(self) -> bool:
        """Whether the efficient score would surely be left."""
        return self.pvalue < _GROSS

    @staticmethod
    def serves(problem: Problem) -> bool:
        """Whether the model is a normal or a Poisson one, in one noisy variable."""
        kind = problem.family.name, problem.link.name
        measurement = problem.measurement
        plain = len(measurement.latents) == 1 and not measurement.pairs
        usual = kind in (("gaussian", "identity"), ("poisson", "log"))
        plain &= not measurement.variables[-1].is_composite
        enough = degrees_of_freedom(problem.sampling, 0) >= _FEWEST_UNITS
        if usual and problem.family.discrete:
            pairs = min(problem.n, _FIRST_ROWS) * problem.y.mean() ** 2
            enough &= bool(pairs >= _FEWEST_PAIRS)
        return plain and usual and enough and problem.n > _TOO_FEW_ROWS

    @classmethod
    def of(cls, fit: Moments) -> "Screen | None":
        """Test a corrected fit, if it is exact."""
        problem, polynomial = fit.problem, fit.score.polynomial
        if polynomial is None or fit.score.share < 1:
            return None
        if max(map(sum, polynomial.powers)) > _MOST_DEGREE:
            return None
        try:
            found = cls._on(fit, _FIRST_ROWS)
            settled = found.is_gross or problem.n <= _FIRST_ROWS
            return found if settled else cls._on(fit, _ROWS)
        except np.linalg.LinAlgError:  # as when X takes three values, with no error
            return None

    @classmethod
    def _on(cls, fit: Moments, rows: int) -> "Screen":
        problem = fit.problem
        index = subsample(problem.n, rows)
        part = problem.take(index) if len(index) < problem.n else problem
        names, terms = _tests(fit, part, fit.theta)
        means = terms.mean(axis=0)
        influence = Influence.of_rows(terms - np.outer(part.weights, means))
        spread = covariance(influence, part.sampling)
        found = cls._tested(names, means, spread, part)
        if not found.is_gross or fit.first.is_empty:
            return found
        slopes = fit.first.slopes(
            lambda t: _tests(fit, part, t)[1].mean(axis=0), fit.theta
        )
        influence = fit.first.carried(influence.among(index, problem.n), slopes)
        whole = covariance(influence, problem.sampling)
        bent = _BEND**2 * np.maximum(np.diag(whole - spread), 0)
        return cls._tested(names, means, whole + np.diag(bent), part)

    @classmethod
    def _tested(
        cls, names: Array, means: Array, spread: Array, part: Problem
    ) -> "Screen":
        sds = np.sqrt(np.diag(spread))
        means, spread = means / sds, spread / np.outer(sds, sds)
        precision = np.linalg.inv(spread)
        pulls = precision @ means
        own = {str(name): names == name for name in names}
        pvalues = {
            name: _joint_pvalue(pulls[k], precision[np.ix_(k, k)], part.sampling)
            for name, k in own.items()
        }
        return cls(pvalues, _joint_pvalue(means, spread, part.sampling))

    @property
    def cause(self) -> str:
        """Why the default leaves the efficient score."""
        worst = min(self.pvalues, key=self.pvalues.__getitem__)
        return (
            f"the check of the outcome's whole model fails (p = {self.pvalue:.1g}), "
            f"above all in the {worst}"
        )
