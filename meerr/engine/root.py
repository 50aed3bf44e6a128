"""The root of the efficient score."""

from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, solve_scaled
from meerr.design.problem import Problem, State
from meerr.engine.nodes import outgrown
from meerr.engine.sandwich import differentiate
from meerr.engine.score import Evaluation, Plan
from meerr.engine.steps import Bounds
from meerr.resources import report_step


@dataclass(frozen=True)
class Root:
    """Where the solver stopped."""

    plan: Plan
    state: State
    evaluation: Evaluation
    held: Array  # marks the parameters of theta that sit on a bound
    distance: float  # of the mean score from zero, in standard errors

    @property
    def converged(self) -> bool:
        """Whether the distance is too small to matter."""
        return self.distance < 0.011


def find_root(problem: Problem, start: State, bounds: Bounds) -> Root:
    """Solve ``mean(S_eff) = 0``, choosing nodes again if the root lies far off."""
    state, bounds = start, bounds.take(problem.scored)
    for _ in range(8):
        root = _newton(Plan(problem, state), bounds)
        if not outgrown(problem, state, root.state):
            return root
        state = root.state
    return replace(root, distance=np.inf)


def _distance(scores: Array, free: Array) -> float:
    """Return how many standard errors the mean score is from zero.

    Against the scores' own spread, so that shrinking them all gains nothing.
    """
    part = scores[:, free]
    total = part.sum(axis=0)
    if not np.isfinite(total).all():
        return np.inf
    return float(np.sqrt(np.abs(total @ solve_scaled(part.T @ part, total))))


def _newton(plan: Plan, bounds: Bounds) -> Root:
    """Take Broyden steps from the scores' outer product; if they stall, Newton's."""
    problem, state = plan.problem, plan.state
    scored, n = problem.scored, problem.n
    tolerance = 2e-3 if n < 20_000 else 1e-2
    now = plan.evaluate(state)
    meat = now.scores.T @ now.scores / n
    information, exact, refreshes = meat.copy(), False, 0
    for _ in range(40):
        report_step("solving the efficient score")
        x, mean = state.theta[scored], now.scores.mean(axis=0)
        step, clipped = bounds.step(information, mean, x)
        held = clipped & bounds.touching(x) & bounds.touching(x + step)
        distance = _distance(now.scores, ~held)
        if distance < tolerance or outgrown(problem, plan.state, state, slack=2):
            break
        # A nearly singular Jacobian would otherwise throw the estimate far away.
        step *= min(1, (2 + 3 * distance) / np.sqrt(n * step @ meat @ step))
        for fraction in (1.0, 0.4, 0.1) if exact else (1.0,):
            theta = state.theta.copy()
            theta[scored] = x + fraction * step
            trial = replace(state, theta=theta)
            then = plan.evaluate(trial)
            left = _distance(then.scores, ~clipped)
            if left < distance:
                break
        if np.isfinite(left):
            move = fraction * step
            dual = meat @ move
            miss = mean - then.scores.mean(axis=0) - information @ move
            information = information + np.outer(miss, dual) / (dual @ move)
        if left < distance:
            state, now = trial, then
            if exact or left < 0.8 * distance:
                exact = False
                continue
        if exact or refreshes == 5:
            break
        meat = now.scores.T @ now.scores / n
        information = -differentiate(plan, state, now)[0][:, scored]
        exact, refreshes = True, refreshes + 1
    on_bound = np.zeros(len(scored), bool)
    on_bound[scored] = held
    if on_bound[problem.p] and state.theta[problem.p] > 2 * bounds.lower[problem.p]:
        distance = np.inf  # sigma ran away upwards
    return Root(plan, state, now, on_bound, distance)
