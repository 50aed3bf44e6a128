"""The linear predictor, as ``eta(x, z) = curves(x) @ loadings(z, beta)``.

The curves are shared by all rows and the first is constant. The integrals see a row
only through its few loadings, which is what spares the engine from clustering Z.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, slices


@dataclass(frozen=True)
class Mean(ABC):
    """A linear predictor bound to rows.

    The engine's coefficients are whitened: the user's are ``unwhiten @ beta``.
    """

    curves: Callable[[Array], Array]  # (J,) -> (J, T)
    unwhiten: Array  # (p, p)
    start: Array | None  # given when the predictor is not linear in beta

    @abstractmethod
    def take(self, index: Array) -> "Mean":
        """Select rows."""

    @abstractmethod
    def loadings(self, beta: Array) -> Array:
        """Return each row's weights on the curves, (n, T)."""

    @abstractmethod
    def pull_back(self, beta: Array, by_loading: Array) -> Array:
        """Turn derivatives in the loadings (n, T) into those in beta (n, p)."""

    def at(self, beta: Array, x: Array) -> Array:
        """Return the predictor with one latent value for each row."""
        return np.einsum("nt,nt->n", self.curves(x), self.loadings(beta))


@dataclass(frozen=True)
class FactoredMean(Mean):
    """A design whose every column is a function of X times a function of Z."""

    columns: Array  # (n, p), the functions of Z
    mixing: Array  # (p, T), each column's function of X in terms of the curves
    offset: Array  # (n,)

    def take(self, index: Array) -> "FactoredMean":
        return replace(self, columns=self.columns[index], offset=self.offset[index])

    def loadings(self, beta: Array) -> Array:
        out = self.columns @ ((self.unwhiten @ beta)[:, None] * self.mixing)
        out[:, 0] += self.offset
        return out

    def pull_back(self, beta: Array, by_loading: Array) -> Array:
        out = np.empty(self.columns.shape)
        for part in slices(len(out), 4096):
            scaled = (by_loading[part] @ self.mixing.T) * self.columns[part]
            np.matmul(scaled, self.unwhiten, out=out[part])
        return out


@dataclass(frozen=True)
class TabulatedMean(Mean):
    """Any other predictor, evaluated at fixed values of X and interpolated.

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
        moved = (self.loadings(beta + h) for h in self.step * np.eye(len(beta)))
        rises = [np.einsum("nt,nt->n", by_loading, other - base) for other in moved]
        return np.column_stack(rises) / self.step
