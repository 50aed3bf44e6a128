"""Small moves of the parameters and the working density, for finite differences."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array
from meerr._subsample import subsample
from meerr.core.integrable import Integrable
from meerr.core.joint import State
from meerr.core.means import FactoredMean
from meerr.core.parameters import STEP
from meerr.quadrature.predictive import PredictiveDistribution

_SCALING_ROWS = 500


@dataclass(frozen=True)
class Perturbation:
    """A small move of the state that stands for a move of several parameters.

    A row's derivative in the parameters at ``columns`` is its change under the move,
    times its ``multipliers``, over ``size``. So a design of any width needs only one
    move for each curve. Columns count through ``theta``, then the working density's
    spline coefficients, then the slopes of its tilt.
    """

    state: State
    size: float
    columns: Array
    multipliers: Callable[[Integrable], Array]
    of_spline: Array | None = None  # the move, if only the working density makes one

    def slopes(self, change: Array, problem: Integrable) -> Array:
        """Turn the rows' changes into the derivatives of their means."""
        total = change.T @ self.multipliers(problem)
        return np.asarray(total / (problem.n * self.size))


def _ones(problem: Integrable) -> Array:
    return np.ones((problem.n, 1))


def _predictor_step(problem: Integrable, state: State) -> float:
    """Return a step in the linear predictor that is small beside the outcome's sd."""
    part = problem.take(subsample(problem.n, _SCALING_ROWS))
    joint = part.joint(state)
    w = np.clip(part.locate(state.theta)[0], *problem.splines.support)
    eta = part.predictor_at(state, w)
    mean = part.outcome.response(eta)
    variance = joint.family.variance(mean, joint.sigma)
    information = part.outcome.slope(eta, mean) ** 2 / variance
    return float(STEP / np.sqrt(np.mean(information) + 1e-300))


def model_perturbations(problem: Integrable, state: State) -> Iterator[Perturbation]:
    """Yield perturbations that cover the estimated parameters of ``theta``."""
    layout, theta = problem.layout, state.theta
    step = _predictor_step(problem, state)
    sizes = layout.put(layout.steps(theta), "mean", step)
    singly = layout.estimated
    if isinstance(problem.mean, FactoredMean):
        singly = singly & ~layout.marks("mean")
        columns = np.flatnonzero(layout.marks("mean"))
        for unit in np.eye(problem.mean.mixing.shape[1]):

            def multipliers(rows: Integrable, unit: Array = unit) -> Array:
                by_loading = np.broadcast_to(unit, (rows.n, len(unit)))
                return rows.curve_mean.pull_back(problem.beta(theta), by_loading)

            moved = replace(state, loading_shift=step * unit)
            yield Perturbation(moved, step, columns, multipliers)
    for k in np.flatnonzero(singly & (sizes != 0)):
        moved = replace(state, theta=theta + sizes * (np.arange(len(theta)) == k))
        yield Perturbation(moved, sizes[k], np.array([k]), _ones)


def working_perturbations(state: State) -> Iterator[Perturbation]:
    """Yield perturbations that cover the working density's parameters."""
    working, first = state.working, len(state.theta)
    for k, change in enumerate(STEP * np.eye(working.splines.size), first):
        moved = replace(working, coefficients=working.coefficients + change)
        column = np.array([k])
        yield Perturbation(replace(state, working=moved), STEP, column, _ones, change)
    if len(working.slopes):
        size = STEP / np.ptp(working.splines.support)
        change = size * working.splines.line
        moved = replace(working, coefficients=working.coefficients + change)
        yield Perturbation(
            state=replace(state, working=moved),
            size=size,
            columns=first + working.splines.size + np.arange(len(working.slopes)),
            multipliers=lambda rows: rows.working_covariates(state.theta),
            of_spline=change,
        )


def predictions_under(
    perturbations: Sequence[Perturbation],
    base: PredictiveDistribution,
    problem: Integrable,
) -> Iterator[PredictiveDistribution]:
    """Yield the predictions for a problem's rows, under each perturbation."""
    changes = [each.of_spline for each in perturbations if each.of_spline is not None]
    tilted = base.tilted(np.array(changes))
    for each in perturbations:
        if each.of_spline is None:
            yield base.perturbed(problem.joint(each.state), problem.rows(each.state))
        else:
            yield next(tilted)
