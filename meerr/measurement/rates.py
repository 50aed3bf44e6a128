"""Rates of misclassification: their parameters, their estimates, and their inverse."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meerr._arrays import Array, by_row

_ROUNDS = 5000
_SETTLED = 1e-9
_LEAST_RATE = 1e-9
# Mistakes that are added to a count of none, so that 95% limits reach three of them, as
# exact limits do. They fade out as the count nears the second number.
_ADDED_MISTAKES = 2.5
_ENOUGH_MISTAKES = 8


@dataclass(frozen=True)
class RateLayout:
    """Matrices (cells, readings, true level, level read), as free parameters.

    Two levels have their sensitivity and specificity, and more their rates of error.
    """

    cells: int
    readings: int
    levels: int
    positive: int = 1  # of two levels, the one that the sensitivity is about

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The true level and the level read, for each parameter of one matrix."""
        if self.levels == 2:
            order = np.array([self.positive, 1 - self.positive])
            return order, order
        true, read = np.nonzero(~np.eye(self.levels, dtype=bool))
        return true, read

    def vector(self, matrices: Array) -> Array:
        """Return the parameters of some matrices, flattened in the last axis."""
        free = matrices[..., self.entries[0], self.entries[1]]
        return np.asarray(free.reshape(*matrices.shape[:-4], -1))

    def matrices(self, vector: Array) -> Array:
        """Invert `vector`."""
        true, read = self.entries
        out = np.zeros((self.cells, self.readings, self.levels, self.levels))
        out[:, :, true, read] = vector.reshape(self.cells, self.readings, -1)
        own = np.arange(self.levels)
        out[:, :, own, own[::-1] if self.levels == 2 else own] = 1 - out.sum(axis=-1)
        return out


def likelihoods(matrices: Array, codes: Array) -> Array:
    """Return the probability of each row's readings at each true level, (n, levels).

    ``matrices`` is (readings, levels, levels), and a missing reading has the code -1.
    """
    padded = np.dstack([matrices, np.ones(matrices.shape[:2])])
    each = [own[:, read].T for own, read in zip(padded, codes.T)]
    return np.asarray(np.prod(each, axis=0))


def separation(matrices: Array, present: Array) -> Array:
    """Return the mean normalised likelihood at each true level, for some readings."""
    levels = range(matrices.shape[-1])
    choices = (levels if each else [-1] for each in present)
    patterns = np.array(list(itertools.product(*choices)))
    own = likelihoods(matrices, patterns)
    return np.asarray(own.T @ _normalised(own))


def unbiased_weights(matrices: Array, codes: Array) -> Array:
    """Return weights on the levels whose mean, given the true one, marks that level.

    For one reading they are the rows of the matrix's inverse.
    """
    out = _normalised(likelihoods(matrices, codes))
    patterns, pattern = np.unique(codes >= 0, axis=0, return_inverse=True)
    for k, present in enumerate(patterns):
        rows = pattern.ravel() == k
        out[rows] = out[rows] @ np.linalg.inv(separation(matrices, present))
    return out


def _normalised(values: Array) -> Array:
    return np.asarray(values / (values.sum(axis=1, keepdims=True) + 1e-300))


def _indicators(codes: Array, levels: int) -> Array:
    """Return (n, readings, levels), which is all 0 for a missing reading."""
    return np.asarray((codes[:, :, None] == np.arange(levels)) * 1.0)


def from_truth(
    codes: Array, truth: Array, weights: Array, levels: int
) -> tuple[Array, Array]:
    """Return the validated rows' rates, and each row's share in their error."""
    read = _indicators(codes, levels)
    true = by_row(weights, np.eye(levels)[truth])
    counts = np.einsum("nk,nrl->rkl", true, read)
    totals = counts.sum(axis=-1, keepdims=True) + 1e-300
    matrices = counts / totals
    residual = read[:, :, None] - matrices * read.sum(axis=-1)[:, :, None, None]
    return matrices, true[:, None, :, None] * residual / totals


def unseen_variances(
    matrices: Array, codes: Array, truth: Array, weights: Array
) -> Array:
    """Return the variance that each rate's rows miss, where it is near 0 or 1.

    A panel with no mistake does not show that there are none. As in Agresti and Coull's
    limits, the variance is taken at a rate that is moved towards a half.
    """
    levels = matrices.shape[-1]
    true, has = by_row(weights, np.eye(levels)[truth]), (codes >= 0).T * 1.0
    n = np.maximum((has @ true) ** 2 / (has @ true**2 + 1e-300), 1)[:, :, None]
    fewer = n * np.minimum(matrices, 1 - matrices)
    added = np.clip((_ENOUGH_MISTAKES - fewer) / 2, 0, _ADDED_MISTAKES) / (levels - 1)
    moved = (n * matrices + added) / (n + 2 * added)
    more = np.maximum(moved * (1 - moved) - matrices * (1 - matrices), 0) / n
    return np.asarray(np.where(added > 0, more, 0))


def from_agreement(codes: Array, weights: Array, levels: int) -> tuple[Array, Array]:
    """Return the latent class estimates, and each row's share in their error.

    The readings are taken to be independent given the true level (Dawid and Skene,
    *Maximum likelihood estimation of observer error-rates using the EM algorithm*).
    """
    patterns, row = np.unique(codes, axis=0, return_inverse=True)
    mass, read = np.bincount(row.ravel(), weights), _indicators(patterns, levels)
    posterior = _normalised(read.sum(axis=1) + 0.1)
    for _ in range(_ROUNDS):
        expected = by_row(mass, posterior)
        counts = np.einsum("nk,nrl->rkl", expected, read) + _LEAST_RATE
        matrices = counts / counts.sum(axis=-1, keepdims=True)
        prior = expected.sum(axis=0) / mass.sum()
        before = posterior
        posterior = _normalised(prior * likelihoods(matrices, patterns))
        if np.abs(posterior - before).max() < _SETTLED:
            break
    # Scores in the logs of all rates, whose sums to 1 make them redundant.
    residual = read[:, :, None] - matrices * read.sum(axis=-1)[:, :, None, None]
    by_rate = posterior[:, None, :, None] * residual
    scores = np.hstack([by_rate.reshape(len(mass), -1), posterior - prior])
    information = scores.T @ by_row(mass, scores)
    moves = scores @ np.linalg.pinv(information, 1e-9, hermitian=True)
    logs = moves[:, :-levels].reshape(by_rate.shape)
    shares = matrices * (logs - (matrices * logs).sum(axis=-1, keepdims=True))
    return matrices, by_row(weights, shares[row.ravel()])
