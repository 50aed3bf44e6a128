"""The root of the efficient score."""

from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, solve_scaled
from meerr.design.problem import Problem, State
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
    state = start
    for _ in range(4):
        root = _newton(Plan(problem, state), bounds.take(problem.scored))
        variances = [problem.p, -1]
        moved = np.log((root.state.theta + 1e-300) / (state.theta + 1e-300))[variances]
        before, after = (problem.rows(s).loadings[:, 1:] for s in (state, root.state))
        steeper = np.sum((after - before) ** 2) > 0.15**2 * np.sum(before**2)
        state = root.state
        if not steeper and np.abs(moved).max() < 0.4:
            break
    return root


def _newton(plan: Plan, bounds: Bounds) -> Root:
    """Take Broyden steps from the scores' outer product, and true Newton steps if those stall."""
    problem, state = plan.problem, plan.state
    scored, n = problem.scored, problem.n
    tolerance = 1e-4 if n < 20_000 else 1e-2
    now = plan.evaluate(state)
    meat = now.scores.T @ now.scores / n
    information, exact, refreshes = meat.copy(), False, 0

    def length(mean: Array, free: Array) -> float:
        part = mean[free]
        return float(np.sqrt(n * part @ solve_scaled(meat[np.ix_(free, free)], part)))

    for _ in range(60):
        report_step("solving the efficient score")
        x, mean = state.theta[scored], now.scores.mean(axis=0)
        step, clipped = bounds.step(information, mean, x)
        held = clipped & bounds.touching(x) & bounds.touching(x + step)
        distance = length(mean, ~held)
        if distance < tolerance:
            break
        improved = False
        for fraction in (1.0, 0.4, 0.1) if exact else (1.0,):
            theta = state.theta.copy()
            theta[scored] = x + fraction * step
            trial = replace(state, theta=theta)
            then = plan.evaluate(trial)
            after = then.scores.mean(axis=0)
            if improved := length(after, ~clipped) < max(distance, tolerance):
                break
        if improved:
            move = fraction * step
            dual = meat @ move
            miss = mean - after - information @ move
            information = information + np.outer(miss, dual) / (dual @ move)
            state, now = trial, then
            if exact or length(after, ~clipped) < 0.7 * distance:
                exact = False
                continue
        if exact or refreshes == 8:
            break
        meat = now.scores.T @ now.scores / n
        information = -differentiate(plan, state, now)[0][:, scored]
        exact, refreshes = True, refreshes + 1
    on_bound = np.zeros(len(scored), bool)
    on_bound[scored] = held
    return Root(plan, state, now, on_bound, distance)
