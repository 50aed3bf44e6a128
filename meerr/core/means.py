"""The linear predictor, bound to rows.

Most have the form ``eta(x, z) = curves(x) @ loadings(z, beta)``. The curves are shared
by all rows and the first is constant. The integrals see a row only through its few
loadings, which is what spares them from clustering Z.

One latent variable is an array (n,), and several are (n, d).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from meerr._arrays import Array, by_row, row_dot, slices, take_rows
from meerr.numerics.jacobian import jacobian

_VALUES_AT_ONCE = 20_000
_ROWS_AT_ONCE = 4096  # keeps a product in the cache
# Values of the latent variables for every row, each with its probability.
Points = Iterable[tuple[Array, float]]


def _batches(points: Points) -> Iterator[list[tuple[Array, float]]]:
    batch = []
    for point in points:
        batch.append(point)
        if len(batch) * len(point[0]) >= _VALUES_AT_ONCE:
            yield batch
            batch = []
    if batch:
        yield batch


@dataclass(frozen=True)
class BoundMean:
    """A predictor whose latent variables are set, or averaged out."""

    predictor: Callable[[Array], Array]  # beta -> (n,)
    gradient: Callable[[Array], Array]  # beta -> (n, p)


@dataclass(frozen=True)
class Mean(ABC):
    """A linear predictor in whitened coefficients: users see ``unwhiten @ beta``."""

    unwhiten: Array  # (user's coefficients, p)
    start: Array | None  # given when the predictor is not linear in beta

    @abstractmethod
    def take(self, index: Array) -> "Mean":
        """Select rows."""

    @abstractmethod
    def averaged(self, points: Points) -> BoundMean:
        """Return the predictor's expectation over some values of X."""

    def bound(self, x: Array) -> BoundMean:
        """Return the predictor with one latent value for each row."""
        return self.averaged([(x, 1.0)])

    def at(self, beta: Array, x: Array) -> Array:
        """Evaluate the predictor with one latent value for each row."""
        return self.bound(x).predictor(beta)


@dataclass(frozen=True)
class CurveMean(Mean):
    """A predictor of the form ``curves(x) @ loadings(z, beta)``."""

    curves: Callable[[Array], Array]  # (J,) or (J, d) -> (J, T)

    @abstractmethod
    def take(self, index: Array) -> "CurveMean":
        """Select rows."""

    @abstractmethod
    def loadings(self, beta: Array) -> Array:
        """Return each row's weights on the curves, (n, T)."""

    @abstractmethod
    def pull_back(self, beta: Array, by_loading: Array) -> Array:
        """Turn derivatives in the loadings (n, T) into those in beta (n, p)."""

    def averaged(self, points: Points) -> BoundMean:
        parts = (self._total(batch) for batch in _batches(points))
        return self.with_curves(sum(parts, next(parts)))

    def _total(self, batch: list[tuple[Array, float]]) -> Array:
        """Sum the curves over some points, in one call of the formula."""
        x, shares = zip(*batch)
        curves = self.curves(np.concatenate(x))
        return np.tensordot(shares, curves.reshape(len(x), -1, curves.shape[1]), 1)

    def with_curves(self, curves: Array) -> BoundMean:
        """Return the predictor, given each row's values of the curves."""
        return BoundMean(
            predictor=lambda beta: row_dot(curves, self.loadings(beta)),
            gradient=lambda beta: self.pull_back(beta, curves),
        )


@dataclass(frozen=True)
class FactoredMean(CurveMean):
    """A design whose every column is a function of X times a function of Z."""

    columns: Array  # (n, p), the functions of Z
    mixing: Array  # (p, T), each column's function of X in terms of the curves
    offset: Array  # (n,)

    def take(self, index: Array) -> Self:
        columns = take_rows(self.columns, index)
        return replace(self, columns=columns, offset=self.offset[index])

    def loadings(self, beta: Array) -> Array:
        weights = by_row(self.unwhiten @ beta, self.mixing)
        out: Array = (weights.T @ self.columns.T).T  # with rows along memory
        out[:, 0] += self.offset
        return out

    def pull_back(self, beta: Array, by_loading: Array) -> Array:
        out = np.empty((self.unwhiten.shape[1], len(self.columns)))
        # Rows run along memory, as they do in the columns.
        for part in slices(len(self.columns), _ROWS_AT_ONCE):
            scaled = self.mixing @ by_loading[part].T
            scaled *= self.columns[part].T
            out[:, part] = self.unwhiten.T @ scaled
        return out.T


@dataclass(frozen=True)
class MembersMean(FactoredMean):
    """One whose functions of Z hold readings, beside their group's true mean."""

    # (n, p) by the latent variable's position: the slopes of ``columns`` in its reading
    by_reading: Mapping[int, Array]
    # The same, for their covariances with it within groups, through the other factors
    with_reading: Mapping[int, Array]

    def take(self, index: Array) -> Self:
        by_reading, with_reading = (
            {k: own[index] for k, own in each.items()}
            for each in (self.by_reading, self.with_reading)
        )
        taken = super().take(index)
        return replace(taken, by_reading=by_reading, with_reading=with_reading)


@dataclass(frozen=True)
class TabulatedMean(CurveMean):
    """Any other predictor in one latent variable, tabulated in X and interpolated.

    ``evaluate(coefficients, index)`` returns the loadings of the indexed rows.
    """

    evaluate: Callable[[Array, Array], Array]
    index: Array
    step: float

    def take(self, index: Array) -> "TabulatedMean":
        return replace(self, index=self.index[index])

    def loadings(self, beta: Array) -> Array:
        return self.evaluate(self.unwhiten @ beta, self.index)

    def pull_back(self, beta: Array, by_loading: Array) -> Array:
        base = self.loadings(beta)

        def rise(beta: Array) -> Array:
            return row_dot(by_loading, self.loadings(beta) - base)

        return jacobian(rise, beta, self.step, np.zeros(len(base))).T


@dataclass(frozen=True)
class PointwiseMean(Mean):
    """Any other predictor in several latent variables, evaluated as it is written.

    Both functions take the user's coefficients, the rows' positions and their X.
    """

    evaluate: Callable[[Array, Array, Array], Array]
    differentiate: Callable[[Array, Array, Array], Array]
    index: Array

    def take(self, index: Array) -> "PointwiseMean":
        return replace(self, index=self.index[index])

    def averaged(self, points: Points) -> BoundMean:
        listed = list(points)

        def expect(function: Callable[..., Array], beta: Array) -> Array:
            coefficients = self.unwhiten @ beta
            parts = (function(coefficients, self.index, x) * s for x, s in listed)
            return sum(parts, next(parts))

        if self.start is None:
            zero = np.zeros(len(self.unwhiten))
            offset = expect(self.evaluate, zero)
            design = expect(self.differentiate, zero) @ self.unwhiten
            return BoundMean(lambda beta: offset + design @ beta, lambda beta: design)
        return BoundMean(
            predictor=lambda beta: expect(self.evaluate, beta),
            gradient=lambda beta: expect(self.differentiate, beta) @ self.unwhiten,
        )
