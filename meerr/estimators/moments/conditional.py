"""Cox's model with no model of X or of the censoring.

For lines in X this is the conditional score (Tsiatis and Davidian, *A semiparametric
estimator for the proportional hazards model with longitudinal covariates measured with
error*). For any other curve, a kernel estimates each row's risk without bias.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from meerr._arrays import Array, apply_rows, by_row, row_dot
from meerr.core.means import BoundMean
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.structure import Polynomial
from meerr.core.support import unmet
from meerr.corrected.corrections import AtPoints
from meerr.encoding.design import Design
from meerr.estimators.base import Saved
from meerr.estimators.moments.stacked import Stacked
from meerr.estimators.regression_calibration import RegressionCalibration
from meerr.outcomes.matched_sets import MatchedSets
from meerr.outcomes.risk_sets import Risks, RiskSets
from meerr.outcomes.survival import Cox

# A kernel's risks may be negative, and only larger sets are sure of a positive total.
_LEAST_AT_RISK = 50
# The sd that the error gives the predictor. Far out, each event's own shift makes it
# certain, so every term vanishes but one or two, which cross 0 steeply.
_MOST_BLUR = 4.0
_MANY_LOST = 0.25  # of the events


def _outcome(problem: Problem) -> Cox:
    assert isinstance(problem.outcome, Cox)
    return problem.outcome


def at_own_event(
    problem: Problem, theta: Array, beta: Array, lines: Polynomial
) -> tuple[BoundMean, BoundMean, Array]:
    """Return the mean at the readings, and at their shift by a row's own event.

    The third value is the variance that the error gives the predictor.
    """

    def bound(x: Array) -> BoundMean:
        return problem.curve_mean.with_curves(lines.curves(x[:, None])[:, 0])

    w, errors = problem.measure(theta)
    read = bound(w)
    rises = [bound(w + step).predictor(beta) for step in np.diag(lines.half)]
    slopes = (np.transpose(rises) - read.predictor(beta)[:, None]) / lines.half
    shift = apply_rows(errors, slopes)
    return read, bound(w + shift), row_dot(shift, slopes)


class OfLines(Stacked):
    """A score that conditions on a sufficient statistic, if the mean is lines in X."""

    @classmethod
    def polynomial(cls, problem: Problem) -> Polynomial | None:
        found = None if unmet(problem, [Offer.NOISE]) else Polynomial.of(problem)
        return found if found and np.sum(found.powers, axis=1).max() <= 1 else None

    def points(self, theta: Array) -> AtPoints | None:
        return None if self._polynomial else super().points(theta)

    def is_sound(self, x: Array) -> bool:
        if self._polynomial is None:
            return True
        problem = self.problem.with_error_share(self.share)
        variance = at_own_event(problem, self.first.theta, x, self._polynomial)[2]
        return bool(np.median(variance) < _MOST_BLUR**2)


class ConditionalScore(OfLines):
    """The partial likelihood's score, with each risk corrected."""

    saved_as = "conditional score"
    needs = Offer.RISK_SETS, Offer.UNBIASED

    def solve(self, saved: Saved | None) -> None:
        self._least = self._least_at_risk(self.problem)
        if saved is not None:  # earlier files left small sets out, error or none
            self._least = int(saved.get("least_at_risk", _LEAST_AT_RISK))
        super().solve(saved)

    @classmethod
    def _least_at_risk(cls, problem: Problem) -> int:
        """Return the size of the smallest risk set that the score can use."""
        if cls.polynomial(problem):
            return 0
        layout = problem.layout
        noisy = layout.first_stage.any() or problem.measure(layout.start)[1].any()
        return _LEAST_AT_RISK if noisy else 0

    @classmethod
    def limit(cls, design: Design) -> str | None:
        problem = design.problem
        if reason := super().limit(design):
            return reason
        if least := cls._least_at_risk(problem):
            if not _outcome(problem).corrects_risks:
                return "corrects matched sets only for lines in X, with a normal error"
            sizes = _outcome(problem).risk_sets(problem).sizes
            if (usable := np.count_nonzero(sizes >= least)) <= problem.p:
                return (
                    f"corrects a curve in Cox's model only at events with {least} rows "
                    f"at risk, and {usable} of these {len(sizes):,} events have that "
                    "many"
                )
        return None

    def arrays(self) -> dict[str, Array]:
        return {**super().arrays(), "least_at_risk": np.array(self._least)}

    @cached_property
    def _sets(self) -> RiskSets | MatchedSets:
        return _outcome(self.problem).risk_sets(self.problem)

    def start(self) -> Array:
        problem = self.problem
        if problem.jumps or unmet(problem, RegressionCalibration.needs):
            return problem.regress(problem.at_face_value()).beta
        return RegressionCalibration(problem).regression.beta

    def terms(self, x: Array, theta: Array, points: AtPoints | None) -> Array:
        if points is not None:
            return self._sets.scores(self._by_kernel(x, points), self._least)
        assert self._polynomial is not None
        problem = self.problem.with_error_share(self.share)
        read, moved, variance = at_own_event(problem, theta, x, self._polynomial)
        eta = read.predictor(x)
        eta, ones = eta - eta.mean(), np.ones((len(eta), 1))
        design = moved.gradient(x)
        before = by_row(np.exp(eta - variance / 2), np.hstack([ones, read.gradient(x)]))
        at_event = by_row(np.exp(eta + variance / 2), np.hstack([ones, design]))
        return self._sets.scores(Risks(before, at_event, design))

    def _by_kernel(self, beta: Array, points: AtPoints) -> Risks:
        mean = self.problem.curve_mean
        eta = points.predictors(mean.loadings(beta))
        risk = np.exp(eta - eta.mean())
        slopes = mean.pull_back(beta, points.along_curves(risk))
        both = np.column_stack([row_dot(risk, points.weights), slopes])
        design = mean.pull_back(beta, points.along_curves(np.ones(risk.shape)))
        return Risks(both, both, design)

    def notes(self, design: Design) -> Iterator[str]:
        kind = "conditional" if self._polynomial else "corrected"
        rest = "censoring" if _outcome(self.problem).corrects_risks else "sets' risks"
        yield f"The {kind} score needs no model of the true values or of the {rest}."
        sizes = self._sets.sizes
        if not self._polynomial and (lost := np.mean(sizes < self._least)) > _MANY_LOST:
            yield (
                f"It leaves out the {lost:.0%} of events that have under {self._least} "
                'rows at risk. method="regression_calibration" uses them all.'
            )
