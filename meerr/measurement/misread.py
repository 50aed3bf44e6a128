"""The readings of a category, with the rates at which its levels are confused."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from meerr._arrays import Array
from meerr.core.measurement import Measurement
from meerr.core.offers import Offer
from meerr.core.parameters import Layout
from meerr.core.stage import Stage
from meerr.errors import InputError, listing
from meerr.measurement import rates

# The least singular value of rates that tell the levels apart. For two levels it is
# about sensitivity + specificity - 1.
LEAST_SEPARATION = 0.05


@dataclass(frozen=True, kw_only=True)
class Misread(Measurement):
    """The detail has each row's cell of rates, then its readings' codes or -1."""

    rates: rates.RateLayout
    labels: tuple[Any, ...]  # of the levels
    widens: bool = True  # whether a rate with few mistakes gets more variance
    may_be_absent: bool = False  # whether the fit can report a level's share as 0

    @property
    def levels(self) -> int:
        return len(self.labels)

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.UNBIASED})

    @property
    def description(self) -> str:
        return "misclassified readings"

    @property
    def _codes(self) -> Array:
        return self.readings.detail[:, 1:].astype(int)

    def locate(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        readings = self.readings
        w = np.where(self.exact, readings.truth, readings.mean)
        return w, np.zeros(len(w))

    def predictors(self) -> Array:
        marks = np.eye(self.levels + 1)[:, :-1]
        return np.hstack([marks[codes] for codes in self._codes.T])

    def _by_cell(self, function: Any, layout: Layout, theta: Array) -> Array:
        """Apply a function of matrices and codes to the rows of each cell."""
        out, codes = np.empty((len(self.readings.mean), self.levels)), self._codes
        matrices = self.rates.matrices(layout.get(theta, self.block("rates")))
        for cell, own in enumerate(matrices):
            rows = self.readings.detail[:, 0] == cell
            out[rows] = function(own, codes[rows]) if rows.any() else 0
        exact = self.exact
        out[exact] = np.eye(self.levels)[self.readings.truth[exact].astype(int)]
        return out

    def unbiased_weights(self, layout: Layout, theta: Array) -> Array:
        matrices = self.rates.matrices(layout.get(theta, self.block("rates")))
        for own in matrices:
            _require_separation(own, self.name)
        return self._by_cell(rates.unbiased_weights, layout, theta)

    def likelihoods(self, layout: Layout, theta: Array) -> tuple[Array, Array]:
        cells = np.eye(self.rates.cells)[self.readings.detail[:, 0].astype(int)]
        return self._by_cell(rates.likelihoods, layout, theta), cells

    def estimate(self, stage: Stage) -> Array:
        if (free := stage.free(self.block("rates"))).any():
            cell, layout = self.readings.detail[:, 0], self.rates
            shape = layout.cells, layout.readings, self.levels, self.levels
            matrices = np.empty(shape)
            shares = np.zeros((len(cell), *matrices.shape))
            unseen, validated = np.zeros(matrices.shape), self.readings.validated
            for k in range(layout.cells):
                rows = (cell == k) & (validated | ~validated.any())
                matrices[k], shares[rows, k] = self._in_cell(rows, stage)
                unseen[k] = self._unseen(matrices[k], rows, stage)
            stage.set(free, layout.vector(matrices), layout.vector(shares))
            stage.widen(free, layout.vector(unseen) * self.widens)
        return super().estimate(stage)

    def _in_cell(self, rows: Array, stage: Stage) -> tuple[Array, Array]:
        readings, codes = self.readings, self._codes[rows]
        if not readings.validated.any():
            return rates.from_agreement(codes, stage.weights[rows], self.levels)
        truth = readings.truth[rows].astype(int)
        if absent := [self.labels[k] for k in range(self.levels) if k not in truth]:
            where = " in some cell of by=" * (self.rates.cells > 1)
            raise InputError(
                f"No validated row{where} has the true level {listing(absent)} of "
                f"{self.name}, so nothing shows how it is read. Validate such rows, or "
                "merge it with another."
            )
        weights = stage.validated_weights[rows]
        return rates.from_truth(codes, truth, weights, self.levels)

    def _unseen(self, matrices: Array, rows: Array, stage: Stage) -> Array:
        readings = self.readings
        truth, weights = readings.mean, stage.weights  # the vote stands in for truth
        if readings.validated.any():
            truth, weights = readings.truth, stage.validated_weights
        return rates.unseen_variances(
            matrices, self._codes[rows], truth[rows].astype(int), weights[rows]
        )

    def settled(self, layout: Layout, theta: Array) -> tuple[Layout, Array]:
        if layout.has_role(self.block("rates"), "fixed") and not self.may_be_absent:
            shares = self.unbiased_weights(layout, theta).mean(axis=0)
            if shares.min() <= 0:
                raise InputError(
                    "The stated rates would leave the level "
                    f"{self.labels[shares.argmin()]!r} of {self.name} a share of "
                    f"{shares.min():.2g}: it is read less often than mistakes alone "
                    "would give. State smaller rates of error."
                )
        return layout, theta


def _require_separation(matrices: Array, name: str) -> None:
    together = rates.separation(matrices, np.ones(len(matrices), bool))
    if np.sqrt(np.abs(np.linalg.eigvals(together)).min()) < LEAST_SEPARATION:
        raise InputError(
            f"The readings of {name} say next to nothing of it: two true levels are "
            "read alike, as when sensitivity + specificity is near 1. Check the rates, "
            "or use "
            'validation= with method="two_phase".'
        )
