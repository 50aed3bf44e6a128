"""The working likelihood's own maximum, for models whose projection would take minutes.

With a spline for the log density of X, this is a sieve likelihood (Schafer,
*Semiparametric maximum likelihood for measurement error model regression*). It is as
precise as the efficient score. Unlike that, it trusts the covariates only to tilt the
density.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg

from meerr._arrays import Array, average, by_row
from meerr.core.equations import Equations
from meerr.core.influence import Influence
from meerr.core.integrable import Integrable, integrable
from meerr.core.joint import State
from meerr.core.problem import Problem
from meerr.corrected import score
from meerr.distributions.working import WorkingDensity
from meerr.encoding.design import Design
from meerr.estimators.base import Fit, Saved, Settings, Trust
from meerr.estimators.scatter import EstimatesScatter
from meerr.estimators.semiparametric.censored import lost_scatter
from meerr.estimators.semiparametric.estimate import Start, find_start
from meerr.estimators.semiparametric.fit import Semiparametric
from meerr.estimators.semiparametric.warnings import bound_warnings
from meerr.inference.covariance import covariance, smallest_pvalue
from meerr.intervals.predictor import Predictor
from meerr.measurement.limits import Limited
from meerr.numerics.jacobian import jacobian
from meerr.predictors.flexible import FlexiblePredictor
from meerr.working.density import FittedDensity
from meerr.working.likelihood import Objective, Point, maximize

_TOLERANCE = 1e-3  # in log likelihood
_UNTILTED = 0.05  # a cautious p-value
_ITERATIONS = 30
_CONVERGED = 0.25  # standard errors, that a further step would move a coefficient
_LEAST_CURVATURE = 0.1  # against that which the scores' spread implies
_STEP = 0.01  # of a finite difference, in standard errors with all else held


def _settings(problem: Problem) -> Array:
    """Return bounded columns in which rows differ, with their squares."""
    rows, readings = problem.observations, problem.measured.readings
    sd = readings.relative_sd / np.sqrt(readings.count)
    bars = np.log(np.maximum(sd, 1e-3 * sd.max() + 1e-300))
    columns = np.column_stack([rows.features, rows.covariates, bars])
    columns = columns[:, np.ptp(columns, axis=0) > 1e-9 * np.abs(columns).max(axis=0)]
    columns = np.tanh((columns - columns.mean(axis=0)) / columns.std(axis=0) / 2)
    both = np.hstack([columns, columns**2])
    return np.asarray(both - average(both, problem.weights))


def is_doubted(fit: Fit) -> bool:
    """Whether the covariates seem to change X's density in a way that a sieve lacks."""
    return isinstance(fit, SieveLikelihood) and fit.tilt_pvalue < _UNTILTED


