"""The root of the efficient score."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from meerr._arrays import Array, by_row, solve_scaled
from meerr._subsample import is_large, subsample
from meerr.core.integrable import Integrable
from meerr.core.joint import State
from meerr.core.reduction import Reduced
from meerr.core.thinning import representative
from meerr.estimators.semiparametric.jacobian import differentiate, rough_jacobian
from meerr.estimators.semiparametric.score import Discretization, Evaluation
from meerr.quadrature.nodes import needs_new_nodes
from meerr.quadrature.predictive import PredictiveDistribution
from meerr.resources import report_step
from meerr.working.bounds import Bounds

_ITERATIONS = 45
_ROUGH_ROWS = 100_000
_RELAYS = 8  # times that nodes are chosen again
_JACOBIAN_EVERY = 12  # iterations, after which Broyden's updates have gone stale
# Distances of the mean score from zero, in standard errors. A large sample stops
# sooner, since each of its steps is a long pass, and so does a fit with many anchors.
_TOLERANCE = 2e-3
_LOOSE_TOLERANCE = 1e-2
_LOOSE_ROWS = 20_000
_LOOSE_ANCHORS = 40
CONVERGED = 1.1 * _LOOSE_TOLERANCE
_LAST_STEP = 0.25  # the longest that is taken on trust, in standard errors
_SLOW_STEP = 0.1  # the share of the distance that a step in a large sample may leave
_PROFILE_FACTOR = 1.8  # between successive variances on the profile


@dataclass(frozen=True)
class Root:
    """Where the solver stopped."""

    discretization: Discretization
    state: State
    evaluation: Evaluation  # in a large sample, one short step before the state
    at_bound: Array  # marks parameters of theta
    distance: float  # of the mean score from zero, in standard errors

    @property
    def converged(self) -> bool:
        """Whether the distance is too small to matter."""
        return self.distance < CONVERGED


def find_root(problem: Integrable, start: State, bounds: Bounds) -> Root:
    """Solve ``mean(S_eff) = 0``. If only a false root is found, stay at the start."""
    layout = problem.layout
    if problem.n > 4 * _ROUGH_ROWS:
        # A share of the rows bring the start close enough to save a pass.
        rough = _solve(representative(problem, _ROUGH_ROWS)[1], start, bounds)
        start = rough.state if rough.converged else start
    root = _solve(problem, start, bounds)
    least = bounds.range(layout, "sigma")[0]
    far_above = layout.value(root.state.theta, "sigma") > 2 * least
    ran_away = far_above and layout.value(root.at_bound, "sigma")
    if ran_away or is_spurious_root(problem, start, root):
        at_start = Discretization.choose(problem, start)
        nowhere = np.zeros(len(layout), bool)
        evaluation = at_start.evaluate(start)
        root = Root(at_start, start, evaluation, nowhere, np.inf)
    limited = problem.iterations is not None and problem.iterations < _ITERATIONS
    if root.converged or limited or not layout.has_role("sigma", "in_score"):
        return root
    profiled = profile_sigma(problem, start, bounds)
    if profiled is None or is_spurious_root(problem, start, profiled):
        return root
    return profiled


def is_spurious_root(problem: Integrable, start: State, root: Root) -> bool:
    """Whether the root predicts the training rows twice as badly as the start does.

    The score has such roots where it puts X outside the working density.
    """
    if not needs_new_nodes(problem, start, root.state):
        return False
    part = problem.take(subsample(problem.n, 1000))
    family, sigma = problem.family, part.joint(start).sigma

    def error(state: State) -> float:
        steepness = root.discretization.steepness
        joint, rows = part.joint(state), part.rows(state)
        mean = PredictiveDistribution(joint, rows, steepness).mean
        stable = family.stabilize(family.clip(np.array([part.y, mean])), sigma)
        return float(np.mean(np.diff(stable, axis=0) ** 2))

    # Lines taken at their noisy readings predict worse as their slopes are corrected.
    allowed = 10 if isinstance(problem, Reduced) else 2
    return not error(root.state) < allowed * error(start)


def _solve(problem: Integrable, state: State, bounds: Bounds) -> Root:
    """Take Newton steps, choosing nodes again if the root lies far off."""
    for _ in range(_RELAYS):
        root = _newton(Discretization.choose(problem, state), state, bounds)
        if not needs_new_nodes(problem, state, root.state):
            return root
        state = root.state
    return replace(root, distance=np.inf)


def profile_sigma(problem: Integrable, start: State, bounds: Bounds) -> Root | None:
    """Follow the sign of sigma's score, solving for the rest at each value.

    Where the data say little about sigma, its score is too flat and uneven for
    Newton's method. Going down, the profile ends at the bound or at the least sigma
    that leaves the rest a root, and sigma is held there.
    """
    layout = problem.layout
    least, most = bounds.range(layout, "sigma")
    of_sigma = layout.marks("sigma")

    def pinned(state: State, variance: float) -> tuple[State, Bounds]:
        moved = replace(state, theta=layout.put(state.theta, "sigma", variance))
        return moved, bounds.limited(layout, "sigma", variance, variance)

    def variance(root: Root) -> float:
        return layout.value(root.state.theta, "sigma")

    def pull(root: Root) -> float:
        return float(root.evaluation.scores[:, of_sigma[layout.in_score]].mean())

    first = np.clip(layout.value(start.theta, "sigma"), 12 * least, most)
    last = _solve(problem, *pinned(start, first))
    while last.converged:
        here = variance(last)
        rising = pull(last) > 0
        there = here * _PROFILE_FACTOR if rising else max(here / _PROFILE_FACTOR, least)
        if there > most:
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

    ends = [last, root]
    discretization = (last if rising else root).discretization
    for _ in range(12):
        share = pull(ends[0]) / (pull(ends[0]) - pull(ends[1]))
        gap = variance(ends[1]) - variance(ends[0])
        between = variance(ends[0]) + gap * np.clip(share, 0.1, 0.9)
        root = _newton(discretization, *pinned(root.state, between))
        at_bound = root.at_bound & ~of_sigma
        free = ~at_bound[layout.in_score]
        distance = _distance(root.evaluation.scores, problem, free)
        if distance < CONVERGED:
            return replace(root, at_bound=at_bound, distance=distance)
        ends[(pull(root) > 0) != rising] = root
    return None


def _outer_product(scores: Array, problem: Integrable) -> Array:
    """Return the mean outer product, which estimates the information."""
    if problem.sampling.weighted:
        scores = by_row(problem.weights**-0.5, scores)
    return np.asarray(scores.T @ scores / len(scores))


def _distance(scores: Array, problem: Integrable, free: Array) -> float:
    """Return how many standard errors the mean score is from zero.

    It is against the scores' own spread, so that shrinking them all gains nothing.
    """
    return _size(scores.mean(axis=0), free, _outer_product(scores, problem), problem.n)


def _size(mean: Array, free: Array, meat: Array, n: int) -> float:
    part = mean[free]
    return float(np.sqrt(n * abs(part @ solve_scaled(meat[np.ix_(free, free)], part))))


def _newton(discretization: Discretization, state: State, bounds: Bounds) -> Root:
    """Follow the score uphill, by steps that turn into Broyden's as it shrinks.

    In a small sample the score's size has local minima that are not roots, so a step
    need not reduce it. The damping follows how well the last step was foreseen.
    """
    problem = discretization.problem
    in_score, n = problem.layout.in_score, problem.n
    bounds = bounds.take(in_score)
    costly = len(discretization.sites) > _LOOSE_ANCHORS
    tolerance = _LOOSE_TOLERANCE if costly or n >= _LOOSE_ROWS else _TOLERANCE
    # A large sample's derivatives come from passes of their own, on fewer rows.
    evaluate = partial(discretization.evaluate, rounded=is_large(n))
    now = evaluate(state)
    meat = _outer_product(now.scores, problem)
    information = meat.copy()
    damping = 0.0
    previous = 0.0  # distance
    surprise = 0.0
    iterations = _ITERATIONS if problem.iterations is None else problem.iterations
    for iteration in range(iterations + 1):
        report_step("solving the efficient score")
        x = state.theta[in_score]
        mean = now.scores.mean(axis=0)
        if (iteration + 1) % _JACOBIAN_EVERY == 0:
            jacobian = differentiate(discretization, state, now).jacobian
            information = -jacobian[:, in_score]
        elif iteration == 1 and is_large(n) and surprise > _SLOW_STEP:
            # Under a wrong model the outer product misleads, and each pass is long.
            information = -rough_jacobian(discretization, state, now)[:, in_score]
        # Only stable roots are wanted: those that the score points towards.
        least = np.linalg.eigvals(solve_scaled(meat, information)).real.min()
        damped = information + (damping + max(0.1 - least, 0, -2 * least)) * meat
        step, clipped = bounds.step(damped, mean, x)
        held = clipped & bounds.touching(x) & bounds.touching(x + step)
        distance = _distance(now.scores, problem, ~held)
        far = needs_new_nodes(problem, discretization.state, state, slack=2.5)
        if distance < tolerance or far or iteration == iterations:
            break
        before = _size(mean, ~held, meat, n)
        step *= min(1, (0.7 + before) / np.sqrt(n * step @ meat @ step))
        theta = state.theta.copy()
        theta[in_score] = x + step
        trial = replace(state, theta=theta)
        if is_large(n) and not clipped.any() and distance < _LAST_STEP:
            # Steps have shrunk the distance so steadily that the next needs no pass.
            foreseen = distance**2 / (previous + 1e-300)
            if foreseen < tolerance:
                nowhere = np.zeros(len(theta), bool)
                return Root(discretization, trial, now, nowhere, foreseen)
        previous = distance
        then = evaluate(trial)
        after = then.scores.mean(axis=0)
        if not np.isfinite(after).all():
            damping = 4 * damping + 1
            continue
        miss = mean - after - information @ step
        dual = meat @ step
        information = information + np.outer(miss, dual) / (dual @ step)
        surprise = _size(miss, ~held, meat, n) / before
        if surprise > 1:
            damping = 2 * damping + 0.5
        elif surprise < 0.5:
            damping /= 3
        if _size(after, ~clipped, meat, n) < 2 * before:
            state, now = trial, then
    at_bound = np.zeros(len(in_score), bool)
    at_bound[in_score] = held
    return Root(discretization, state, now, at_bound, distance)
