"""One common factor of some items, by maximum likelihood on the values that rows have.

The items' means are μ and their covariance is λλ′ + diag(ψ). A ψ may be negative.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from meerr._arrays import Array, apply_rows, by_row, row_dot
from meerr.resources import require_memory

_ITERATIONS = 200
_HALVINGS = 30
_CLOSE = 1e-16  # a squared distance from the maximum, for each row
_DETERMINED = 1e-8  # the least information in any direction, on a unit diagonal


@dataclass(frozen=True)
class Items:
    """Standardised values (n, K), with their totals in each pattern of gaps."""

    values: Array  # 0 where missing
    weights: Array
    pattern: Array  # (n,), codes
    present: Array  # (patterns, K)
    mass: Array  # (patterns,)
    sums: Array  # (patterns, K)
    products: Array  # (patterns, K, K)

    @classmethod
    def of(cls, values: Array, weights: Array) -> "Items":
        """Group rows whose missing values are NaN."""
        seen, (n, k) = np.isfinite(values), values.shape
        pattern = np.zeros(n, int)
        for byte in np.packbits(seen, axis=1).T:
            pattern = pd.factorize(256 * pattern + byte)[0]
        present = np.zeros((pattern.max() + 1, k), bool)
        present[pattern] = seen
        require_memory(8.0 * present.size * k, "The items' patterns of missing values")
        total = sparse.csr_array((weights, (pattern, np.arange(n))))
        values = np.where(seen, values, 0)
        if len(present) == 1:
            products = (by_row(weights, values).T @ values)[None]
        else:
            products = np.stack([total @ by_row(each, values) for each in values.T], 1)
        return cls(
            values, weights, pattern, present, total.sum(1), total @ values, products
        )

    @property
    def together(self) -> Array:
        """The weight of the rows that have each pair of items."""
        return np.asarray(by_row(self.mass, self.present).T @ self.present)

    @property
    def correlations(self) -> Array:
        """Each pair's mean product, or 0 if no row has both."""
        return np.asarray(self.products.sum(axis=0) / (self.together + 1e-300))


