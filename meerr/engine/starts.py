"""Start values: a first working density, and a search when the mean has many roots."""

from dataclasses import replace

import numpy as np

from meerr._arrays import Array, subsample
from meerr.design.problem import Problem, State
from meerr.distributions.working import WorkingDensity
from meerr.engine.likelihood import hold_sigma, maximize
from meerr.engine.regression import regress
from meerr.engine.steps import Bounds
from meerr.errors import FitError
from meerr.resources import report_step

_TRIALS, _FINALISTS, _SEARCH_ROWS = 120, 6, 250


def _search_rows(problem: Problem, times: int = 1) -> Array:
    return subsample(problem.n, times * max(_SEARCH_ROWS, 30 * problem.p))


def _steepness(betas: Array) -> Array:
    """Return a log-likelihood penalty for large coefficients, in the last axis.

    A steep mean has narrow peaks of likelihood, many of them there by chance. And of
    solutions that predict alike, the smallest reads best.
    """
    return betas.shape[-1] / 2 * np.log1p(np.sum(betas**2, axis=-1))


def normal_guess(problem: Problem, theta: Array) -> tuple[WorkingDensity, Array, Array]:
    """Match a normal working density to the moments of the measurements.

    Returns it with the mean and sd of each row's X given its measurement.
    """
    w, sd = problem.locate(theta)
    covariates = problem.covariates
    slopes = np.linalg.lstsq(covariates, w - w.mean(), rcond=None)[0]
    expected = w.mean() + covariates @ slopes
    scatter = np.mean((w - expected) ** 2)
    variance = max(scatter - np.mean(sd**2), 0.05 * scatter)
    splines = problem.splines
    spline = splines.approximate(lambda x: -((x - w.mean()) ** 2) / (2 * variance))
    reliability = variance / (variance + sd**2)
    x = np.clip(expected + reliability * (w - expected), *splines.support)
    working = WorkingDensity(splines, spline, slopes / variance)
    return working, x, sd * np.sqrt(reliability)


