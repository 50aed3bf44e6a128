"""The two-phase fit as files of format 3 have it, which depends on the origins."""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import Array, by_row
from meerr.core.regression import Regression
from meerr.core.whitening import whitened
from meerr.estimators.raking import ROWS_PER_COLUMN, Raking
from meerr.estimators.two_phase import TwoPhase
from meerr.predictors.imputation import Imputation

_IMPUTATIONS = 12


class RankedTwoPhase(TwoPhase):
    """Rakes on imputed and naive influences, ranked in the user's units."""

    saved_as = "ranked two_phase"
    takes_leverage = True
    _overruled = False

    def _raked(self) -> tuple[Raking, Regression]:
        raking = self._rake(self._auxiliaries())
        return raking, self._on_validated(raking.weights, self.alone.beta)

    def _known(self, k: int) -> Array:
        """Return what all rows have that may predict one variable, the best first."""
        problem = self.problem
        variables = problem.measurement.variables
        features = problem.observations.features
        readings = [
            v.readings.mean[:, None] if (p := v.predictors()) is None else p
            for v in variables
        ]
        own = whitened(readings[k])
        seen = not problem.measurement.of_outcome
        y = problem.outcome.as_predictors(problem) * seen
        others = np.hstack([y, features, *readings[:k], *readings[k + 1 :]])
        columns = np.hstack([own, others])
        crossed = [by_row(c, part) for part in (y, features, own) for c in own.T[:3]]
        for more in crossed:
            wider = np.hstack([columns, more])
            if whitened(wider).shape[1] * ROWS_PER_COLUMN <= len(self.rows):
                columns = wider
        return columns

    def _imputed(self) -> Iterator[Array]:
        """Yield completed true values (n, variables), at evenly spread quantiles."""
        problem, rows = self.problem, self.rows
        weights = problem.weights[rows] / self._chances[rows]
        levels = np.tile((np.arange(_IMPUTATIONS) + 0.5) / _IMPUTATIONS, (problem.n, 1))
        rng, draws = np.random.default_rng(0), []
        for k, variable in enumerate(problem.measurement.variables):
            known = self._known(k)
            truth = self._truth[:, k]
            model = Imputation.of_truth(known[rows], truth, weights, variable.levels)
            draws.append(model.quantiles(known, rng.permuted(levels, axis=1)))
        yield from np.transpose(draws, (2, 1, 0))

    def _auxiliaries(self) -> Array:
        """Return predicted influences, as many as the validated rows can weigh."""
        problem, alone = self.problem, self.alone
        scores = np.zeros((problem.n, problem.p))
        for truth in self._imputed():
            rows, mean = self._completed(problem, truth)
            scores += rows.outcome.regressor(rows).scores(mean, alone.beta)
        regressor = problem.outcome.regressor(problem)
        naive = regressor.scores(problem.at_face_value(), alone.beta)
        in_units = alone.inverse @ problem.mean.unwhiten.T
        columns = [by_row(1 / problem.weights, s @ in_units) for s in (scores, naive)]
        # The imputed influences come first, led by those that tell most of the true
        # ones.
        true = by_row(
            self._chances[self.rows] / problem.weights[self.rows],
            alone.scores @ in_units,
        )
        pairs = zip(columns[0].T, true.T)
        likeness = [np.corrcoef(a[self.rows], b)[0, 1] for a, b in pairs]
        order = np.argsort(-np.nan_to_num(likeness))
        ranked = np.hstack([each[:, order] for each in columns])
        return ranked[:, : max(len(self.rows) // ROWS_PER_COLUMN, 1)]