@dataclass(frozen=True)
class CommonFactor:
    """The likelihood at ``x``, which holds μ, then λ, then ψ."""

    items: Items
    x: Array

    @classmethod
    def start(cls, items: Items) -> Array:
        """Return rough values, from the first principal component."""
        values, vectors = np.linalg.eigh(items.correlations)
        loadings = np.clip(0.8 * vectors[:, -1] * np.sqrt(values[-1]), -0.9, 0.9)
        loadings *= np.sign(loadings[0]) or 1
        return np.concatenate([0 * loadings, loadings, 1 - loadings**2])

    @classmethod
    def fit(cls, items: Items, start: Array) -> "CommonFactor | None":
        """Climb by Fisher scoring. Return None unless the items determine a maximum."""
        point = cls(items, start)
        for _ in range(_ITERATIONS):
            size = np.sqrt(np.diag(point.information)) + 1e-300
            scaled = point.information / np.outer(size, size)
            if not np.linalg.eigvalsh(scaled)[0] > _DETERMINED:
                return None
            step = np.linalg.solve(point.information, point.score)
            if step @ point.score < _CLOSE * items.mass.sum():
                return point
            tried = (cls(items, point.x + step / 2**k) for k in range(_HALVINGS))
            least = point.log_likelihood - 1e-13 * abs(point.log_likelihood)
            better = next(
                (each for each in tried if each.log_likelihood >= least), None
            )
            if better is None:
                return None
            point = better
        return None

    @property
    def _loadings(self) -> Array:
        return np.split(self.x, 3)[1]

    @cached_property
    def _both(self) -> Array:
        return np.asarray(self.items.present[:, :, None] & self.items.present[:, None])

    @cached_property
    def _covariances(self) -> Array:
        """That of each pattern's items, with the identity for those that it lacks."""
        _, loadings, variances = np.split(self.x, 3)
        whole = np.outer(loadings, loadings) + np.diag(variances)
        return np.where(self._both, whole, np.eye(len(whole)))

    @cached_property
    def _precisions(self) -> Array:
        return np.asarray(np.linalg.inv(self._covariances) * self._both)

    @cached_property
    def _about_means(self) -> tuple[Array, Array]:
        """Each pattern's sums and products of deviations."""
        items, means = self.items, np.split(self.x, 3)[0]
        sums = items.sums - np.outer(items.mass, means)
        crossed = items.sums[:, :, None] * means + means[:, None] * sums[:, None]
        return sums, items.products - crossed

    @cached_property
    def log_likelihood(self) -> float:
        """Minus infinity where the covariance is not one."""
        try:
            roots = np.einsum("pkk->pk", np.linalg.cholesky(self._covariances))
        except np.linalg.LinAlgError:
            return -np.inf
        squares = np.sum(self._precisions * self._about_means[1])
        return float(-self.items.mass @ np.log(roots).sum(axis=1) - squares / 2)

    @cached_property
    def _excess(self) -> tuple[Array, Array]:
        """Each pattern's gradients in the means, and twice those in the covariance."""
        precisions, (sums, products) = self._precisions, self._about_means
        expected = by_row(self.items.mass, precisions)
        return apply_rows(
            precisions, sums
        ), precisions @ products @ precisions - expected

    @cached_property
    def score(self) -> Array:
        """The gradient in ``x``."""
        by_mean, excess = (each.sum(axis=0) for each in self._excess)
        return np.concatenate([by_mean, excess @ self._loadings, np.diag(excess) / 2])

    def _curvature(self, by_mean: Array, excess: Array) -> Array:
        """Return minus the Hessian, given the `_excess`."""
        loadings, a = self._loadings, self._precisions
        weighted = by_row(self.items.mass, a)
        c = excess + weighted / 2
        al, cl = a @ loadings, c @ loadings
        of_loadings = np.tensordot(al @ loadings, c, 1) + np.tensordot(
            cl @ loadings, a, 1
        )
        of_loadings += al.T @ cl + cl.T @ al - excess.sum(axis=0)
        crossed = np.sum(c * al[:, None] + a * cl[:, None], axis=0)
        mean_loading = np.tensordot(by_mean @ loadings, a, 1) + al.T @ by_mean
        mean_variance = np.sum(a * by_mean[:, None], axis=0)
        return np.block(
            [
                [weighted.sum(axis=0), mean_loading, mean_variance],
                [mean_loading.T, of_loadings, crossed],
                [mean_variance.T, crossed.T, np.sum(a * c, axis=0)],
            ]
        )

    @cached_property
    def information(self) -> Array:
        """The expectation of minus the Hessian, were gaps due to chance alone."""
        return self._curvature(*(0 * each for each in self._excess))

    @cached_property
    def _whitened(self) -> Array:
        """Each row's deviations, times their precision."""
        items = self.items
        deviations = items.values - np.split(self.x, 3)[0]
        if len(items.mass) == 1:
            return np.asarray((self._precisions[0] @ deviations.T).T)
        each = (own[items.pattern] for own in np.swapaxes(self._precisions, 0, 1))
        return np.array([row_dot(own, deviations) for own in each]).T

    def _of_rows(self, by_pattern: Array) -> Array:
        return by_pattern if len(by_pattern) == 1 else by_pattern[self.items.pattern]

    def shares_in(self, slopes: Array) -> Array:
        """Return the rows' shares in the error of ``x @ slopes``."""
        own, precisions = self._whitened.T, self._precisions
        pulls = self._of_rows(precisions @ self._loadings).T
        diagonal = self._of_rows(np.einsum("pkk->pk", precisions)).T
        by_loading = own * (self._loadings @ own) - pulls
        scores = np.vstack([own, by_loading, (own**2 - diagonal) / 2])
        # The Hessian itself stays right where gaps depend on the values that were seen.
        solved = np.linalg.solve(self._curvature(*self._excess), slopes)
        return np.asarray((solved.T @ (scores * self.items.weights)).T)

    def freed(self, j: Array, k: Array) -> tuple[Array, Array, Array]:
        """Let the errors of each of some pairs of items covary, in turn.

        Returns the rows' terms (n, pairs) of the score tests; the information on each
        covariance; and how far ``x`` moves for a unit of each (pairs, 3K).
        """
        precisions, mass, own = self._precisions, self.items.mass, self._whitened.T
        pulls = by_row(mass, precisions @ self._loadings)
        first, second = precisions[:, j], precisions[:, k]
        with_loadings = np.einsum("pq,pqm->qm", pulls[:, k], first)
        with_loadings += np.einsum("pq,pqm->qm", pulls[:, j], second)
        with_variances = np.tensordot(mass, first * second, 1)
        crossed = np.hstack([0 * with_loadings, with_loadings, with_variances])
        between = precisions[:, j, k]
        information = mass @ (precisions[:, j, j] * precisions[:, k, k] + between**2)
        moves = -np.linalg.solve(self.information, crossed.T).T
        terms = (own[j] * own[k] - self._of_rows(between).T) * self.items.weights
        terms -= self.shares_in(crossed.T).T
        return terms.T, information + row_dot(moves, crossed), moves
