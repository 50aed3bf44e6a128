"""Least squares after centring, corrected for the error that the centring leaves.

A centring is a matrix M for which W M is symmetric, W being the weights. With a design
D whose errors are E, the normal equations D'W M D exceed the true ones by E'W M E. Its
expectation involves only the entries of M between rows that share an error.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from meerr._arrays import Array, by_row, row_dot, solve_scaled
from meerr.core.means import BoundMean
from meerr.core.problem import Problem
from meerr.groups.sums import Groups

Pairs = Sequence[tuple[Array, Array]]


@dataclass(frozen=True)
class Centering(ABC):
    """Takes out of each row some or all of what it shares with its groups."""

    weights: Array
    subject: Array | None  # codes of the rows that share an error, if any do

    is_projection: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, values: Array) -> Array:
        """Return ``M @ values``."""

    @abstractmethod
    def own(self, values: Array) -> Array:
        """Return the same, with M kept only between rows that share an error."""

    @property
    def kept(self) -> Array | float:
        """The diagonal of M, for a projection."""
        return 1.0

    def spread(self, values: Array) -> Array:
        """Share out what each row's error adds to a total, as the centring does."""
        return values


@dataclass(frozen=True)
class NoisyDesign:
    """Unbiased estimates of a design's columns, in the user's coefficients.

    Each of the ``errors`` is a pair (left, right) over the ``noisy`` columns. For two
    rows i and j that share an error, the sum of ``outer(left[i], right[j])`` estimates
    the covariance of row i's columns with the error in row j's. If a column without
    error shares in that, ``of_residuals`` has the errors' own covariance.
    """

    columns: Array  # (n, p)
    y: Array  # less any offset
    unwhiten: Array
    noisy: Array  # (p,), marks
    errors: Pairs = ()
    of_residuals: Pairs | None = None

    @classmethod
    def exact(cls, problem: Problem, mean: BoundMean) -> "NoisyDesign":
        """Take a bound mean's design as free of error."""
        zero, unwhiten = np.zeros(problem.p), problem.mean.unwhiten
        columns = mean.gradient(zero) @ np.linalg.inv(unwhiten)
        y = problem.y - mean.predictor(zero)
        return cls(columns, y, unwhiten, np.zeros(problem.p, bool))

    @property
    def as_exact(self) -> "NoisyDesign":
        """The same columns, with no allowance for their error."""
        return NoisyDesign(self.columns, self.y, self.unwhiten, self.noisy)

    def residuals(self, beta: Array) -> Array:
        """Return the outcomes less the mean, at internal coefficients."""
        return np.asarray(self.y - self.columns @ (self.unwhiten @ beta))


