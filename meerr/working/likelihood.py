"""The working likelihood, which supplies the working density and the start."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, row_dot, solve_scaled
from meerr.core.integrable import Integrable
from meerr.core.joint import State
from meerr.distributions.working import Splines, WorkingDensity
from meerr.errors import FitError
from meerr.quadrature.groups import ErrorGroup, group_rows
from meerr.quadrature.nodes import SHARP, MeanSteepness, needs_new_nodes
from meerr.quadrature.posterior import expectations
from meerr.resources import report_step
from meerr.working.bounds import Bounds
from meerr.working.smoothing import next_weight, rounds_for

_SMOOTHING_ITERATIONS = 25  # after which the weight stays, so that steps can converge
_SECANTS = 4
# Steps crawl if each promises this gain, while the slope falls by under this share.
_FAR, _LEVEL = 50.0, 0.1
_LONGEST_CRAWL = 1e8  # in rows times nodes, which takes a few seconds
_IMPOSSIBLE = (
    "The likelihood cannot be maximised: the model makes some outcomes all but "
    "impossible. Look for gross outliers, or let the mean bend more. For large counts, "
    'use family="negativebinomial". method="regression_calibration" gives a rough fit.'
)
# A sharp outcome's sigma is slow to settle, so its nodes may be this much too fine.
_SPARE = 2.5
# Censored rows reach the support's edge. A spike there, too thin for the normaliser to
# see, would raise their likelihood without end.
_STEEPEST_RISE = 8.0
_USUAL_DESIGN_EFFECT = 2.0  # of unequal weights, which the penalty can ignore


@dataclass(frozen=True)
class WorkingFit:
    """A maximum of the working likelihood."""

    state: State
    log_likelihood: float
    influence: Array  # (n, K + q), of the spline coefficients and the tilt's slopes
    leverage: Array  # (n,)
    # How those would move, to first order, if the fixed part of theta did.
    movement: Callable[[Array], Array]
    penalty: Array  # on the square of each of the `Objective`'s unknowns


@dataclass(frozen=True)
class Point:
    """The likelihood at one value of its unknowns."""

    x: Array
    state: State
    log_likelihood: float
    scores: Array  # sampling weights included
    total: Array  # of the scores
    stiffness: Array  # curvature that the scores' outer product cannot see


def _spline_directions(splines: Splines, flexible: bool) -> tuple[Array, Array]:
    """Return directions for the coefficients, and the roughness of each.

    The first two span the normal densities and are not penalised.
    """
    roughness = splines.roughness
    values, vectors = np.linalg.eigh(roughness.T @ roughness)
    smooth = vectors[:, :3] - vectors[:, :3].mean(axis=0)
    normal = np.linalg.svd(smooth, full_matrices=False)[0][:, :2]
    if not flexible:
        return normal, np.zeros(2)
    return np.hstack([normal, vectors[:, 3:]]), np.append([0, 0], values[3:])


def unseen_directions(problem: Integrable, theta: Array) -> Array:
    """Project on coefficients that these rows lack, as a subsample may a rare level."""
    x = problem.argument(problem.inside(problem.measure(theta)[0]), theta)
    design = problem.mean.bound(x).gradient(problem.beta(theta))
    values, vectors = np.linalg.eigh(design.T @ design)
    unseen = vectors[:, values < 1e-9 * values[-1]]
    return np.asarray(unseen @ unseen.T)


class Objective:
    """The likelihood in one vector: the parameters in score, spline, tilt."""

    def __init__(self, problem: Integrable, start: State, flexible: bool) -> None:
        self.problem = problem
        self.theta = start.theta
        self.flexible = flexible
        layout = problem.layout
        self.directions, rough = _spline_directions(problem.splines, flexible)
        if problem.measured.conditional:  # X given W is known, so this stays flat
            self.directions, rough = self.directions[:, :0], rough[:0]
        with_level = np.column_stack([self.directions, np.ones(problem.splines.size)])
        spline = np.linalg.lstsq(with_level, start.working.coefficients, rcond=None)[0]
        parts = start.theta[layout.in_score], spline[:-1], start.working.slopes
        self.start = np.concatenate(parts)
        self.cuts = np.cumsum([len(parts[0]), len(parts[1])])
        self.roughness = np.zeros(len(self.start))
        self.roughness[slice(*self.cuts)] = rough
        self.of_mean = np.flatnonzero(layout.marks("mean")[layout.in_score])
        self._unseen = unseen_directions(problem, start.theta)
        self._laid_at: State | None = None
        self._spare = 1.0
        self._groups: list[ErrorGroup] = []

    def __call__(self, x: Array, theta: Array | None = None) -> Point:
        report_step("working likelihood")
        problem, splines = self.problem, self.problem.splines
        theta = (self.theta if theta is None else theta).copy()
        theta[problem.layout.in_score], spline, slopes = np.split(x, self.cuts)
        coefficients = self.directions @ spline
        working = WorkingDensity(splines, coefficients, slopes, self.flexible)
        state = State(theta, working)
        joint, rows = problem.joint(state), problem.rows(state)
        laid = self._laid_at
        if laid is None or needs_new_nodes(problem, laid, state, spare=self._spare):
            steepness = MeanSteepness.measure(joint, rows, problem.y)
            self._groups = group_rows(joint, rows, steepness, bounded=True, y=problem.y)
            self._laid_at = state
            self._spare = _SPARE if steepness.spread > SHARP else 1.0
        seen = expectations(joint, rows, self._groups, problem.y)
        log_total, expected = state.working.moments(rows.tilt)
        gap = (seen.basis - expected).T * problem.weights
        by_model = problem.parameter_scores(state, seen.scores).T
        by_tilt = (splines.line @ gap) * problem.working_covariates(theta).T
        scores = np.vstack([by_model, self.directions.T @ gap, by_tilt]).T
        total = float(problem.weights @ (seen.log_likelihood - log_total))
        stiffness = self._stiffness(scores, gap.T)
        return Point(x, state, total, scores, scores.sum(axis=0), stiffness)

    @property
    def size(self) -> int:
        """The pairs of a row and a node, in one pass."""
        noisy = (group for group in self._groups if group.node_map is not None)
        blocks = (each for group in noisy for each in group.blocks)
        return sum((rows.stop - rows.start) * (x.stop - x.start) for rows, x in blocks)

    def of_density(self, moves: Array) -> Array:
        """Turn moves of the unknowns into those of the density's spline and tilt."""
        _, spline, slopes = np.split(moves, self.cuts, axis=-1)
        return np.concatenate([spline @ self.directions.T, slopes], axis=-1)

    def _stiffness(self, scores: Array, gap: Array) -> Array:
        # Where the density has mass and no row lies, the rows' scores do not vary.
        stiffness = np.zeros((scores.shape[1],) * 2)
        own = slice(*self.cuts)
        excess = np.abs(gap.sum(axis=0))
        stiffness[own, own] = (self.directions.T * excess) @ self.directions / 2
        if count := len(self.of_mean):
            typical = np.sum(scores[:, self.of_mean] ** 2) / count
            stiffness[np.ix_(self.of_mean, self.of_mean)] = self._unseen * typical
        return stiffness


