"""The penalised likelihood of readings and outcomes, summed over each row's points.

Every channel is ``sum_k loading_k(z) curve_k(x)``, and each parameter is the weight of
one column of z in one loading. Groups of parameters have normal priors, some of whose
sds are estimated (Wood and Fasiolo, *A generalized Fellner-Schall method for smoothing
parameter optimization*).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from meerr._arrays import Array, by_row, row_dot
from meerr.core.observations import Sampling
from meerr.learnt.laws import Law
from meerr.resources import report_step

_ITERATIONS = 12
_CLOSE = 0.05  # a gain in log likelihood
_FAITH = 1.0  # in a prior's usual sd, in parameters' worth
_MOST_LEVERAGE = 0.8


@dataclass(frozen=True)
class Points:
    """Some rows, each with a few values that its X may have."""

    columns: Array  # (n, q), the functions of the covariates
    x: Array  # (n, J)
    curves: Array  # (n, J, K), the functions of X
    log_weight: Array  # (n, J), of the readings, or of X if its density is not learnt


@dataclass(frozen=True)
class Terms:
    """Where each parameter acts. The last channel is the log density of X."""

    channel: Array  # (P,)
    column: Array
    curve: Array
    group: Array
    usual_sd: Array  # (groups,), of their priors; negative if it is not estimated

    def loadings(self, vector: Array, columns: Array, size: tuple[int, int]) -> Array:
        """Return them (n, channels, K), from one vector or from one for each row."""
        place = self.channel * size[1] + self.curve
        weights = np.zeros((columns.shape[1], size[0] * size[1]))
        if vector.ndim == 1:
            np.add.at(weights, (self.column, place), vector)
            return np.reshape(columns @ weights, (-1, *size))
        onto = np.eye(weights.shape[1])[place]
        return np.reshape((vector * columns[:, self.column]) @ onto, (-1, *size))


def normalised(log: Array) -> tuple[Array, Array]:
    """Return the shares that log weights give along rows, and their log total."""
    peak = log.max(axis=1, keepdims=True)
    weights = np.exp(np.maximum(log - peak, -300))
    total = weights.sum(axis=1, keepdims=True)
    return weights / total, (peak + np.log(total))[:, 0]


@dataclass(frozen=True)
class Model:
    """The law of the outcome, and how its channels and the density of X are made."""

    law: Law
    terms: Terms
    grid: Array  # (G, K), the curves at even steps over the support of X; or no rows

    def loadings(self, vector: Array, points: Points) -> Array:
        """Return the rows' weights on the curves, (n, channels, K)."""
        size = len(self.law.channels) + 1, points.curves.shape[2]
        return self.terms.loadings(vector, points.columns, size)

    def channels(self, loadings: Array, points: Points) -> Array:
        """Return them at the points, (channels, n, J), with the log weights last."""
        values = loadings @ points.curves.transpose(0, 2, 1)
        values = np.ascontiguousarray(values.transpose(1, 0, 2))
        values[-1] += points.log_weight
        return values

    def likelihood(
        self, vector: Array, points: Points, y: Array
    ) -> tuple[Array, Array]:
        """Return the rows' log likelihoods, and their scores (n, P)."""
        loadings, terms = self.loadings(vector, points), self.terms
        channels = self.channels(loadings, points)
        log, slopes = self.law.scores(y[:, None], channels)
        posterior, total = normalised(log + channels[-1])
        slopes = np.concatenate([slopes * posterior, posterior[None]])
        by_loading = slopes.transpose(1, 0, 2) @ points.curves
        if len(self.grid):
            prior, level = normalised(loadings[:, -1] @ self.grid.T)
            by_loading[:, -1] -= prior @ self.grid
            total -= level
        scores = by_loading[:, terms.channel, terms.curve]
        return total, scores * points.columns[:, terms.column]


@dataclass(frozen=True)
class Maximum:
    """The estimates, with the priors' precisions and the rows' scores."""

    vector: Array
    precisions: Array  # (P,)
    scores: Array  # (n, P)
    weights: Array

    @cached_property
    def information(self) -> Array:
        """The scores' outer product, without the priors."""
        rooted = by_row(np.sqrt(self.weights), self.scores)
        return np.asarray(rooted.T @ rooted)

    @cached_property
    def covariance(self) -> Array:
        """That of Laplace's approximation to the posterior."""
        total = self.information + np.diag(self.precisions)
        root = linalg.lapack.dtrtri(np.linalg.cholesky(total), lower=1)[0]
        return np.asarray(root.T @ root)

    @property
    def gradient(self) -> Array:
        """That of the penalised likelihood."""
        return np.asarray(self.weights @ self.scores - self.precisions * self.vector)

    def without_own(self, sampling: Sampling) -> Array:
        """Return each row's vector had its unit been left out, by one Newton step."""
        pulls = by_row(self.weights, self.scores @ self.covariance)
        kept = 1 - np.minimum(row_dot(pulls, self.scores), _MOST_LEVERAGE)
        pulls, unit = by_row(1 / kept, pulls), sampling.unit_of_row()
        for cluster in np.flatnonzero(np.bincount(unit) > 1):
            rows = unit == cluster
            pulls[rows] = self._pull_of(rows)
        return np.asarray(self.vector - pulls)

    def _pull_of(self, rows: Array) -> Array:
        """Return the step that several rows cause, with the others' information."""
        root = np.sqrt(self.weights[rows])
        scores = by_row(root, self.scores[rows])
        if len(scores) > len(self.vector):
            others = self.information - scores.T @ scores + np.diag(self.precisions)
            return np.linalg.solve(others, root @ scores)
        pulls = scores @ self.covariance
        kept = np.eye(len(root)) - pulls @ scores.T
        return np.asarray(np.linalg.solve(kept, root) @ pulls)


def _with_priors_estimated(now: Maximum, terms: Terms) -> Maximum:
    usual, group = terms.usual_sd, terms.group
    used = np.bincount(group, 1 - now.precisions * np.diag(now.covariance))
    ahead = now.vector + now.covariance @ now.gradient
    variances = (np.bincount(group, ahead**2) + _FAITH * usual**2) / (used + _FAITH)
    moved = replace(now, precisions=1 / np.where(usual > 0, variances, usual**2)[group])
    vars(moved)["information"] = now.information
    return moved


def maximize(
    model: Model,
    points: Points,
    y: Array,
    weights: Array,
    start: tuple[Array, Array],
    iterations: int = _ITERATIONS,
) -> Maximum:
    """Climb from a vector and its precisions, with the scores' outer product."""
    # Unequal weights leave fewer rows' worth of evidence than they add up to.
    weights = weights * weights.sum() / (weights @ weights)
    each, scores = model.likelihood(start[0], points, y)
    now, length = Maximum(*start, scores, weights), 1.0
    for iteration in range(iterations):
        report_step("learning the predictive distribution")
        if iteration > 1:
            now = _with_priors_estimated(now, model.terms)
        step = now.covariance @ now.gradient
        if (promised := step @ now.gradient) < 2 * _CLOSE:
            break
        for _ in range(8):
            vector = now.vector + length * step
            trial, scores = model.likelihood(vector, points, y)
            cost = now.precisions @ (vector**2 - now.vector**2) / 2
            gain = weights @ (trial - each) - cost
            # The next step is as long as the parabola through this one says.
            bend = 2 * (1 - gain / (length * promised)) if np.isfinite(gain) else np.inf
            length = min(length / np.clip(bend, 0.6, 5), 1.3)
            if gain > 0:
                now, each = Maximum(vector, now.precisions, scores, weights), trial
                break
        else:
            break
    return now
