"""A mean in which a group's true mean stands beside its members' own values."""

import itertools
from collections.abc import Mapping

import numpy as np

from meerr._arrays import Array
from meerr.core.means import FactoredMean, MembersMean
from meerr.data.frames import SUBJECT
from meerr.data.table import Table
from meerr.formula.expression import Expression
from meerr.formula.terms import Terms
from meerr.groups.sums import Groups
from meerr.latent.base import Latents
from meerr.terms.matrix import Piece
from meerr.terms.predictor import LinearPredictor
from meerr.terms.scope import Scope


class MembersPredictor(LinearPredictor):
    """Terms that hold ``readings``, by the position of their latent variable."""

    def __init__(
        self,
        terms: Terms,
        scope: Scope,
        latents: Latents,
        readings: Mapping[int, Expression],
        *,
        intercept: bool,
    ) -> None:
        super().__init__(terms, scope, latents, intercept=intercept)
        self._readings = readings

    def _holding(self, reading: Expression) -> Array:
        """Mark the columns that have a reading as a factor."""
        labels = ([piece.factor.label for piece in own] for own in self.matrix.products)
        return np.array([reading.label in own for own in labels])

    def _through(self, table: Table, slopes: Mapping[Piece, Array | float]) -> Array:
        """Return the slopes of the columns' functions of Z, given some factors'."""
        total = np.zeros((len(table), len(self.names)))
        for column, product in zip(total.T, self.matrix.products):
            plain = [piece for piece in product if not piece.factor.has_latent]
            for piece in slopes.keys() & set(plain):
                rest = tuple(other for other in plain if other != piece)
                column += (
                    slopes[piece] * self.matrix.evaluate([rest], table, None)[:, 0]
                )
        return total

    def _covariances(self, table: Table, reading: Piece) -> dict[Piece, Array]:
        """Return how other factors covary with a reading, in each row's own group."""
        if SUBJECT not in table.columns:
            return {}
        groups = Groups.of(np.asarray(table.columns[SUBJECT]).astype(int))
        freedom, read = groups.sizes - 1, {e.label for e in self._readings.values()}
        first = np.unique(groups.codes, return_index=True)[1]

        def centered(piece: Piece) -> Array:
            values = self.matrix.evaluate([(piece,)], table, None)[:, 0]
            # Less a member's own, so that a group's constant leaves exact zeros.
            values = values - values[first][groups.codes]
            return np.asarray(
                values - (groups.totals(values) / groups.sizes)[groups.codes]
            )

        own, found = centered(reading), {}
        for piece in dict.fromkeys(itertools.chain(*self.matrix.products)):
            if not piece.factor.has_latent and piece.factor.label not in read:
                totals = groups.totals(own * centered(piece))
                pooled = np.full(len(totals), totals.sum() / max(freedom.sum(), 1))
                each = np.divide(totals, freedom, out=pooled, where=freedom > 0)
                found[piece] = each[groups.codes]
        return found

    def covariates(self, table: Table) -> Array:
        # Given the group's mean reading, a member's own says no more of the true mean.
        columns = super().covariates(table)
        for reading in self._readings.values():
            columns[:, np.flatnonzero(self._holding(reading))] = 0
        return columns

    def factored(
        self, table: Table, covariates: Array, unwhiten: Array
    ) -> FactoredMean:
        mean = super().factored(table, super().covariates(table), unwhiten)
        pieces = {p.factor.label: p for p in itertools.chain(*self.matrix.products)}
        own = {k: pieces[reading.label] for k, reading in self._readings.items()}
        return MembersMean(
            **vars(mean),
            by_reading={k: self._through(table, {own[k]: 1.0}) for k in own},
            with_reading={
                k: self._through(table, self._covariances(table, own[k])) for k in own
            },
        )