def maximize(
    problem: Integrable,
    start: State,
    bounds: Bounds,
    *,
    flexible: bool,
    tolerance: float,
    iterations: int = 60,
) -> WorkingFit:
    """Maximise the working likelihood, with a normal or a flexible density.

    Steps use the scores' outer product, corrected by recent secants. ``tolerance`` is
    in log-likelihood.
    """
    objective = Objective(problem, start, flexible)
    # Unequal weights leave fewer rows' worth of evidence than the likelihood claims.
    surplus = max(np.mean(problem.weights**2) / _USUAL_DESIGN_EFFECT, 1.0)
    rough = objective.roughness * surplus
    point = objective(objective.start)
    if not np.isfinite(point.log_likelihood + point.total.sum()):
        raise FitError(
            "The likelihood is not finite at the start values. Check that the mean is "
            "defined over the range of the measurement, or give start_params."
        )
    bounds = bounds.take(problem.layout.in_score, len(point.x) - objective.cuts[0])
    secants: list[tuple[Array, Array]] = []
    smoothing, crawled = 1.0, 0.0
    settled, rounds = not rough.any(), rounds_for(problem)
    for iteration in range(iterations):
        information = _information(point, problem.weights, secants[-_SECANTS:])
        penalty = smoothing * rough
        gradient = point.total - penalty * point.x
        step, _ = bounds.step(information + np.diag(penalty), gradient, point.x)
        smoothed = iteration >= _SMOOTHING_ITERATIONS
        if rough.any() and not smoothed:
            ahead = (point.x + step) / np.sqrt(surplus)
            smoothing, settled = next_weight(
                information, rough, smoothing, ahead, rounds
            )
            penalty = smoothing * rough
            gradient = point.total - penalty * point.x
            step, _ = bounds.step(information + np.diag(penalty), gradient, point.x)
        if step @ gradient < 2 * tolerance and (settled or smoothed):
            break
        if problem.link.forward is None and len(objective.of_mean):
            # A long step can land on the side of another, lower peak.
            size, move = (np.linalg.norm(v[objective.of_mean]) for v in (point.x, step))
            step *= min(1, 0.2 * (1 + size) / move)
        trial = _search(objective, point, step, float(step @ gradient), penalty)
        if trial is None:
            if not secants:
                break
            secants.clear()
            continue
        fall = point.total - trial.total
        crawls = step @ gradient > _FAR and step @ fall < _LEVEL * step @ gradient
        crawled = crawled + objective.size if crawls else 0.0
        if crawled > _LONGEST_CRAWL:
            raise FitError(_IMPOSSIBLE)
        secants.append((trial.x - point.x, fall))
        point = trial
    hessian = _information(point, problem.weights, []) + np.diag(smoothing * rough)
    centered = point.scores - point.scores.mean(axis=0)
    inverse = solve_scaled(hessian, problem.n * np.eye(len(hessian)))
    influence = (inverse @ centered.T).T
    leverage = row_dot(influence, centered) / (problem.n * problem.weights)

    def movement(theta: Array) -> Array:
        rise = objective(point.x, theta).scores - point.scores
        return objective.of_density(solve_scaled(hessian, rise.sum(axis=0)))

    return WorkingFit(
        state=point.state,
        log_likelihood=point.log_likelihood,
        influence=objective.of_density(influence),
        leverage=leverage,
        movement=movement,
        penalty=smoothing * rough,
    )


