"""A fit to centred rows: its coefficients, its variances, and the rows' terms."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from meerr._arrays import Array
from meerr.groups.least_squares import Centering, NoisyDesign, NormalEquations


@dataclass(frozen=True)
class Solution(ABC):
    """The root of the normal equations, and the variances that go with it."""

    design: NoisyDesign
    variances: Array
    converged: bool

    blocks: ClassVar[tuple[str, ...]]  # of the variances, in the layout

    @property
    @abstractmethod
    def equations(self) -> NormalEquations:
        """The normal equations."""

    @cached_property
    def beta(self) -> Array:
        """The coefficients."""
        return self.equations.solve()

    @abstractmethod
    def of_variances(self, beta: Array) -> Array:
        """Return the rows' influence on the variances, a column for each."""

    @abstractmethod
    def variance_slopes(self, beta: Array) -> Array:
        """Return how the coefficients move the variances, (p, variances)."""

    def with_design(self, design: NoisyDesign) -> Self:
        """Return the equations of another design, at these variances."""
        return replace(self, design=design)


@dataclass(frozen=True)
class Projection(Solution):
    """Least squares beside some coefficients that the centring absorbs."""

    centering: Centering
    absorbed: int

    blocks = ("sigma",)

    @classmethod
    def of(
        cls, design: NoisyDesign, centering: Centering, absorbed: int = 0
    ) -> "Projection":
        """Solve, and estimate the scatter."""
        solved = cls(design, np.zeros(1), True, centering, absorbed)
        if solved.equations.reliability > 0:
            solved.variances[0] = max(np.mean(solved._squares(solved.beta)), 0.0)
        return solved

    @cached_property
    def equations(self) -> NormalEquations:
        return NormalEquations(self.design, self.centering)

    def _squares(self, beta: Array) -> Array:
        """Return terms whose mean estimates ``sigma**2``."""
        own, (n, p) = self.equations, self.design.columns.shape
        squares = self.centering.weights * own.residuals(beta) ** 2
        squares -= own.excess_square(beta)
        return np.asarray(squares * n / (n - p - self.absorbed))

    def of_variances(self, beta: Array) -> Array:
        kept = self.centering.weights * self.centering.kept
        expected = self.variances[0] * kept / kept.mean()
        return np.asarray(self._squares(beta) - expected)[:, None]

    def variance_slopes(self, beta: Array) -> Array:
        n, p = self.design.columns.shape
        slope = self.equations.square_slope(beta)
        return np.asarray(slope[:, None] / (n - p - self.absorbed))
