"""Derivatives of the estimating equations."""

from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, by_row
from meerr._subsample import is_large
from meerr.core.integrable import Integrable
from meerr.core.joint import State
from meerr.core.parameters import Layout
from meerr.core.reduction import Reduced
from meerr.core.thinning import telling_rows
from meerr.estimators.semiparametric.score import Discretization, Evaluation
from meerr.resources import report_step
from meerr.working.perturbations import Perturbation, model_perturbations

# In a large sample, derivatives are averaged over at least so many rows.
JACOBIAN_ROWS = 12_000
_ROUGH_ROWS = 4000  # or so many, if they only steer the solver
_ROWS_PER_NODE = 115  # as `benchmarks.shortcuts` needs for its sharpest outcomes


@dataclass(frozen=True)
class Sensitivity:
    """How the adjoint of the coverage equation moves under a perturbation."""

    perturbation: Perturbation
    adjoint: Array  # (c, M, K), weighted by the perturbation's multipliers
    change: Array  # (c, M, K), its derivative


@dataclass(frozen=True)
class Derivatives:
    """The Jacobian of the mean score in ``theta``, and the sensitivities."""

    jacobian: Array
    sensitivities: list[Sensitivity]


def thinned(
    discretization: Discretization, state: State, scores: Array, rows: int
) -> Discretization:
    """Return the discretization on `telling_rows`, or as it is if rows are few."""
    problem = discretization.problem
    if not is_large(problem.n):
        return discretization
    design = problem.at_face_value().gradient(problem.beta(state.theta))
    values = np.hstack([by_row(1 / problem.weights, scores), design])
    index, weights = telling_rows(values, problem.weights, rows)
    # In the order of their blocks, the rows are read and written in sweeps.
    place = np.argsort(np.concatenate([g.index for g in discretization.groups]))
    order = np.argsort(place[index])
    part = discretization.on_subsample(index[order], weights[order])
    return replace(part, groups=[replace(each, narrowed={}) for each in part.groups])


def _rows_needed(discretization: Discretization) -> int:
    """Return how many rows keep most standard errors within 2% of all rows'.

    The sharper the outcome, the more the rows' derivatives vary. Their variance grows
    as the number of nodes within a row's reach does.
    """
    noisy = (group for group in discretization.groups if group.node_map is not None)
    sd = discretization.problem.rows(discretization.state).sd
    widths = []
    for group in noisy:
        # A block's nodes are for its group's largest error.
        widest = max(nodes.stop - nodes.start for _, nodes in group.blocks)
        own = sd[group.index]
        widths.append(widest * (own.mean() / own.max()))
    return max(JACOBIAN_ROWS, round(_ROWS_PER_NODE * max(widths, default=0)))


def rough_jacobian(
    discretization: Discretization, state: State, base: Evaluation
) -> Array:
    """Return the Jacobian on few rows, with the projection held as it is.

    The projection's own movement has mean zero under the working density.
    """
    part = thinned(discretization, state, base.scores, _ROUGH_ROWS)
    scores = part.evaluate(state, base.systems).scores
    jacobian = np.zeros((scores.shape[1], len(state.theta)))
    for each in model_perturbations(discretization.problem, state):
        moved = part.evaluate(each.state, base.systems).scores
        jacobian[:, each.columns] += each.slopes(moved - scores, part.problem)
    return jacobian


def _only_shifts(each: Perturbation, problem: Integrable) -> bool:
    """Whether it moves each outcome by a constant, which no projection feels."""
    moved = np.flatnonzero(each.state.loading_shift)
    plain = problem.outcome.is_additive and not isinstance(problem, Reduced)
    return plain and list(moved) == [0]


def differentiate(
    discretization: Discretization, state: State, base: Evaluation
) -> Derivatives:
    """Differentiate by finite differences.

    Each perturbation solves the projection afresh, so everything that depends on the
    parameters moves with them.
    """
    perturbations = list(model_perturbations(discretization.problem, state))
    part = thinned(discretization, state, base.scores, _rows_needed(discretization))
    problem = part.problem
    # In a large sample the projection was last solved one short step away.
    lag = base.state.theta - state.theta
    if problem is not discretization.problem:
        base = part.evaluate(state, base.systems)
    jacobian = np.zeros((base.scores.shape[1], len(state.theta)))
    sensitivities = []
    for each in perturbations:
        report_step("standard errors")
        lagging = replace(each.state, theta=each.state.theta + lag)
        systems = base.systems if _only_shifts(each, problem) else part.systems(lagging)
        moved = part.evaluate(each.state, systems)
        jacobian[:, each.columns] += each.slopes(moved.scores - base.scores, problem)
        multipliers = each.multipliers(problem)
        adjoint = part.adjoint(base, multipliers)
        rise = (part.adjoint(moved, multipliers) - adjoint) / each.size
        sensitivities.append(Sensitivity(each, adjoint, rise))
    return Derivatives(jacobian, sensitivities)


def inverse_jacobian(
    layout: Layout, scores: Array, jacobian: Array, at_bound: Array
) -> Array:
    """Return the matrix that turns a row of scores into its influence on ``theta``.

    Parameters ``at_bound`` count as known, and their equations are left out.
    """
    free = layout.in_score & ~at_bound
    equations = free[layout.in_score]
    size = np.sqrt(np.einsum("nk,nk->k", scores, scores) / len(scores))[equations]
    units = np.outer(size, size)
    inverse = np.linalg.inv(jacobian[equations][:, free] / units) / units
    out = np.zeros((len(equations), len(layout)))
    out[np.ix_(equations, free)] = -inverse.T
    return out