class SieveLikelihood(EstimatesScatter):
    """Maximises the penalised likelihood in the model's parameters and X's density."""

    name = Semiparametric.name
    saved_as = "sieve likelihood"
    needs = Semiparametric.needs
    trusts = Trust.ERROR | Trust.OUTCOME
    uses = Semiparametric.uses[1:]

    def __init__(
        self,
        problem: Problem,
        settings: Settings = Settings(),  # noqa: B008
        saved: Saved | None = None,
        start: Start | None = None,
    ) -> None:
        self._start = start
        super().__init__(problem, settings, saved)

    @classmethod
    def limit(cls, design: Design) -> str | None:
        measurement = design.problem.measurement
        if design.problem.several or measurement.outcome_error_correlates:
            return "takes one noisy variable"
        return (
            None if design.options.working_model == ["auto"] else "fits its own density"
        )

    def solve(self, saved: Saved | None) -> None:
        problem = integrable(self.problem)
        if saved is None:
            saved = self._maximum(problem)
        self._saved = dict(saved)
        working = WorkingDensity(problem.splines, saved["spline"], saved["tilt"], True)
        self.state = State(saved["theta"], working)
        self.theta, self.reported = self.state.theta, problem.layout.estimated
        self.converged = self._distance() < _CONVERGED

    def _maximum(self, problem: Integrable) -> dict[str, Array]:
        start, layout = (
            self._start or find_start(problem, self.settings.start),
            problem.layout,
        )
        iterations = problem.iterations or _ITERATIONS
        found = maximize(
            problem,
            start.state,
            start.bounds,
            flexible=True,
            tolerance=_TOLERANCE,
            iterations=iterations,
        )
        theta = found.state.theta
        return {
            "theta": theta,
            "spline": found.state.working.coefficients,
            "tilt": found.state.working.slopes,
            "penalty": found.penalty,
            "theta_at_bound": start.bounds.touching(theta) & layout.in_score,
        }

    def arrays(self) -> dict[str, Array]:
        return self._saved

    @property
    def at_bound(self) -> Array:
        return self._saved["theta_at_bound"].astype(bool)

    @cached_property
    def _objective(self) -> Objective:
        return Objective(integrable(self.problem), self.state, flexible=True)

    @cached_property
    def _point(self) -> Point:
        """The likelihood and its scores, at the estimates."""
        return self._objective(self._objective.start)

    @cached_property
    def _linearized(self) -> tuple[Array, Array]:
        """The rows' penalised scores, and the matrix that turns them into influence."""
        objective, penalty = self._objective, self._saved["penalty"]
        x, held = objective.start, self.at_bound[self.problem.layout.in_score]
        free = ~np.append(held, np.zeros(len(x) - len(held), bool))
        point = self._point
        steps = (
            free * _STEP / np.sqrt(np.sum(point.scores**2, axis=0) + penalty + 1e-300)
        )
        slopes = jacobian(lambda moved: objective(moved).total, x, steps, point.total)
        observed = np.diag(penalty) - (slopes + slopes.T) / 2
        expected = point.scores.T @ by_row(1 / self.problem.weights, point.scores)
        expected += point.stiffness + np.diag(penalty + 1e-9 * np.diag(expected))
        inverse, both = np.zeros((len(x), len(x))), np.ix_(free, free)
        ratios, vectors = linalg.eigh(observed[both], expected[both])
        # Where the rows say next to nothing, as of a shape, it need not be a maximum.
        ratios = np.maximum(np.abs(ratios), _LEAST_CURVATURE)
        inverse[both] = self.problem.n * (vectors / ratios) @ vectors.T
        return point.scores - penalty * x / self.problem.n, inverse

    @cached_property
    def tilt_pvalue(self) -> float:
        """Test that the rows' covariates and error bars change X's density no further.

        Each column of `_settings` might move its mean, or its variance. The score
        tests take the estimates as known, which makes them cautious.
        """
        problem = self.problem
        of_density = self._point.scores[:, slice(*self._objective.cuts)]
        of_normal = by_row(1 / problem.weights, of_density[:, :2])
        products = of_normal[:, :, None] * _settings(problem)[:, None]
        terms = products.reshape(problem.n, -1)
        if not terms.size:
            return 1.0
        spread = covariance(Influence.of_mean(terms, problem.weights), problem.sampling)
        errors = np.sqrt(np.diag(spread)) + 1e-300
        return smallest_pvalue(
            average(terms, problem.weights) / errors, problem.sampling
        )

    def _distance(self) -> float:
        terms, inverse = self._linearized
        influence = (terms @ inverse)[:, : self.problem.p]
        spread = influence.std(axis=0) / np.sqrt(len(terms)) + 1e-300
        return float(np.max(np.abs(influence.mean(axis=0)) / spread))

    @cached_property
    def _slopes(self) -> Array:
        objective = self._objective
        return self.first.slopes(
            lambda theta: objective(objective.start, theta).total / self.problem.n,
            self.theta,
        )

    def equations(self) -> Equations:
        (terms, inverse), layout = self._linearized, self.problem.layout
        onto = np.eye(len(layout))[layout.in_score]
        return Equations(Influence(terms), inverse[:, : len(onto)] @ onto, self._slopes)

    def of_density(self) -> Influence:
        """Return the influence on the density's spline and tilt."""
        terms, inverse = self._linearized
        return self.first.carried(
            Influence(terms), self._slopes
        ) @ self._objective.of_density(inverse)

    def new_predictor(self) -> Predictor:
        return _OwnDensity(self)

    def facts(self, design: Design) -> list[tuple[str, str]]:
        return [("Equations", "sieve likelihood")]

    def warnings(self, design: Design) -> Iterator[str]:
        yield from bound_warnings(integrable(self.problem), self.state, self.at_bound)
        measured = self.problem.measured
        if is_doubted(self):
            yield (
                f"The covariates may change the distribution of {measured.name} in a "
                f"way that biases the sieve likelihood (p = {self.tilt_pvalue:.1g}). "
                "fit(method='semiparametric') is slower, but allows for that."
            )
        if isinstance(measured, Limited) and measured.hidden.any():
            yield (
                f"The sieve likelihood trusts {measured.name} to have no long tail "
                "beyond the limit, and is far off if it has one. "
                "fit(method='semiparametric') is slower, but looks for that tail."
            )
            yield from lost_scatter(self)

    def notes(self, design: Design) -> Iterator[str]:
        yield (
            "The sieve likelihood stands in for the efficient score. It assumes that "
            "the covariates move the level of X and not its spread, which was "
            "tested. If that is wrong, it is biased. It does not check the "
            "outcome's distribution. fit(method='semiparametric') is slower, but "
            "assumes less and checks more."
        )


class _OwnDensity(FlexiblePredictor):
    """Predicts from the density that was fitted together with the model."""

    fit: SieveLikelihood

    def __init__(self, fit: SieveLikelihood) -> None:
        super().__init__(fit)
        self.transfers = self.follows_device = not score.refusal(self.problem)

    @cached_property
    def _density(self) -> FittedDensity:
        return FittedDensity(self.fit.state.working, self.fit.of_density)

    @cached_property
    def _whole_theta(self) -> Array:
        return self.theta
