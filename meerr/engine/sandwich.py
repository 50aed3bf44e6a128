"""Derivatives of the estimating equations, and the influence of each row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, subsample
from meerr.design.means import FactoredMean
from meerr.design.problem import Problem, State
from meerr.engine.score import Evaluation, Plan
from meerr.resources import report_step

STEP = 1e-5


@dataclass(frozen=True)
class Nudge:
    """A small move of the state that stands for a move of several parameters.

    A row's derivative in the parameters at ``columns`` is its change under the nudge,
    times its ``multipliers``, over ``size``. So a design of any width needs only one
    nudge for each curve. Columns count through ``theta``, then the working density's
    spline coefficients, then the slopes of its tilt.
    """

    state: State
    size: float
    columns: Array
    multipliers: Callable[[Problem], Array]


def _ones(problem: Problem) -> Array:
    return np.ones((problem.n, 1))


def model_nudges(problem: Problem, state: State) -> Iterator[Nudge]:
    """Yield nudges that cover the estimated parameters of ``theta``."""
    theta, p = state.theta, problem.p
    part = problem.take(subsample(problem.n, 500))
    joint, w = part.joint(state), part.locate(theta)[0]
    eta = part.mean.at(theta[:p], np.clip(w, *problem.splines.support))
    mean = joint.mean(eta)
    information = joint.slope(eta, mean) ** 2
    information = information / joint.family.variance(mean, joint.sigma)
    sizes = np.full(len(theta), STEP / np.sqrt(np.mean(information) + 1e-300))
    spread = w.std() * abs(theta[-2])
    sizes[p + 1 : -2] = (
        STEP * spread / (np.abs(part.readings.shifts).max(axis=0) + 1e-9)
    )
    sizes[-2] = STEP * spread / np.abs(w).max()
    sizes[[p, -1]] = STEP * theta[[p, -1]] + 1e-300

    single = problem.scored | problem.staged
    if isinstance(problem.mean, FactoredMean):
        single[:p] = False
        for unit in np.eye(problem.mean.mixing.shape[1]):

            def multipliers(rows: Problem, unit: Array = unit) -> Array:
                by_loading = np.broadcast_to(unit, (rows.n, len(unit)))
                return rows.mean.pull_back(theta[:p], by_loading)

            moved = replace(state, loading_shift=sizes[0] * unit)
            yield Nudge(moved, sizes[0], np.arange(p), multipliers)
    for k in np.flatnonzero(single):
        moved = replace(state, theta=theta + sizes[k] * (np.arange(len(theta)) == k))
        yield Nudge(moved, sizes[k], np.array([k]), _ones)


def working_nudges(state: State) -> Iterator[Nudge]:
    """Yield nudges that cover the working density's parameters."""
    working, first = state.working, len(state.theta)
    for k, unit in enumerate(np.eye(working.splines.size)):
        moved = replace(working, coefficients=working.coefficients + STEP * unit)
        yield Nudge(replace(state, working=moved), STEP, np.array([first + k]), _ones)
    if len(working.slopes):
        size = STEP / np.ptp(working.splines.support)
        columns = first + working.splines.size + np.arange(len(working.slopes))
        moved_state = replace(state, tilt_shift=size)
        yield Nudge(moved_state, size, columns, lambda rows: rows.covariates)


@dataclass(frozen=True)
class Sensitivity:
    """How the adjoint of the coverage equation moves under a nudge."""

    nudge: Nudge
    adjoint: Array  # (c, M, K), weighted by the nudge's multipliers
    change: Array  # (c, M, K), its derivative


def differentiate(
    plan: Plan, state: State, base: Evaluation
) -> tuple[Array, list[Sensitivity]]:
    """Return the Jacobian of the mean score in ``theta``, and the sensitivities.

    Each nudge solves the projection afresh, so everything that depends on the
    parameters moves with them.
    """
    problem = plan.problem
    jacobian = np.zeros((base.scores.shape[1], len(state.theta)))
    sensitivities = []
    for nudge in model_nudges(problem, state):
        report_step("standard errors")
        moved, multipliers = plan.evaluate(nudge.state), nudge.multipliers(problem)
        change = (moved.scores - base.scores).T @ multipliers
        jacobian[:, nudge.columns] += change / (problem.n * nudge.size)
        adjoint = plan.adjoint(base, multipliers)
        rise = (plan.adjoint(moved, multipliers) - adjoint) / nudge.size
        sensitivities.append(Sensitivity(nudge, adjoint, rise))
    return jacobian, sensitivities


def stacked_influence(
    problem: Problem, scores: Array, jacobian: Array, staged: Array, held: Array
) -> Array:
    """Return the influence of each row on ``theta``, (n, len(theta)).

    With ``J`` the Jacobian and ``g`` the influence on the first-stage parameters,
    it is ``-inv(J_scored) (S_eff + J_staged g)``. Parameters ``held`` on a bound
    count as known. The sandwich covariance is the outer product over ``n**2``.
    """
    free = problem.scored & ~held
    equations = free[problem.scored]
    total = scores[:, equations] + staged @ jacobian[equations][:, problem.staged].T
    bread = jacobian[equations][:, free]
    size = np.sqrt(np.mean(scores[:, equations] ** 2, axis=0))
    inverse = np.linalg.inv(bread / np.outer(size, size)) / np.outer(size, size)
    influence = np.zeros((problem.n, len(free)))
    influence[:, free] = total @ -inverse.T
    influence[:, problem.staged] = staged
    return influence