@dataclass(frozen=True)
class NormalEquations:
    """A noisy design under a centring. Coefficients are the internal ones."""

    design: NoisyDesign
    centering: Centering
    # Whether to allow for the error that the error-free columns absorb too.
    projected: bool = True

    @cached_property
    def _centered(self) -> Array:
        return self.centering(self.design.columns)

    @cached_property
    def gradient(self) -> Array:
        """The centred design, (n, p)."""
        return np.asarray((self.design.unwhiten.T @ self._centered.T).T)

    @property
    def _partner(self) -> Array:
        """The design that the centred one multiplies. Centred, it rounds less."""
        return self._centered if self.centering.is_projection else self.design.columns

    @cached_property
    def _y(self) -> Array:
        return self.centering(self.design.y)

    @cached_property
    def _plain(self) -> Array:
        """The centred error-free columns, orthonormal under the centring."""
        plain, weights = ~self.design.noisy, self.centering.weights
        centered = self._centered[:, plain]
        gram = by_row(weights, centered).T @ self._partner[:, plain]
        size = np.sqrt(np.abs(np.diag(gram))) + 1e-300
        values, vectors = np.linalg.eigh(gram / size / size[:, None])
        keep = values > 1e-14
        return np.asarray(centered / size @ (vectors[:, keep] / np.sqrt(values[keep])))

    def _in_plain(self, values: Array) -> Array:
        """Return what the error-free columns absorb of a row's own error."""
        plain, weights = self._plain, self.centering.weights
        if self.centering.subject is None:
            return by_row(weights * row_dot(plain, plain), values)
        subjects = Groups.of(self.centering.subject)
        totals = (subjects.own_totals(by_row(weights * v, plain)) for v in values.T)
        return np.column_stack([row_dot(plain, own) for own in totals])

    def _staying(self, errors: Pairs) -> Pairs:
        """Keep of each pair only the part that stays in the equations."""
        pairs = []
        for left, right in errors:
            kept = self.centering.own(right)
            if self.projected and not self.design.noisy.all():
                kept = kept - self._in_plain(right)
            pairs.append((left, by_row(self.centering.weights, kept)))
        return pairs

    @cached_property
    def _errors(self) -> Pairs:
        return self._staying(self.design.errors)

    @property
    def _to_noisy(self) -> Array:
        return np.asarray(self.design.unwhiten[self.design.noisy])

    @cached_property
    def seen(self) -> Array:
        """The matrix of the ordinary normal equations."""
        weighted = by_row(self.centering.weights, self.gradient)
        matrix = weighted.T @ self._partner @ self.design.unwhiten
        return np.asarray((matrix + matrix.T) / 2)

    @cached_property
    def noise(self) -> Array:
        """The part of `seen` that the errors account for."""
        total = np.zeros((len(self._to_noisy),) * 2)
        for left, right in self._errors:
            total += left.T @ right
        return np.asarray(self._to_noisy.T @ total @ self._to_noisy)

    @property
    def information(self) -> Array:
        """The corrected matrix."""
        return np.asarray(self.seen - self.noise)

    @property
    def reliability(self) -> float:
        """The least share of any combination of columns that is not error."""
        shares = np.linalg.eigvals(solve_scaled(self.seen, self.noise))
        return float(1 - shares.real.max())

    @cached_property
    def _total(self) -> Array:
        total = (self.centering.weights * self._y) @ self._partner
        return np.asarray(total @ self.design.unwhiten)

    def solve(self) -> Array:
        """Return the coefficients."""
        return solve_scaled(self.information, self._total)

    def residuals(self, beta: Array) -> Array:
        """Return the centred residuals."""
        return np.asarray(self._y - self.gradient @ beta)

    def excess(self, beta: Array) -> Array:
        """Return what the errors take from each row's ordinary term, (n, p)."""
        noisy = self._to_noisy @ beta
        total = np.zeros((len(noisy), len(self.design.y))).T
        for left, right in self._errors:
            total += by_row(right @ noisy, left)
        return np.asarray((self._to_noisy.T @ self.centering.spread(total).T).T)

    @cached_property
    def _of_residuals(self) -> Pairs:
        own = self.design.of_residuals
        return self._errors if own is None else self._staying(own)

    def square_slope(self, beta: Array) -> Array:
        """Return the gradient of the corrected sum of squares."""
        noisy = self._to_noisy @ beta
        slope = np.zeros(len(noisy))
        for left, right in self._of_residuals:
            slope += (right @ noisy) @ left + (left @ noisy) @ right
        return np.asarray(2 * (self.seen @ beta - self._total) - slope @ self._to_noisy)

    def excess_square(self, beta: Array) -> Array:
        """Return what the errors add to each row's weighted squared residual."""
        noisy, total = self._to_noisy @ beta, np.zeros(len(self.design.y))
        for left, right in self._of_residuals:
            total += (left @ noisy) * (right @ noisy)
        return self.centering.spread(total)

    def terms(self, beta: Array) -> Array:
        """Return the rows' terms, (n, p). Those of a group have mean 0 together."""
        projects = self.centering.is_projection
        residuals = self.residuals(beta) if projects else self.design.residuals(beta)
        ordinary = by_row(self.centering.weights * residuals, self.gradient)
        return np.asarray(ordinary + self.excess(beta))
