"""Ordinary regression with the latent variable set to given values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meerr._arrays import Array, solve_scaled
from meerr.design.problem import Problem
from meerr.distributions.links import IDENTITY


@dataclass(frozen=True)
class Regression:
    """A least-squares or quasi-likelihood fit that ignores measurement error."""

    beta: Array
    eta: Array
    mean: Array
    sigma: float
    gradient: Array  # (n, p), of the mean in beta
    weights: Array  # (n,), inverse variances up to a constant
    loss: float
    converged: bool
    curvature: Callable[[], Array]  # minus the Jacobian of the normal equations

    @cached_property
    def _pull(self) -> Array:
        """The change in ``beta`` for a unit rise in each outcome, (n, p)."""
        weighted = self.gradient * self.weights[:, None]
        return weighted @ solve_scaled(self.curvature(), np.eye(len(self.beta)))

    def influence(self, y: Array) -> Array:
        """Return rows whose mean is about the error of ``beta``."""
        return self._pull * (len(y) * (y - self.mean))[:, None]

    def leverage(self) -> Array:
        """Return the diagonal of the hat matrix."""
        return np.einsum("np,np->n", self._pull, self.gradient)


def regress(problem: Problem, x: Array, beta: Array | None = None) -> Regression:
    """Fit the mean at ``X = x`` by damped Gauss-Newton steps."""
    family, link, y = problem.family, problem.link, problem.y
    curves = problem.mean.curves(x)

    def evaluate(beta: Array) -> tuple[Array, Array, float]:
        eta = np.einsum("nt,nt->n", curves, problem.mean.loadings(beta))
        mean = family.clip(link.mean(eta))
        if family.location:
            return eta, mean, float(np.sum((y - mean) ** 2))
        return eta, mean, -2 * float(np.sum(family.logpdf(y, mean, 1.0)))

    def linearize(beta: Array, eta: Array, mean: Array) -> tuple[Array, Array, Array]:
        slope = link.slope(eta, mean) * np.ones(len(y))
        gradient = problem.mean.pull_back(beta, curves * slope[:, None])
        weights = np.ones(len(y)) / family.variance(mean, 1.0)
        return gradient, weights, gradient.T @ (weights * (y - mean))

    if beta is None:
        beta = _first_guess(problem, curves)
    eta, mean, loss = evaluate(beta)
    # From a rough start, a long step can carry a written mean across a pole.
    damping, easing = (1e-12, 10.0) if problem.mean.start is None else (10.0, 2.0)
    converged = False
    for _ in range(300):
        gradient, weights, score = linearize(beta, eta, mean)
        information = gradient.T @ (gradient * weights[:, None])
        ridge = np.eye(len(beta)) * (np.trace(information) / len(beta) + 1e-300)
        pearson = weights @ (y - mean) ** 2
        if not np.isfinite(information.sum() + score.sum()):
            break
        gain = score @ np.linalg.solve(information + 1e-13 * ridge, score)
        # The gain is the squared distance from the root, in units of the variance.
        unit = pearson / len(y) + 1e-16 * (weights @ y**2)
        converged = bool(gain <= 1e-4 * unit)
        # A numerical slope is too rough to get much closer.
        if gain <= (1e-10 if link.forward else 1e-7) * unit:
            break
        while damping < 1e6:
            step = np.linalg.solve(information + damping * ridge, score)
            trial = evaluate(beta + step)
            if trial[2] <= loss + 1e-14 * abs(loss):
                beta, (eta, mean, loss) = beta + step, trial
                damping = max(damping / easing, 1e-12)
                break
            damping = max(10 * damping, 1e-4)
        else:
            break
    sigma = np.sqrt(pearson / max(len(y) - len(beta), 1)) if family.has_scale else 1.0

    def curvature() -> Array:
        """Differentiate afresh: error in X leaves residuals that bend the loss."""
        if link is IDENTITY and family.location and problem.mean.start is None:
            return information
        step = 1e-3 * sigma / np.sqrt(np.diag(information).max() / len(y))
        moved = (beta + h for h in step * np.eye(len(beta)))
        falls = np.array([score - linearize(b, *evaluate(b)[:2])[2] for b in moved])
        matrix = (falls + falls.T) / (2 * step)
        usable = np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0
        return matrix if usable else information

    return Regression(
        beta, eta, mean, sigma, gradient, weights, loss, converged, curvature
    )


def _first_guess(problem: Problem, curves: Array) -> Array:
    """Return the user's start, or least squares on the linked outcome."""
    if problem.mean.start is not None:
        return problem.mean.start
    zero, y = np.zeros(problem.p), problem.y
    if problem.link.forward is None:
        return zero
    target = problem.link.forward(problem.family.clip((y + y.mean()) / 2))
    target = np.where(np.isfinite(target), target, problem.link.forward(y.mean()))
    offset = np.einsum("nt,nt->n", curves, problem.mean.loadings(zero))
    design = problem.mean.pull_back(zero, curves)
    information = design.T @ design + 1e-12 * len(y) * np.eye(problem.p)
    return np.linalg.solve(information, design.T @ (target - offset))
