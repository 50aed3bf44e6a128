"""The semiparametric fit, stage by stage."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from meerr._arrays import Array
from meerr._subsample import subsample
from meerr.core.equations import Equations
from meerr.core.first_stage import FirstStage, first_stage
from meerr.core.influence import Influence
from meerr.core.integrable import Integrable
from meerr.core.joint import State
from meerr.core.observations import Sampling
from meerr.core.reduction import Reduced
from meerr.core.thinning import representative
from meerr.distributions.working import WorkingDensity
from meerr.estimators.semiparametric.jacobian import (
    Derivatives,
    differentiate,
    inverse_jacobian,
)
from meerr.estimators.semiparametric.solver import Root, find_root
from meerr.estimators.semiparametric.starts import first_fit
from meerr.inference.covariance import covariance, with_leverage
from meerr.quadrature.predictive import PredictiveDistribution
from meerr.working.bounds import Bounds
from meerr.working.likelihood import maximize
from meerr.working.perturbations import Perturbation, working_perturbations

# The working density needs no more rows than this to be good enough.
_WORKING_ROWS = 10_000
_WORKING_REFINE = 0.85  # nor so many nodes as the score
_WORKING_TOLERANCE = 0.03  # in log likelihood
_AVERAGED_ROWS = 300
_COVARIANCE_ROWS = 50_000  # that size a small-sample correction well enough

# "auto", "normal", "uniform", or a density.
WorkingModel = str | Callable[[Array], Array]


@dataclass(frozen=True)
class WorkingRows:
    """The rows that the working density was fitted to."""

    rows: Array
    influence: Array  # on the density; it has no columns if the density was fixed
    leverage: Array

    @classmethod
    def unused(cls) -> "WorkingRows":
        """Return no rows, as a density that the user fixed has."""
        return cls(np.empty(0, int), np.empty((0, 0)), np.empty(0))


class Estimate:
    """A root of the efficient score with its linearisation."""

    def __init__(self, root: Root, working: WorkingRows) -> None:
        self.root = root
        self.working = working
        self.discretization = root.discretization
        self.state = root.state
        self.problem = root.discretization.problem

    @cached_property
    def derivatives(self) -> Derivatives:
        """How the score and the coverage equation move with ``theta``."""
        return differentiate(self.discretization, self.state, self.root.evaluation)

    @cached_property
    def first(self) -> FirstStage:
        """The measurement's parameters."""
        return first_stage(self.problem)

    @cached_property
    def equations(self) -> Equations:
        """The efficient score at its root."""
        layout, scores = self.problem.layout, self.root.evaluation.scores
        jacobian = self.derivatives.jacobian
        inverse = inverse_jacobian(layout, scores, jacobian, self.root.at_bound)
        return Equations(Influence(scores), inverse, jacobian[:, layout.first_stage].T)

    @cached_property
    def influence(self) -> Influence:
        """The influence on ``theta``."""
        return self.first.stack(self.equations)

    @cached_property
    def adjoint(self) -> Array:
        """The weights (M, K) that turn shares into an estimated probability."""
        ones = np.ones((self.problem.n, 1))
        return np.asarray(self.discretization.adjoint(self.root.evaluation, ones)[0])

    def predictive(self, problem: Integrable) -> PredictiveDistribution:
        """Return the predictions for any rows."""
        joint, rows = problem.joint(self.state), problem.rows(self.state)
        return PredictiveDistribution(joint, rows, self.discretization.steepness)

    @cached_property
    def fitted(self) -> PredictiveDistribution:
        """The predictions for the training rows, from their measurements alone."""
        return self.predictive(self.problem.unvalidated())

    @property
    def width(self) -> int:
        """The number of parameters in ``theta`` and the working density together."""
        return len(self.state.theta) + int(self.working.influence.shape[1])

    @cached_property
    def perturbations(self) -> list[Perturbation]:
        """Perturbations of every estimated parameter, the model's first."""
        own = [entry.perturbation for entry in self.derivatives.sensitivities]
        if not self.working.influence.shape[1]:
            return own
        return [*own, *working_perturbations(self.state)]

    @cached_property
    def perturbation_covariance(self) -> Array:
        """The sampling covariance along the perturbations, averaged over rows."""
        rows = self.problem.take(subsample(self.problem.n, _AVERAGED_ROWS))
        paths = np.zeros((len(self.perturbations), rows.n, self.width))
        for path, each in zip(paths, self.perturbations):
            path[:, each.columns] = each.multipliers(rows)
        spread = paths @ self._covariance()
        return np.asarray(np.tensordot(spread, paths, ((1, 2), (1, 2))) / rows.n)

    def _covariance(self) -> Array:
        problem = self.problem
        if problem.n <= _COVARIANCE_ROWS:
            return covariance(self.influence_on(np.eye(self.width)), problem.sampling)
        # The working density's error dwarfs theta's, and its rows are few.
        working = Influence.of_rows(self.working.influence)
        own = covariance(self.influence, problem.sampling)
        rest = covariance(working, Sampling.simple(len(working.rows)))
        return np.asarray(linalg.block_diag(own, rest))

    def left_out(self, influence: Influence) -> Influence:
        """Inflate the influence of rows that the working density has bent towards."""
        leverage = np.zeros(self.problem.n)
        leverage[self.working.rows] = self.working.leverage
        return with_leverage(influence, leverage, 1.0)

    def influence_on(self, gradient: Array) -> Influence:
        """Return the influence on functions with the given gradients, in columns.

        A gradient runs through ``theta`` and then, optionally, the working density.
        """
        gradient = gradient.reshape(len(gradient), -1)
        of_theta, of_working = np.split(gradient, [len(self.state.theta)])
        out = self.influence @ of_theta
        if len(of_working):
            share = self.problem.n / len(self.working.rows)
            out.rows[self.working.rows] += share * self.working.influence @ of_working
        return out