def _information(
    point: Point, weights: Array, secants: list[tuple[Array, Array]]
) -> Array:
    scaled = point.scores.T / np.sqrt(weights)
    matrix: Array = scaled @ scaled.T + point.stiffness
    matrix -= np.outer(point.total, point.total) / len(weights)
    # The small ridge covers a level that a subsample of the rows happens to lack.
    matrix += np.diag(1e-8 * np.diag(matrix) + 1e-300)
    for move, fall in secants:
        expected = matrix @ move
        curvature = move @ expected
        if move @ fall > 0.05 * curvature > 0:
            matrix += np.outer(fall, fall) / (move @ fall)
            matrix -= np.outer(expected, expected) / curvature
    return matrix


def _search(
    objective: Objective, point: Point, step: Array, rise: float, penalty: Array
) -> Point | None:
    """Backtrack along a step until the penalised likelihood rises."""
    base = point.log_likelihood - penalty @ point.x**2 / 2
    steepest = max(point.state.working.rise_to_edge, _STEEPEST_RISE)
    length = 1.0
    for _ in range(8):
        try:
            trial = objective(point.x + length * step)
        except FitError:  # a wild step, too steep to integrate
            length /= 10
            continue
        gain = trial.log_likelihood - penalty @ trial.x**2 / 2 - base
        if gain > 0 and np.isfinite(gain + trial.total.sum()):
            if trial.state.working.rise_to_edge <= steepest:
                return trial
            length /= 2
            continue
        best = rise * length / (2 * (rise * length - gain))
        length *= float(np.clip(np.nan_to_num(best), 0.1, 0.5))
    return None