def search_coefficients(problem: Problem, x: Array, sd: Array) -> list[Array]:
    """Return promising coefficients for a mean function, best first.

    Many random starts descend at once on the squared error of the mean averaged
    over three values of X, which allows for the blur of measurement error.
    """
    index = _search_rows(problem)
    part, x, sd, zero = problem.take(index), x[index], sd[index], np.zeros(problem.p)
    points = [np.clip(x + k * sd, *problem.splines.support) for k in (-1.2, 0, 1.2)]
    design = np.array([part.mean.pull_back(zero, part.mean.curves(v)) for v in points])
    offset = np.array([part.mean.at(zero, v) for v in points])[:, None]

    def evaluate(betas: Array) -> tuple[Array, Array, Array]:
        eta = betas @ design.transpose(0, 2, 1) + offset
        mean = problem.link.mean(eta)
        loss = np.sum((part.y - mean.mean(axis=0)) ** 2, axis=1)
        return eta, mean, np.nan_to_num(loss, nan=np.inf)

    rng = np.random.default_rng(0)
    sizes = np.geomspace(0.2, 4, _TRIALS)[:, None]
    betas = rng.standard_normal((_TRIALS, problem.p)) * sizes
    eta, mean, loss = evaluate(betas)
    damping, identity = np.full(_TRIALS, 0.1), np.eye(problem.p)
    for iteration in range(24):
        report_step("searching for start values")
        if iteration in (6, 12):
            keep = _distinct(mean.mean(axis=0), loss, len(loss) // 2)
            betas, loss, damping = betas[keep], loss[keep], damping[keep]
            eta, mean = eta[:, keep], mean[:, keep]
        slope = np.nan_to_num(problem.link.slope(eta, mean) * np.ones_like(eta))
        gradient = sum(s[:, :, None] * d for s, d in zip(slope / 3, design))
        information = np.swapaxes(gradient, 1, 2) @ gradient
        size = np.trace(information, axis1=1, axis2=2) / problem.p + 1e-100
        score = np.einsum("snp,sn->sp", gradient, part.y - mean.mean(axis=0))
        damped = information + (damping * size)[:, None, None] * identity
        trial = betas + np.linalg.solve(damped, score[:, :, None])[:, :, 0]
        trial_eta, trial_mean, trial_loss = evaluate(trial)
        better = trial_loss < loss
        betas[better], loss[better] = trial[better], trial_loss[better]
        eta[:, better], mean[:, better] = trial_eta[:, better], trial_mean[:, better]
        damping = np.clip(np.where(better, damping / 5, damping * 8), 1e-8, 1e8)
    rank = loss * np.exp(2 * _steepness(betas) / part.n)
    return list(betas[_distinct(mean.mean(axis=0), rank, _FINALISTS)])


def _distinct(fitted: Array, loss: Array, count: int) -> list[int]:
    """Pick the best fits, passing over those that repeat a better one."""
    order = np.argsort(loss)
    if not np.isfinite(loss[order[0]]):
        raise FitError(
            "mean_function gave no finite value at any trial coefficients. Give "
            "start_params at which it is defined."
        )
    chosen = [int(order[0])]
    for i in order[1:]:
        gaps = np.sum((fitted[chosen] - fitted[i]) ** 2, axis=1)
        if len(chosen) < count and gaps.min() > 1e-3 * loss[order[0]]:
            chosen.append(int(i))
    return chosen


def variance_bounds(problem: Problem, state: State, x: Array, sd: Array) -> Bounds:
    """Keep the two variances where the integrals can still be resolved.

    ``sigma`` stays above a twentieth of the scatter that measurement error causes
    in a typical row.
    """
    theta, p = state.theta, problem.p
    lower, upper = np.full(len(theta), -np.inf), np.full(len(theta), np.inf)
    joint = problem.joint(state)
    sides = [np.clip(x + k * sd, *problem.splines.support) for k in (-1, 1)]
    low, high = (joint.stable(problem.mean.at(theta[:p], side)) for side in sides)
    induced = np.median((high - low) ** 2) / 4
    lower[p] = theta[p] * np.clip(0.05**2 * induced, 1e-8, 0.05**2)
    upper[p] = 8 * theta[p]  # the start is half of all the scatter
    w, error_sd = problem.locate(theta)
    if problem.scored[-1]:
        whole = theta[-1] * w.var() / np.mean(error_sd**2)
        lower[-1], upper[-1] = 1e-4 * whole, 0.95 * whole
    return Bounds(lower, upper)


def first_fit(
    problem: Problem, theta: Array, beta: Array | None
) -> tuple[State, Bounds]:
    """Fit the likelihood with a normal working density, from the best start found.

    A known ``sigma`` is approached from above: the likelihood is smoother there.
    """
    p = problem.p
    working, x, sd = normal_guess(problem, theta)
    if beta is None and problem.searched:
        candidates = search_coefficients(problem, x, sd)
    else:
        candidates = [regress(problem, x, beta).beta if beta is None else beta]
    known = problem.family.has_scale and not problem.scored[p]
    loose = hold_sigma(problem, problem.family.has_scale)

    def prepare(beta: Array) -> tuple[State, Bounds]:
        mean = problem.family.clip(problem.link.mean(problem.mean.at(beta, x)))
        start = np.append(beta, theta[p:])
        if problem.family.has_scale:
            squares = (problem.y - mean) ** 2 / problem.family.variance(mean, 1.0)
            start[p] = max(np.mean(squares) / 2, theta[p] if known else 1e-300)
        bounds = variance_bounds(problem, State(start, working), x, sd)
        if known:
            bounds.lower[p] = theta[p]
        return State(start, working), bounds

    starts = [prepare(candidate) for candidate in candidates]
    if len(starts) > 1:
        starts = [_play_off(loose, starts)]
    state, bounds = starts[0]
    part = loose.take(subsample(problem.n, max(1000, 100 * len(theta))))
    state = maximize(part, state, bounds, flexible=False, tolerance=0.5).state
    if known:
        state.theta[p] = theta[p]
    return state, bounds


def _play_off(
    problem: Problem, starts: list[tuple[State, Bounds]]
) -> tuple[State, Bounds]:
    """Climb from each start on coarse nodes, dropping those that fall far behind."""
    part = replace(problem.take(_search_rows(problem, 2)), refine=0.6)
    for iterations in (3, 6, 25):
        climbed = []
        for state, bounds in starts:
            fit = maximize(
                part,
                state,
                bounds,
                flexible=False,
                tolerance=0.3,
                iterations=iterations,
            )
            merit = fit.log_likelihood - _steepness(fit.state.theta[: part.p])
            climbed.append((float(merit), fit.state, bounds))
        climbed.sort(key=lambda entry: -entry[0])
        cut = climbed[0][0] - 5 - 0.3 * part.n / iterations
        starts = [(state, bounds) for merit, state, bounds in climbed if merit > cut]
        if len(starts) == 1:
            break
    return starts[0]