@dataclass(frozen=True)
class Start:
    """The flexible working likelihood's maximum, which lies close to every root."""

    part: Integrable
    state: State
    bounds: Bounds
    working: WorkingRows


def find_start(problem: Integrable, beta: Array | None) -> Start:
    """Maximise the working likelihood on a subsample."""
    rows, part = representative(problem, _WORKING_ROWS)
    part = replace(part, refine=_WORKING_REFINE, rounded=problem.n >= _WORKING_ROWS)
    if isinstance(problem, Reduced):
        # What is conditioned on moves with the slopes, so likelihoods at different
        # slopes cannot be compared.
        part = replace(part, layout=part.layout.with_role("mean", "fixed"))
    state, bounds = first_fit(part, first_stage(problem).theta, beta)
    fit = maximize(part, state, bounds, flexible=True, tolerance=_WORKING_TOLERANCE)
    working = WorkingRows(rows, fit.influence, fit.leverage)
    return Start(part, fit.state, bounds, working)


def estimate(
    problem: Integrable, start: Start, working_model: WorkingModel
) -> Estimate:
    """Solve the efficient score under one working model."""
    state, working = start.state, start.working
    if problem.measured.conditional:
        working = WorkingRows.unused()
    elif working_model == "normal":
        part, bounds = start.part, start.bounds
        fit = maximize(
            part, state, bounds, flexible=False, tolerance=_WORKING_TOLERANCE
        )
        state = replace(state, working=_with_tails(fit.state.working))
        working = WorkingRows(working.rows, fit.influence, fit.leverage)
    elif working_model != "auto":
        state = replace(state, working=_fixed_density(problem, state, working_model))
        working = WorkingRows.unused()
    return Estimate(find_root(problem, state, start.bounds), working)


def _with_tails(normal: WorkingDensity) -> WorkingDensity:
    """Let a normal density fall only exponentially beyond 3.5 sds.

    Further out it has too little mass to say what correction an outlying row needs.
    """
    splines = normal.splines
    middle = np.array(splines.support).mean()
    slope, bend = (splines(middle, k) @ normal.coefficients for k in (1, 2))
    if not bend < 0:
        return normal
    # The covariates are whitened, so the slopes' length is the tilt's sd.
    sd = np.sqrt(-bend + normal.slopes @ normal.slopes) / -bend
    mode = middle - slope / bend

    def excess(x: Array) -> Array:
        return np.asarray(-bend * np.maximum(np.abs(x - mode) - 3.5 * sd, 0) ** 2 / 2)

    coefficients = normal.coefficients + splines.approximate(excess)
    return replace(normal, coefficients=coefficients)


def _fixed_density(
    problem: Integrable, state: State, density: WorkingModel
) -> WorkingDensity:
    """Express a given density as a log-spline whose tails cover the data."""
    splines = problem.splines
    slopes = np.zeros(len(state.working.slopes))
    if isinstance(density, str):
        return WorkingDensity(splines, np.zeros(splines.size), slopes)
    w = problem.locate(state.theta)[0]

    def log_density(x: Array) -> Array:
        tails = np.exp(-np.abs(x - w.mean()) * 2 / w.std()) / w.std()
        return np.asarray(np.log(np.nan_to_num(density(x), posinf=0) + 0.02 * tails))

    return WorkingDensity(splines, splines.approximate(log_density), slopes)
