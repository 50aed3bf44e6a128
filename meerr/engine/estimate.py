"""The semiparametric fit, stage by stage."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array, subsample
from meerr.design.problem import Problem, State
from meerr.distributions.instrument import estimate_instrument
from meerr.distributions.working import WorkingDensity
from meerr.engine.forecast import Forecast
from meerr.engine.instrumental import instrumental_variance
from meerr.engine.likelihood import maximize
from meerr.engine.root import Root, find_root
from meerr.engine.sandwich import (
    Nudge,
    Sensitivity,
    differentiate,
    stacked_influence,
    working_nudges,
)
from meerr.engine.starts import first_fit
from meerr.engine.steps import Bounds

# The working density needs no more rows than this to be good enough.
_WORKING_ROWS = 10_000

# "auto", "normal", "uniform", or a density.
WorkingModel = str | Callable[[Array], Array]


def first_stage(problem: Problem) -> tuple[Array, Array]:
    """Return ``theta`` with the instrument's part estimated, and its influence."""
    if problem.instrumented:
        variance, influence, _ = instrumental_variance(problem)
        return np.append(problem.given[:-1], variance), influence[:, None]
    cut = problem.p + 1
    values, influence = estimate_instrument(
        problem.readings, problem.given[cut:], problem.staged[cut:]
    )
    return np.append(problem.given[:cut], values), influence


class Estimate:
    """A root of the efficient score with its linearisation.

    ``working_influence`` is the influence, on the working density, of the rows that
    it was fitted to. It has no columns if the density was fixed.
    """

    def __init__(self, root: Root, working_influence: Array) -> None:
        self.root, self.working_influence = root, working_influence
        self.plan, self.state, self.problem = root.plan, root.state, root.plan.problem

    @cached_property
    def _derivatives(self) -> tuple[Array, list[Sensitivity]]:
        return differentiate(self.plan, self.state, self.root.evaluation)

    @property
    def sensitivities(self) -> list[Sensitivity]:
        """How the coverage equation moves with ``theta``."""
        return self._derivatives[1]

    @cached_property
    def influence(self) -> Array:
        """Each row's influence on ``theta``."""
        scores, jacobian = self.root.evaluation.scores, self._derivatives[0]
        staged = first_stage(self.problem)[1]
        return stacked_influence(self.problem, scores, jacobian, staged, self.root.held)

    @cached_property
    def adjoint(self) -> Array:
        """The weights (M, K) that turn shares into an estimated probability."""
        return self.plan.adjoint(self.root.evaluation, np.ones((self.problem.n, 1)))[0]

    def forecast(self, problem: Problem) -> Forecast:
        """Return the predictions for any rows."""
        return Forecast(
            problem.joint(self.state), problem.rows(self.state), self.plan.pace
        )

    @cached_property
    def fitted(self) -> Forecast:
        """The predictions for the training rows, from their measurements alone."""
        return self.forecast(self.problem.unvalidated())

    @cached_property
    def nudge_covariance(self) -> Array:
        """The sampling covariance along the nudges, averaged over rows."""
        rows = self.problem.take(subsample(self.problem.n, 300))
        paths = np.zeros((len(self.nudges), rows.n, len(self.covariance)))
        for path, nudge in zip(paths, self.nudges):
            path[:, nudge.columns] = nudge.multipliers(rows)
        return np.tensordot(paths @ self.covariance, paths, ((1, 2), (1, 2))) / rows.n

    def own_influence(self, columns: Array) -> Array:
        """Return the influence on parameters of ``theta`` or the working density."""
        n, width = self.influence.shape
        if columns[0] < width:
            return self.influence[:, columns]
        out, share = np.zeros((n, len(columns))), n / len(self.working_influence)
        out[self._working_rows] = share * self.working_influence[:, columns - width]
        return out

    @cached_property
    def nudges(self) -> list[Nudge]:
        """Nudges for every estimated parameter, the model's first."""
        fitted = working_nudges(self.state) if self.working_influence.shape[1] else ()
        return [*(entry.nudge for entry in self.sensitivities), *fitted]

    def influence_on(self, gradient: Array) -> Array:
        """Return each row's influence on a function with the given gradient.

        The gradient runs through ``theta`` and then, optionally, the working density.
        """
        n, width = self.influence.shape
        out = self.influence @ gradient[:width]
        if len(gradient) > width:
            share = n / len(self.working_influence)
            out[self._working_rows] += share * self.working_influence @ gradient[width:]
        return out

    @cached_property
    def _working_rows(self) -> Array:
        return subsample(self.problem.n, len(self.working_influence))

    @cached_property
    def covariance(self) -> Array:
        """The sandwich covariance of ``theta`` and the working density together."""
        n, own, working = self.problem.n, self.influence, self.working_influence
        cross = own[self._working_rows].T @ working / (n * len(working))
        return np.block(
            [
                [own.T @ own / n**2, cross],
                [cross.T, working.T @ working / len(working) ** 2],
            ]
        )


@dataclass(frozen=True)
class Start:
    """The flexible working likelihood's maximum, which lies close to every root."""

    part: Problem
    state: State
    bounds: Bounds
    influence: Array


def find_start(problem: Problem, beta: Array | None) -> Start:
    """Maximise the working likelihood on a subsample."""
    part = replace(problem.take(subsample(problem.n, _WORKING_ROWS)), refine=0.85)
    state, bounds = first_fit(part, first_stage(problem)[0], beta)
    fit = maximize(part, state, bounds, flexible=True, tolerance=0.03)
    return Start(part, fit.state, bounds, fit.influence)


def estimate(problem: Problem, start: Start, working_model: WorkingModel) -> Estimate:
    """Solve the efficient score under one working model."""
    state, influence = start.state, start.influence
    if working_model == "normal":
        fit = maximize(start.part, state, start.bounds, flexible=False, tolerance=0.03)
        state = replace(state, working=_with_tails(fit.state.working))
        influence = fit.influence
    elif working_model != "auto":
        working = _fixed_density(problem, state, working_model)
        state, influence = replace(state, working=working), influence[:, :0]
    return Estimate(find_root(problem, state, start.bounds), influence)


def _with_tails(normal: WorkingDensity) -> WorkingDensity:
    """Let a normal density fall only exponentially beyond 3.5 sds.

    Further out it has too little mass to say what correction an outlying row needs.
    """
    splines, middle = normal.splines, np.array(normal.splines.support).mean()
    slope, bend = (splines(middle, k) @ normal.coefficients for k in (1, 2))
    if not bend < 0:
        return normal
    # The covariates are whitened, so the slopes' length is the tilt's sd.
    sd = np.sqrt(-bend + normal.slopes @ normal.slopes) / -bend
    mode = middle - slope / bend

    def excess(x: Array) -> Array:
        return -bend * np.maximum(np.abs(x - mode) - 3.5 * sd, 0) ** 2 / 2

    return replace(
        normal, coefficients=normal.coefficients + splines.approximate(excess)
    )


def _fixed_density(
    problem: Problem, state: State, density: WorkingModel
) -> WorkingDensity:
    """Express a given density as a log-spline whose tails cover the data."""
    splines, slopes = problem.splines, np.zeros(problem.covariates.shape[1])
    if isinstance(density, str):
        return WorkingDensity(splines, np.zeros(splines.size), slopes)
    w = problem.locate(state.theta)[0]

    def log_density(x: Array) -> Array:
        tails = np.exp(-np.abs(x - w.mean()) * 2 / w.std()) / w.std()
        return np.log(np.nan_to_num(density(x), posinf=0) + 0.02 * tails)

    return WorkingDensity(splines, splines.approximate(log_density), slopes)
