"""Corrected scores for outcomes that are censored, in value or in time."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from meerr._arrays import Array, row_dot, slices
from meerr.core.calibration import NormalCalibration
from meerr.core.means import FactoredMean
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.structure import Polynomial
from meerr.core.support import unmet
from meerr.corrected.corrections import AtPoints
from meerr.corrected.kernel import Kernel
from meerr.encoding.design import Design
from meerr.errors import FitError
from meerr.estimators.base import Saved, Trust, needs_error_size
from meerr.estimators.function import EstimatingFunction
from meerr.estimators.moments import doubts
from meerr.estimators.regression_calibration import RegressionCalibration
from meerr.numerics.equations import Differenced
from meerr.numerics.newton import newton
from meerr.outcomes.likelihood import LikelihoodFit, Parametric

_ITERATIONS = 30
_CLOSE = 1e-10
ROWS_AT_ONCE = 2000  # whose tables fit in the cache


class Stacked(EstimatingFunction):
    """The root of some equations that is nearest to regression calibration's."""

    name = "moments"
    trusts = Trust.ERROR | Trust.SMOOTHNESS

    def function(self, theta: Array) -> Callable[[Array], Array]:
        return partial(self.terms, theta=theta, points=self.points(theta))

    def find_root(self, saved: Saved | None) -> Differenced:
        problem, theta = self.problem, self.first.theta
        if saved is not None:
            self.share = float(saved.get("share", 1))
            self.root = self.converted(saved["root"], 1)
            self.converged = bool(saved["converged"])
            return Differenced(self.function(theta), self.root)
        start, steps = self.start(), problem.iterations or _ITERATIONS
        for self.share in doubts.shares_to_try(problem):
            point = partial(Differenced, self.function(theta))
            found = newton(point, start, steps, close=_CLOSE, whitened=False)
            self.root = found.x
            self.converged = found.converged and self.is_sound(found.x)
            if self.converged or problem.iterations is not None:
                return found.point
        raise FitError(
            "The corrected score has no sound root in these rows. Check the error's "
            'size, use fewer terms, or method="regression_calibration".'
        )

    def is_sound(self, x: Array) -> bool:
        """Whether a root estimates the truth, and is no accident of the equations."""
        return True

    def warnings(self, design: Design) -> Iterator[str]:
        return doubts.partly_corrected(self.share)

    @classmethod
    @abstractmethod
    def polynomial(cls, problem: Problem) -> Polynomial | None:
        """Return the mean's curves, if they allow an exact correction."""

    @abstractmethod
    def terms(self, x: Array, theta: Array, points: AtPoints | None) -> Array:
        """Return the rows' weighted terms."""

    def converted(self, x: Array, sign: int) -> Array:
        """Turn a file's vector into the solver's, or with a sign of -1 the reverse."""
        return x

    @cached_property
    def _polynomial(self) -> Polynomial | None:
        return self.polynomial(self.problem)

    @cached_property
    def _kernel(self) -> Kernel:
        problem, theta = self.problem, self.first.theta
        return Kernel.lay_out(problem, theta, NormalCalibration.fit(problem, theta))

    def points(self, theta: Array) -> AtPoints | None:
        """Return the values of X at which the ordinary score is weighed."""
        problem = self.problem.with_error_share(self.share)
        if self._polynomial:
            return AtPoints.complex(problem, theta, self._polynomial)
        curves = problem.curves_at(theta)
        return AtPoints.of_kernel(problem, theta, self._kernel, curves)

    @classmethod
    def limit(cls, design: Design) -> str | None:
        problem = design.problem
        if not problem.measurement.is_calibrated:
            return f"takes no misclassified reading in {problem.outcome.description}"
        if not isinstance(problem.mean, FactoredMean):
            return "needs latent variables that meet columns only through : or *"
        if problem.measurement.outcome_error_correlates:
            return "cannot allow for an error that correlates with a censored outcome's"
        if problem.several and not cls.polynomial(problem):
            return "takes only one latent variable in this model"
        return needs_error_size(design)

    def arrays(self) -> dict[str, Array]:
        root = self.converted(self.root, -1)
        arrays = {"root": root, "converged": self.converged, "share": self.share}
        return {name: np.asarray(value) for name, value in arrays.items()}


class CorrectedLikelihood(Stacked):
    """The likelihood's scores, corrected, for Weibull's model or a censored outcome."""

    saved_as = "corrected likelihood"
    needs = Offer.LIKELIHOOD, Offer.UNBIASED

    @property
    def _outcome(self) -> Parametric:
        assert isinstance(self.problem.outcome, Parametric)
        return self.problem.outcome

    @cached_property
    def _regressor(self) -> LikelihoodFit:
        return self._outcome.regressor(self.problem)

    def converted(self, x: Array, sign: int) -> Array:
        return self._regressor.tilted(x, sign)

    @classmethod
    def polynomial(cls, problem: Problem) -> Polynomial | None:
        entire = isinstance(problem.outcome, Parametric) and problem.outcome.entire
        exact = entire and not unmet(problem, [Offer.NOISE])
        return Polynomial.of(problem) if exact else None

    def start(self) -> Array:
        problem = self.problem
        if unmet(problem, RegressionCalibration.needs):
            rough = problem.regress(problem.at_face_value())
        else:
            rough = RegressionCalibration(problem).regression
        value = rough.nuisance.get(self._outcome.block, (1.0,))[0]
        return self._regressor.vector(rough.beta, value)

    def terms(self, x: Array, theta: Array, points: AtPoints | None) -> Array:
        assert points is not None
        problem, mean = self.problem, self.problem.curve_mean
        regressor = self._regressor
        beta, value = regressor.parts(x)
        loadings, by_value = mean.loadings(beta), np.empty(problem.n)
        by_curve = np.empty(loadings.shape)
        for rows, part in self._parts:
            assert isinstance(part.outcome, Parametric)
            own = points.of_rows(rows)
            eta = own.predictors(loadings[rows])
            _, by_eta, by_log = part.outcome.likelihood(part, eta, value)
            by_curve[rows] = own.along_curves(by_eta)
            by_value[rows] = row_dot(by_log, own.weights).real
        return regressor.terms(mean.pull_back(beta, by_curve), by_value, value)

    @cached_property
    def _parts(self) -> list[tuple[slice, Problem]]:
        """The rows, in runs whose tables fit in the cache."""
        problem, index = self.problem, np.arange(self.problem.n)
        runs = slices(problem.n, ROWS_AT_ONCE)
        return [(rows, problem.take(index[rows])) for rows in runs]

    def placed(self, unknowns: Array) -> tuple[Array, Array]:
        layout, block = self.problem.layout, self._outcome.block
        beta, value = self._regressor.parts(unknowns)
        theta = layout.put(layout.put(self.first.theta, "mean", beta), block, value)
        return theta, layout.marks("mean", block) & layout.in_score

    def notes(self, design: Design) -> Iterator[str]:
        yield (
            "The corrected score estimates what maximum likelihood on the true values "
            "would. It assumes nothing of their distribution, or of the limits'."
        )
