"""The ordinary fit on the rows whose reading is detected, and has no other error.

Choosing rows by X biases no regression, and nothing else is consistent without a model
of X beyond its limits.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NoReturn

import numpy as np
from scipy import optimize

from meerr._arrays import Array, has_full_rank
from meerr.core.equations import Equations
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.encoding.design import Design
from meerr.errors import FitError, InputError
from meerr.estimators.base import Fit, Saved, Settings
from meerr.estimators.naive import Naive
from meerr.estimators.separation import refuse_endless
from meerr.intervals.predictor import Predictor
from meerr.intervals.shapes import Means
from meerr.measurement.limits import ABOVE, BELOW
from meerr.outcomes.survival import Cox
from meerr.outcomes.weibull import Weibull
from meerr.predictors.normal import NormalPredictor

_HAZARD_REACH = 15.0  # the largest shift in a log hazard


def _beyond(problem: Problem) -> Array:
    """Mark the rows below their limit, and those above it, (n, 2)."""
    return np.asarray(problem.measured.readings.detail[:, [BELOW, ABOVE]] > 0)


class DetectedRows(Fit):
    """The ordinary fit, without the censored rows."""

    name = "moments"
    saved_as = "detected rows"
    needs = (Offer.DETECTED,)

    def solve(self, saved: Saved | None) -> None:
        problem = self.problem
        self._rows = np.flatnonzero(~_beyond(problem).any(axis=1))
        self._ordinary = Naive(problem.take(self._rows), self.settings)
        if not has_full_rank(self._ordinary.regression.information):
            raise FitError(
                f"The {len(self._rows)} detected rows cannot determine every "
                "coefficient. Use fewer terms."
            )
        self.theta, self.reported = self._ordinary.theta, self._ordinary.reported
        self.converged = self._ordinary.converged

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> list["DetectedRows"]:
        detected = np.flatnonzero(~_beyond(design.problem).any(axis=1))
        refuse_endless(design, design.problem.take(detected))
        return [cls(design.problem, settings)]

    def equations(self) -> Equations:
        own = self._ordinary.equations()
        return replace(own, terms=own.terms.among(self._rows, self.problem.n))

    def new_predictor(self) -> "_AtLimit":
        return _AtLimit(self)

    def notes(self, design: Design) -> Iterator[str]:
        yield (
            f"The coefficients are from the {len(self._rows):,} detected rows. With no "
            "other error, nothing more can be used without a model of the censored "
            "values."
        )


class _AtLimit(NormalPredictor):
    """Predicts a censored row at its limit, with a shift that such rows give."""

    @cached_property
    def _shifts(self) -> Array:
        problem, outcome = self.problem, self.problem.outcome
        eta = problem.at_face_value().predictor(problem.beta(self.theta))

        if outcome.times:
            return np.array([self._hazard_shift(eta, r) for r in _beyond(problem).T])

        def gap(shift: float, rows: Array) -> float:
            mean = outcome.response(eta + shift * rows)
            residual = outcome.residuals(problem.y, mean)
            return float(problem.weights[rows] @ residual[rows])

        reach, shifts = 10 * (np.ptp(eta) + eta.std()), np.full(2, np.nan)
        if outcome.is_additive:
            reach += 10 * np.ptp(problem.y)
        for k, rows in enumerate(_beyond(problem).T):
            if gap(-reach, rows) * gap(reach, rows) < 0:
                shifts[k] = optimize.brentq(gap, -reach, reach, (rows,))
        return shifts

    def _hazard_shift(self, eta: Array, rows: Array) -> float:
        """Return the shift at which some censored rows expect the events they had."""
        detected = np.flatnonzero(~_beyond(self.problem).any(axis=1))
        index = np.append(detected, np.flatnonzero(rows))
        part, rows, eta = self.problem.take(index), rows[index], eta[index]
        outcome = part.outcome
        if not part.y[rows].any():
            return np.nan
        expected: Callable[[Array], Array]
        if isinstance(outcome, Weibull):
            shape = part.layout.value(self.theta, outcome.block)
            expected = partial(outcome.expected, part, value=shape)
        else:
            assert isinstance(outcome, Cox)
            expected = outcome.risk_sets(part).expected

        def gap(shift: float) -> float:
            excess = part.y - expected(eta + shift * rows)
            return float(part.weights @ (excess * rows))

        if not gap(-_HAZARD_REACH) > 0 > gap(_HAZARD_REACH):
            return np.nan
        return float(optimize.brentq(gap, -_HAZARD_REACH, _HAZARD_REACH))

    def predictive(self, problem: Problem) -> Means:
        eta = problem.at_face_value().predictor(problem.beta(self.theta))
        shift = np.where(_beyond(problem), self._shifts, 0).sum(axis=1)
        if np.isnan(shift).any():
            raise InputError(
                "The training rows do not tell the outcome's mean beyond this limit. "
                "Predict for detected rows only, or use predict_curve."
            )
        return Means(problem.outcome.response(eta + shift))

    linearize = Predictor.linearize

    def plausible(self, problem: Problem) -> NoReturn:
        raise InputError(
            f"Nothing tells {problem.measured.name} beyond its limit, so it can be "
            "neither predicted nor averaged over. Give it a value."
        )

    def latent(self, problem: Problem, to_latent: Callable[[Array], Array]) -> NoReturn:
        self.plausible(problem)
