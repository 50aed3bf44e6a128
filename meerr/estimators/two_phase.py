"""The ordinary fit on the validated rows, with weights that all the rows inform.

The weights are raked, so that the validated rows reproduce the totals of predicted
influences in all rows (Breslow, Lumley, Ballantyne, Chambless and Kulich, *Improved
Horvitz-Thompson estimation of model parameters from two-phase stratified samples*).
Any prediction leaves the estimates consistent, and a good one makes them precise.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array, by_row, has_full_rank
from meerr.core.equations import Equations
from meerr.core.influence import Influence
from meerr.core.means import BoundMean
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.regression import Regression
from meerr.core.whitening import Whitening, whitened
from meerr.encoding.design import Design
from meerr.errors import FitError
from meerr.estimators.base import Fit, Saved, Settings, Trust
from meerr.estimators.raking import (
    ROWS_PER_COLUMN,
    Raking,
    best_explained,
    bounded,
    steadied,
)
from meerr.estimators.separation import refuse_endless
from meerr.inference.leverage import leverage
from meerr.latent.validated import overrules_readings
from meerr.outcomes.likelihood import LikelihoodFit
from meerr.outcomes.weibull import Weibull
from meerr.predictors.flexible import FlexiblePredictor
from meerr.predictors.imputation import as_predictors, imputed

_SPARE_ROWS = 6  # validated ones, beyond the coefficients
_IMPUTATIONS = 12
_LESS_PRECISE = 1.25  # a ratio of standard errors, to the validated rows' own
_STRIDES = 1, 5, 7, 11  # through them, each of which visits all


class TwoPhase(Fit):
    """What the ordinary fit would give, had every row been validated."""

    name = "two_phase"
    needs = Offer.ROWS, Offer.TRUTH
    trusts = Trust.NOTHING

    def solve(self, saved: Saved | None) -> None:
        problem = self.problem
        validated = problem.measurement.validated
        self.rows = np.flatnonzero(validated)
        self._chances = problem.sampling.chances(validated)
        base = (problem.weights / self._chances)[self.rows]
        self.alone = self._on_validated(base, self.settings.start)
        self._raking, self.regression = self._raked()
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
        if not problem.outcome.weighs_rows:
            return f"weights each row, which {problem.outcome.description} does not"
        count, least = problem.measurement.validated.sum(), problem.p + _SPARE_ROWS
        if count < least:
            return (
                f"needs {least} validated rows for these coefficients, and has {count}"
            )
        return None

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> list["TwoPhase"]:
        refuse_endless(design)
        return [cls(design.problem, settings)]

    def _rake(self, columns: Array) -> Raking:
        return Raking.solve(columns, self.rows, self.problem.weights, self._chances)

    def _raked(self) -> tuple[Raking, Regression]:
        """Return the first raking that leaves no coefficient much less precise."""
        columns = self._auxiliaries()
        most = _LESS_PRECISE**2 * self._variances(self.alone, self._unraked)
        steady = steadied(columns, self.rows, self.problem.weights, self._chances)
        for raking in map(self._rake, (columns, steady)):
            with suppress(FitError):
                fit = self._on_validated(raking.weights, self.alone.beta)
                if fit.converged and (self._variances(fit, raking) <= most).all():
                    return raking, fit
        return self._unraked, self.alone

    @cached_property
    def _unraked(self) -> Raking:
        """The inverse chances, with the cells whose totals the design fixed."""
        base = (self.problem.weights / self._chances)[self.rows]
        return replace(self._rake(np.empty((self.problem.n, 0))), weights=base)

    def _variances(self, fit: Regression, raking: Raking) -> Array:
        """Return those of the user's coefficients, and none for an intercept."""
        rows = self._spread(fit.influence, fit, raking).rows
        unwhiten = self.problem.mean.unwhiten
        return np.asarray((rows @ unwhiten.T).var(axis=0) * self._varying)

    @cached_property
    def _varying(self) -> Array:
        """Marks the columns that are not constant."""
        rows, mean = self._completed(self.problem.take(self.rows), self._truth)
        design = mean.gradient(self.alone.beta) @ np.linalg.inv(rows.mean.unwhiten)
        return np.asarray(np.ptp(design, axis=0) > 1e-9 * np.abs(design).max(axis=0))

    def _completed(self, problem: Problem, truth: Array) -> tuple[Problem, BoundMean]:
        """Return the rows and their mean, at true values (n, variables)."""
        d = len(problem.measurement.latents)
        if problem.measurement.of_outcome:
            observations = replace(problem.observations, y=truth[:, d])
            problem = replace(problem, observations=observations)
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
        if not self._determines_all(fit, mean.gradient(fit.beta)):
            raise FitError(
                f"The {rows.n} validated rows cannot determine every coefficient: a "
                "level is never validated, or some terms predict the outcome perfectly "
                "there. Validate more rows, or use fewer terms."
            )
        return fit

    def _determines_all(self, fit: Regression, design: Array) -> bool:
        """Judge the information on the true values' scale, which a proxy's is not."""
        own = slice(-design.shape[1], None)
        root = np.asarray(np.linalg.qr(self._with_level(design), "r"))[own, own]
        if not (np.abs(np.diag(root)) > 1e-9 * np.linalg.norm(design, axis=0)).all():
            return False
        white = np.linalg.inv(root)
        return has_full_rank(white.T @ fit.information @ white, 1e-7)

    def _known(self, k: int) -> Array:
        """Return what all rows have that may predict one variable, the best first."""
        problem = self.problem
        variables = problem.measurement.variables
        readings = [
            as_predictors(variable, self.rows, truth)
            for variable, truth in zip(variables, self._truth.T)
        ]
        features = problem.observations.features
        own = whitened(readings[k])
        seen = not problem.measurement.of_outcome
        y = problem.outcome.as_predictors(problem) * seen
        columns = np.hstack([own, y, features, *readings[:k], *readings[k + 1 :]])
        for part in (y, features, own):
            if own.shape[1] * part.shape[1] > self._room:
                continue
            wider = np.hstack([columns, *(by_row(column, part) for column in own.T)])
            if Whitening.learn(wider).rotation.shape[1] <= self._room:
                columns = wider
        return columns

    @property
    def _room(self) -> int:
        """The most columns that a regression on the validated rows may have."""
        return max(len(self.rows) // ROWS_PER_COLUMN, 1)

    def _imputed(self) -> Iterator[Array]:
        """Yield completed true values (n, variables), at evenly spread quantiles."""
        problem, rows = self.problem, self.rows
        weights = problem.weights[rows] / self._chances[rows]
        # Rows that share a risk set must be at different quantiles.
        rank = problem.outcome.ranks(problem.n)
        draws = []
        for k, variable in enumerate(problem.measurement.variables):
            stride = _STRIDES[k % len(_STRIDES)]
            turns = np.add.outer((k + 1) * rank, stride * np.arange(_IMPUTATIONS))
            levels = (turns % _IMPUTATIONS + 0.5) / _IMPUTATIONS
            truth, count = self._truth[:, k], variable.levels
            draws.append(imputed(self._known(k), rows, truth, weights, count, levels))
        yield from np.transpose(draws, (2, 1, 0))

    def _scores(self, truth: Array) -> Array:
        """Return all rows' scores in the coefficients, and then in a shape or sd."""
        rows, mean = self._completed(self.problem, truth)
        regressor = rows.outcome.regressor(rows)
        if isinstance(regressor, LikelihoodFit) and regressor.free:
            return regressor.all_scores(mean, self.alone.beta)
        return regressor.scores(mean, self.alone.beta)

    @cached_property
    def _predicted_scores(self) -> Array:
        """Each row's unweighted scores, averaged over its imputed values."""
        total = sum(self._scores(truth) for truth in self._imputed())
        return by_row(1 / (_IMPUTATIONS * self.problem.weights), np.asarray(total))

    def _of_far_rows(self) -> Array:
        """Return the influence that `bounded` hides in the rows not validated."""
        problem, scores = self.problem, self._predicted_scores
        hidden = scores - scores[self.rows].mean(axis=0) - bounded(scores, self.rows)
        hidden[self.rows] = 0
        inverse = len(self.rows) * self.alone.inverse
        return by_row(problem.weights, hidden[:, : problem.p] @ inverse)

    def _auxiliaries(self) -> Array:
        """Return predicted influences, as many as the validated rows can weigh."""
        problem, alone = self.problem, self.alone
        outcome = problem.outcome
        if isinstance(outcome, Weibull) and abs(pivot := outcome.pivot(problem)) > 1e-9:
            # The scores, and so the weights, would follow the unit of time.
            unit, times = np.exp(pivot), outcome.survival
            times = replace(times, entry=times.entry / unit, time=times.time / unit)
            problem = replace(problem, outcome=replace(outcome, survival=times))
            return TwoPhase(problem)._auxiliaries()
        scores = bounded(self._predicted_scores, self.rows)
        in_units = alone.inverse @ problem.mean.unwhiten.T
        predicted = scores[:, : problem.p] @ in_units
        if problem.p <= self._room:
            return np.hstack([predicted, scores[:, problem.p :]])[:, : self._room]
        base = (problem.weights / self._chances)[self.rows]
        true = by_row(1 / base, alone.scores @ in_units)
        ranked = [
            predicted[:, own]
            @ best_explained(predicted[self.rows][:, own], true[:, own])
            for own in (self._of_latents(), np.ones(problem.p, bool))
            if own.any()
        ]
        return np.hstack(ranked)[:, : self._room]

    def _of_latents(self) -> Array:
        """Mark the coefficients whose columns change with the true values."""
        rows = self.problem.take(self.rows)
        whiten = np.linalg.inv(self.problem.mean.unwhiten)
        means = (self._completed(rows, x)[1] for x in (self._truth, self._truth[::-1]))
        own, other = (mean.gradient(self.alone.beta) @ whiten for mean in means)
        return np.asarray(
            np.ptp(own - other, axis=0)
            > 1e-6 * np.ptp(own, axis=0) + 1e-9 * np.abs(own).max(axis=0)
        )

    @cached_property
    def _overruled(self) -> bool:
        """Whether predictions must do without the model of the error too."""
        problem = self.problem
        return any(
            overrules_readings(each, problem.layout, self.first.theta, problem.sampling)
            for each in problem.measurement.latents
        )

    def new_predictor(self) -> FlexiblePredictor:
        return FlexiblePredictor(self, self._overruled)

    def _with_level(self, design: Array) -> Array:
        """Add the constant that a baseline hazard stands for."""
        absorbed = Offer.RISK_SETS in self.problem.outcome.offers
        return np.insert(design, 0, 1, axis=1) if absorbed else design

    @property
    def _sampled(self) -> Array:
        """The share of each row's population that the first phase took."""
        sampling = self.problem.sampling
        if sampling.stratum is None or not np.any(sampling.sampled):
            return np.zeros(self.problem.n)
        return np.asarray(np.asarray(sampling.sampled)[sampling.stratum])

    def _spread(self, influence: Array, fit: Regression, raking: Raking) -> Influence:
        """Turn the validated rows' influence into that of all rows."""
        weights = raking.weights
        own = by_row(weights.mean() / weights, influence.reshape(len(weights), -1))
        spent = leverage(self._with_level(fit.gradient), fit.weights)
        total = raking.influence(own, spent)
        if not self._sampled.any():
            return total
        # fpc= shrinks both phases, so the share that it takes from the second returns.
        shares = (self._sampled * (1 - self._chances))[self.rows]
        second = by_row(np.sqrt(shares), raking.phases(own, spent)[1]) / self.problem.n
        return Influence(total.rows, {"second phase": second})

    def equations(self) -> Equations:
        fit, nuisance = self.regression, self._nuisance
        terms = self._spread(fit.influence, fit, self._raking)
        if (sampled := self._sampled).any():
            # A population's own fit has those rows' pull, which no sample has shown.
            far = by_row(np.sqrt(sampled), self._of_far_rows()) / self.problem.n
            external = {**terms.external, "far rows": np.array(np.linalg.qr(far, "r"))}
            terms = Influence(terms.rows, external)
        for _, column in nuisance.values():
            terms = terms.beside(self._spread(column, fit, self._raking))
        return Equations(terms, self.problem.layout.onto("mean", *nuisance))

    def companions(self) -> dict[str, tuple[Array, Influence]]:
        plain = self._unraked
        influence = self._spread(self.alone.influence, self.alone, plain)
        return {"validated": (self.alone.beta, influence)}

    @property
    def takes_leverage(self) -> bool:
        # A proxy or a label has no scale. Raking allows for the validated rows' own.
        return self.problem.measurement.is_calibrated

    @property
    def scatter(self) -> float:
        """The estimate of ``sigma**2``."""
        return float(self.regression.nuisance["sigma"][0])

    def intrinsic_square(self) -> tuple[float, Influence]:
        """Return the mean squared error of new rows, and the influence on it."""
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
