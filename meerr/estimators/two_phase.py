"""The ordinary fit on the validated rows, with weights that all the rows inform.

The weights are raked, so that the validated rows reproduce the totals of predicted
influences in all rows (Breslow, Lumley, Ballantyne, Chambless and Kulich, *Improved
Horvitz-Thompson estimation of model parameters from two-phase stratified samples*).
Any prediction leaves the estimates consistent, and a good one makes them precise.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array, by_row
from meerr.core.influence import Influence
from meerr.core.means import BoundMean
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.regression import Regression
from meerr.core.whitening import Whitening
from meerr.encoding.design import Design
from meerr.encoding.identification import SPARE_ROWS
from meerr.errors import FitError
from meerr.estimators.base import Settings, leverage
from meerr.estimators.corrected import with_first_stage
from meerr.estimators.imputation import Imputation
from meerr.estimators.moments.prediction import Predicting
from meerr.estimators.raking import ROWS_PER_COLUMN, Raking

_IMPUTATIONS = 12


class TwoPhase(Predicting):
    """What the ordinary fit would give, had every row been validated."""

    name = "two_phase"
    needs = (Offer.TRUTH,)

    def __init__(self, problem: Problem, start: Array | None = None) -> None:
        self.problem = problem
        self._start = start
        validated = problem.measurement.validated
        self.rows = np.flatnonzero(validated)
        self._chances = problem.sampling.chances(validated)
        base = (problem.weights / self._chances)[self.rows]
        self.alone = self._on_validated(base, start)
        self._raking = Raking.solve(
            self._auxiliaries(), self.rows, problem.weights, self._chances
        )
        self.regression = self._on_validated(self._raking.weights, self.alone.beta)
        self.converged = self.regression.converged
        layout = problem.layout
        self.theta = layout.put(self.first.theta, "mean", self.regression.beta)
        self._nuisance = {
            block: found
            for block, found in self.regression.nuisance.items()
            if layout.has_role(block, "in_score") and problem.outcome.dispersion is None
        }
        for block, (value, _) in self._nuisance.items():
            self.theta = layout.put(self.theta, block, value)
        self.reported = layout.marks("mean", *self._nuisance) | layout.first_stage

    @classmethod
    def limit(cls, design: Design) -> str | None:
        problem = design.problem
        count, least = problem.measurement.validated.sum(), problem.p + SPARE_ROWS
        if count < least:
            return (
                f"needs {least} validated rows for these coefficients, and has {count}"
            )
        return None

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> list["TwoPhase"]:
        return [cls(design.problem, settings.start)]

    def refit(self, problem: Problem) -> "TwoPhase":
        return TwoPhase(problem, self._start)

    def _completed(self, problem: Problem, truth: Array) -> tuple[Problem, BoundMean]:
        """Return the rows and their mean, at true values (n, variables)."""
        d = len(problem.measurement.latents)
        if problem.measurement.of_outcome:
            problem = replace(
                problem, observations=replace(problem.observations, y=truth[:, d])
            )
        x = problem.defined_argument(truth[:, :d], problem.layout.start)
        return problem, problem.mean.bound(x)

    @cached_property
    def _truth(self) -> Array:
        variables = self.problem.measurement.variables
        return np.column_stack([v.readings.truth[self.rows] for v in variables])

    def _on_validated(self, weights: Array, start: Array | None) -> Regression:
        rows = self.problem.take(self.rows).with_weights(weights)
        rows, mean = self._completed(rows, self._truth)
        if not rows.family.possible(rows.y).all():
            raise FitError(
                f"The validated outcomes do not suit the {rows.family.name} family. "
                "Recode them, or choose another family."
            )
        fit = rows.regress(mean, start)
        values = np.linalg.eigvalsh(fit.information)
        if not values[0] > 1e-7 * values[-1]:
            raise FitError(
                f"The {rows.n} validated rows cannot determine every coefficient: a "
                "level is never validated, or some terms predict the outcome perfectly "
                "there. Validate more rows, or use fewer terms."
            )
        return fit

    def _known(self, k: int) -> Array:
        """Return what all rows have that may predict one variable, the best first."""
        problem = self.problem
        variables, features = (
            problem.measurement.variables,
            problem.observations.features,
        )
        readings = [
            v.readings.mean[:, None] if (p := v.predictors()) is None else p
            for v in variables
        ]
        own = Whitening.learn(readings[k])(readings[k])
        y = problem.y[:, None] * (not problem.measurement.of_outcome)
        if problem.outcome.times:  # the hazard that each row has faced
            y = np.column_stack([y, problem.regress(problem.at_face_value()).mean])
        others = np.hstack([y, features, *readings[:k], *readings[k + 1 :]])
        columns = np.hstack([own, others])
        crossed = [
            by_row(column, part) for part in (y, features, own) for column in own.T[:3]
        ]
        for more in crossed:
            wider = np.hstack([columns, more])
            if Whitening.learn(wider).rotation.shape[1] * ROWS_PER_COLUMN <= len(
                self.rows
            ):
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
            model = Imputation.of_truth(
                known[rows], self._truth[:, k], weights, variable.levels
            )
            draws.append(model.quantiles(known, rng.permuted(levels, axis=1)))
        yield from np.transpose(draws, (2, 1, 0))

    def _auxiliaries(self) -> Array:
        """Return predicted influences, as many as the validated rows can weigh."""
        problem, alone = self.problem, self.alone
        scores = np.zeros((problem.n, problem.p))
        for truth in self._imputed():
            rows, mean = self._completed(problem, truth)
            scores += rows.outcome.regressor(rows).scores(mean, alone.beta)
        naive = problem.outcome.regressor(problem).scores(
            problem.at_face_value(), alone.beta
        )
        in_units = alone.inverse @ problem.mean.unwhiten.T
        columns = [
            by_row(1 / problem.weights, each @ in_units) for each in (scores, naive)
        ]
        # The imputed influences come first, led by those that tell most of the true
        # ones.
        true = by_row(
            self._chances[self.rows] / problem.weights[self.rows],
            alone.scores @ in_units,
        )
        likeness = [
            np.corrcoef(a[self.rows], b)[0, 1] for a, b in zip(columns[0].T, true.T)
        ]
        order = np.argsort(-np.nan_to_num(likeness))
        ranked = np.hstack([each[:, order] for each in columns])
        return ranked[:, : max(len(self.rows) // ROWS_PER_COLUMN, 1)]

    def _spread(self, influence: Array, fit: Regression, raking: Raking) -> Influence:
        """Turn the validated rows' influence into that of all rows."""
        own = by_row(
            raking.weights.mean() / raking.weights,
            influence.reshape(len(self.rows), -1),
        )
        return raking.influence(own, leverage(fit.gradient, fit.weights))

    @cached_property
    def influence(self) -> Influence:
        fit, layout = self.regression, self.problem.layout
        of_mean = self._spread(fit.influence, fit, self._raking)
        total = with_first_stage(self.problem, self.first, of_mean)
        for block, (_, column) in self._nuisance.items():
            total += self._spread(column, fit, self._raking).placed(layout.marks(block))
        return total

    def companions(self) -> dict[str, tuple[Array, Influence]]:
        problem = self.problem
        plain = Raking.solve(
            np.empty((problem.n, 0)), self.rows, problem.weights, self._chances
        )
        return {
            "validated": (
                self.alone.beta,
                self._spread(self.alone.influence, self.alone, plain),
            )
        }

    @property
    def scatter(self) -> float:
        return self.regression.nuisance["sigma"][0]

    def intrinsic_square(self) -> tuple[float, Influence]:
        rows, _ = self._completed(self.problem.take(self.rows), self._truth)
        squares, raking = (rows.y - self.regression.mean) ** 2, self._raking
        square = float(np.average(squares, weights=raking.weights))
        influence = raking.influence((squares - square)[:, None], np.zeros(rows.n))
        return square * (rows.n + rows.p) / (rows.n - rows.p), influence

    def notes(self, design: Design) -> Iterator[str]:
        yield (
            "The two-phase fit assumes nothing of the error. It estimates what the "
            "ordinary fit would give if every row were validated."
        )
