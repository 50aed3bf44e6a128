"""Bartlett's score of some items, as a reading with a classical error.

The score's weights are learnt once. Whatever the items' true parameters, it is then
``bias + slope * X`` plus an error. So those three numbers carry all the first stage's
error into a fit, however many items there are.
"""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, average, by_row
from meerr.core.offers import Offer
from meerr.core.parameters import Layout
from meerr.core.stage import Stage
from meerr.errors import FitError
from meerr.measurement.additive import Additive
from meerr.measurement.factor import CommonFactor, Items
from meerr.numerics.jacobian import jacobian

# Of an item's variance. One whose error's is less, or negative, counts as this exact.
LEAST_ERROR = 1e-3
OF_SCORE = "bias", "slope", "error"
OF_ITEMS = "loadings", "intercepts", "variances"
_STEP = 1e-7


@dataclass(frozen=True)
class Scoring:
    """The items' units, and the `CommonFactor` of their standardised values.

    Those may end in a further column, which only helps to identify the loadings.
    """

    center: Array
    unit: Array
    x: Array

    def _of_items(self, x: Array) -> list[Array]:
        return [part[: len(self.unit)] for part in np.split(x, 3)]

    def _floored(self, variances: Array) -> Array:
        own = self._of_items(self.x)[2]
        return variances + np.maximum(LEAST_ERROR - own, 0)

    def weights(self, values: Array) -> Array:
        """Return the weights on standardised values that estimate the unit factor."""
        _, loadings, variances = self._of_items(self.x)
        pulls = np.isfinite(values[:, : len(loadings)]) * loadings
        pulls /= self._floored(variances)
        return by_row(1 / (pulls @ loadings), pulls)

    def scores(self, values: Array) -> tuple[Array, Array]:
        """Return each row's score on the first item's scale, and its error's sd."""
        (means, loadings, variances), weights = (
            self._of_items(self.x),
            self.weights(values),
        )
        factor = np.nansum(weights * (values[:, : len(means)] - means), axis=1)
        sd = np.sqrt(weights**2 @ self._floored(variances))
        scale = self.unit[0] * loadings[0]
        return self.center[0] + self.unit[0] * means[0] + scale * factor, scale * sd

    def of_items(self, x: Array) -> list[Array]:
        """Return the loadings, intercepts and error variances in the items' units."""
        means, loadings, variances = self._of_items(x)
        means, loadings = self.center + self.unit * means, self.unit * loadings
        loadings = loadings / loadings[0]
        intercepts = means - loadings * means[0]
        return [loadings[1:], intercepts[1:], self.unit**2 * variances]

    def of_score(self, x: Array, mean: Array, square: Array) -> Array:
        """Return the score's bias, slope and relative error variance, were ``x`` true.

        ``mean`` and ``square`` are the rows' averages of `weights` and their squares.
        """
        (means, loadings, variances), learnt = self._of_items(x), self._of_items(self.x)
        slope = learnt[1][0] * (mean @ loadings) / loadings[0]
        level = learnt[0][0] + learnt[1][0] * mean @ (means - learnt[0])
        bias = self.center[0] * (1 - slope) + self.unit[0] * (level - slope * means[0])
        error = square @ self._floored(variances) / (square @ self._floored(learnt[2]))
        return np.array([bias, slope, error])


@dataclass(frozen=True, kw_only=True)
class Scored(Additive):
    """The mean reading is the score, and the detail has the standardised items."""

    scoring: Scoring

    @property
    def description(self) -> str:
        return "indicators"

    @property
    def is_composite(self) -> bool:
        return True

    def factor(self, weights: Array) -> CommonFactor:
        """Fit the items of these rows."""
        found = CommonFactor.fit(
            Items.of(self.readings.detail, weights), self.scoring.x
        )
        if found is None:
            raise FitError(
                f"These rows do not determine the loadings of {self.name}. Use more "
                "rows, or more items."
            )
        return found

    def usual_weights(self, weights: Array) -> tuple[Array, Array]:
        """Return the rows' average weights on the items, and those of their squares."""
        own = self.scoring.weights(self.readings.detail)
        return average(own, weights), average(own**2, weights)

    def estimate(self, stage: Stage) -> Array:
        own = stage.free(*map(self.block, (*OF_SCORE, *OF_ITEMS)))
        if stage.learnt or not own.any():  # the starts are the estimates, or are held
            return np.full(len(stage.weights), np.nan)
        found, usual = self.factor(stage.weights), self.usual_weights(stage.weights)

        def parameters(x: Array) -> Array:
            of_score = self.scoring.of_score(x, *usual)
            return np.concatenate([of_score, *self.scoring.of_items(x)])

        values = parameters(found.x)
        values[2] = max(values[2], LEAST_ERROR)
        stage.set(own, values, found.shares_in(jacobian(parameters, found.x, _STEP)))
        return np.full(len(stage.weights), np.nan)


@dataclass(frozen=True, kw_only=True)
class ScoredOutcome(Scored):
    """An outcome's score. Only the corrected score follows the error of its scale."""

    @property
    def offers(self) -> frozenset[Offer]:
        return frozenset({Offer.NOISE, Offer.UNBIASED})

    @property
    def description(self) -> str:
        return "indicators, as the outcome"

    @property
    def is_calibrated(self) -> bool:
        return True

    def as_outcome(self, y: Array, layout: Layout, theta: Array) -> Array:
        return self.locate(layout, theta)[0]
