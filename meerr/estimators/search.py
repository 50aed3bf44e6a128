"""A search for coefficients, when a mean function gives the fit many solutions."""

import numpy as np

from meerr._arrays import Array
from meerr._subsample import subsample
from meerr.core.problem import Problem
from meerr.errors import FitError
from meerr.resources import report_step

_TRIALS = 120
_FINALISTS = 6
_SEARCH_ROWS = 250


def search_rows(problem: Problem, times: int = 1) -> Array:
    """Return the rows that a search looks at."""
    return subsample(problem.n, times * max(_SEARCH_ROWS, 30 * problem.p))


def size_penalty(betas: Array) -> Array:
    """Return a log-likelihood penalty for large coefficients, in the last axis.

    A steep mean has narrow peaks of likelihood, many of them there by chance. And of
    solutions that predict alike, the smallest reads best.
    """
    return np.asarray(betas.shape[-1] / 2 * np.log1p(np.sum(betas**2, axis=-1)))


def search_coefficients(problem: Problem, x: Array, sd: Array) -> list[Array]:
    """Return promising coefficients for a mean function, best first.

    Many random starts descend at once on the squared error of the mean averaged
    over three values of X, which allows for measurement error. ``x`` and ``sd`` have a
    column for each latent variable.
    """
    index = search_rows(problem)
    part = problem.take(index)
    zero = np.zeros(problem.p)
    points = (problem.inside(x[index] + k * sd[index]) for k in (-1.2, 0, 1.2))
    means = [part.mean.bound(part.argument(v, part.layout.start)) for v in points]
    design = np.array([mean.gradient(zero) for mean in means])
    offset = np.array([mean.predictor(zero) for mean in means])[:, None]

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
    rank = loss * np.exp(2 * size_penalty(betas) / part.n)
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
