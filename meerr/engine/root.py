"""The root of the efficient score."""

from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, solve_scaled, subsample
from meerr.design.problem import Problem, State
from meerr.engine.forecast import Forecast
from meerr.engine.likelihood import unseen_directions
from meerr.engine.nodes import outgrown
from meerr.engine.sandwich import differentiate
from meerr.engine.score import Evaluation, Plan
from meerr.engine.steps import Bounds
from meerr.resources import report_step

_ITERATIONS, _MANY_ROWS = 45, 400_000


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
    """Solve ``mean(S_eff) = 0``. If only a false root is found, stay at the start."""
    if problem.n > _MANY_ROWS:
        # A tenth of the rows bring the start close, unless they lack a rare level.
        part = problem.take(subsample(problem.n, problem.n // 10))
        if not unseen_directions(part, start.theta).any():
            rough = _solve(part, start, bounds)
            start = rough.state if rough.converged else start
    root, p = _solve(problem, start, bounds), problem.p
    ran_away = root.held[p] and root.state.theta[p] > 2 * bounds.lower[p]
    if ran_away or _strayed(problem, start, root):
        plan, held = Plan(problem, start), np.zeros(len(start.theta), bool)
        root = Root(plan, start, plan.evaluate(start), held, np.inf)
    if root.converged or not problem.scored[p]:
        return root
    walked = _walk_sigma(problem, start, bounds)
    return root if walked is None or _strayed(problem, start, walked) else walked


def _strayed(problem: Problem, start: State, root: Root) -> bool:
    """Whether the root predicts the training rows twice as badly as the start does.

    The score has such false roots where it puts X outside the working density.
    """
    if not outgrown(problem, start, root.state):
        return False
    part, family = problem.take(subsample(problem.n, 1000)), problem.family
    sigma, errors = part.joint(start).sigma, []
    for state in (start, root.state):
        mean = Forecast(part.joint(state), part.rows(state), root.plan.pace).mean
        stable = family.stabilize(family.clip(np.array([part.y, mean])), sigma)
        errors.append(np.mean(np.diff(stable, axis=0) ** 2))
    return not errors[1] < 2 * errors[0]


def _solve(problem: Problem, state: State, bounds: Bounds) -> Root:
    """Take Newton steps, choosing nodes again if the root lies far off."""
    for _ in range(8):
        root = _newton(Plan(problem, state), state, bounds)
        if not outgrown(problem, state, root.state):
            return root
        state = root.state
    return replace(root, distance=np.inf)


def _walk_sigma(problem: Problem, start: State, bounds: Bounds) -> Root | None:
    """Follow the sign of sigma's score, solving for the rest at each value.

    Where the data say little about sigma, its score is too flat and uneven for
    Newton's method. Going down, the walk ends at the bound or at the least sigma
    that leaves the rest a root, and sigma is held there.
    """
    p = problem.p

    def pinned(state: State, variance: float) -> tuple[State, Bounds]:
        theta, lower, upper = np.array([state.theta, bounds.lower, bounds.upper])
        theta[p] = lower[p] = upper[p] = variance
        return replace(state, theta=theta), Bounds(lower, upper)

    def pull(root: Root) -> float:
        return float(root.evaluation.scores[:, p].mean())

    first = np.clip(start.theta[p], 12 * bounds.lower[p], bounds.upper[p])
    last = _solve(problem, *pinned(start, first))
    while last.converged:
        here, rising = last.state.theta[p], pull(last) > 0
        there = here * 1.8 if rising else max(here / 1.8, bounds.lower[p])
        if there > bounds.upper[p]:
            return None
        if there == here:
            return last
        root = _solve(problem, *pinned(last.state, there))
        if not root.converged:
            return None if rising else last
        if (pull(root) > 0) != rising:
            break
        last = root
    else:
        return None

    ends, plan = [last, root], (last if rising else root).plan
    for _ in range(12):
        (a, at_a), (b, at_b) = ((end.state.theta[p], pull(end)) for end in ends)
        between = a + (b - a) * np.clip(at_a / (at_a - at_b), 0.1, 0.9)
        root = _newton(plan, *pinned(root.state, between))
        held = root.held & (np.arange(len(root.held)) != p)
        distance = _distance(root.evaluation.scores, ~held[problem.scored])
        if (freed := replace(root, held=held, distance=distance)).converged:
            return freed
        ends[(pull(root) > 0) != rising] = root
    return None


def _distance(scores: Array, free: Array) -> float:
    """Return how many standard errors the mean score is from zero.

    It is against the scores' own spread, so that shrinking them all gains nothing.
    """
    n = len(scores)
    return _size(scores.mean(axis=0), free, scores.T @ scores / n, n)


def _size(mean: Array, free: Array, meat: Array, n: int) -> float:
    part = mean[free]
    return float(np.sqrt(n * abs(part @ solve_scaled(meat[np.ix_(free, free)], part))))


def _newton(plan: Plan, state: State, bounds: Bounds) -> Root:
    """Follow the score uphill, by steps that turn into Broyden's as it shrinks.

    In a small sample the score's size has local minima that are not roots, so a step
    need not reduce it. The damping follows how well the last step was foreseen.
    """
    problem = plan.problem
    scored, n, bounds = problem.scored, problem.n, bounds.take(problem.scored)
    tolerance = 2e-3 if n < 20_000 else 1e-2
    now = plan.evaluate(state)
    meat = now.scores.T @ now.scores / n
    information, damping = meat.copy(), 0.0
    for iteration in range(_ITERATIONS + 1):
        report_step("solving the efficient score")
        x, mean = state.theta[scored], now.scores.mean(axis=0)
        if iteration % 12 == 11:
            information = -differentiate(plan, state, now)[0][:, scored]
        # Only stable roots are wanted: those that the score points towards.
        least = np.linalg.eigvals(solve_scaled(meat, information)).real.min()
        damped = information + (damping + max(0.1 - least, 0, -2 * least)) * meat
        step, clipped = bounds.step(damped, mean, x)
        held = clipped & bounds.touching(x) & bounds.touching(x + step)
        distance = _distance(now.scores, ~held)
        far = outgrown(problem, plan.state, state, slack=2.5)
        if distance < tolerance or far or iteration == _ITERATIONS:
            break
        before = _size(mean, ~held, meat, n)
        step *= min(1, (0.7 + before) / np.sqrt(n * step @ meat @ step))
        theta = state.theta.copy()
        theta[scored] = x + step
        trial = replace(state, theta=theta)
        then = plan.evaluate(trial)
        after = then.scores.mean(axis=0)
        if not np.isfinite(after).all():
            damping = 4 * damping + 1
            continue
        miss, dual = mean - after - information @ step, meat @ step
        information = information + np.outer(miss, dual) / (dual @ step)
        surprise = _size(miss, ~held, meat, n) / before
        if surprise > 1:
            damping = 2 * damping + 0.5
        elif surprise < 0.5:
            damping /= 3
        if _size(after, ~clipped, meat, n) < 2 * before:
            state, now = trial, then
    on_bound = np.zeros(len(scored), bool)
    on_bound[scored] = held
    return Root(plan, state, now, on_bound, distance)
