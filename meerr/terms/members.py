"""A mean in which a group's true mean stands beside its members' own values."""

from collections.abc import Mapping

import numpy as np

from meerr._arrays import Array
from meerr.core.means import FactoredMean, MembersMean
from meerr.data.table import Table
from meerr.formula.expression import Expression
from meerr.formula.terms import Terms
from meerr.latent.base import Latents
from meerr.terms.matrix import Product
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

    def _by_reading(self, table: Table, reading: Expression) -> Array:
        def rest(product: Product) -> Product:
            plain = (piece for piece in product if not piece.factor.has_latent)
            return tuple(each for each in plain if each.factor.label != reading.label)

        others = self.matrix.evaluate(map(rest, self.matrix.products), table, None)
        return np.asarray(others * self._holding(reading))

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
        by_reading = {k: self._by_reading(table, r) for k, r in self._readings.items()}
        return MembersMean(**vars(mean), by_reading=by_reading)
