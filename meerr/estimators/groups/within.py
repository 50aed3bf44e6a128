"""Fits beside absorbed fixed effects, which they can recover and predict with."""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import Array
from meerr.core.calibration import precision_weights
from meerr.encoding.design import Design
from meerr.estimators.groups.fit import InGroups
from meerr.estimators.moments.doubts import too_little_signal
from meerr.estimators.naive import Naive
from meerr.groups.effects import Within
from meerr.groups.least_squares import NoisyDesign
from meerr.intervals.predictor import Predictor
from meerr.outcomes.absorbed import Absorbed, without_rounding
from meerr.predictors.within import AtFaceValue, CalibratedWithin, within_of


def _notes(design: Design) -> Iterator[str]:
    yield "The fixed effects are in fixef(). Intervals are for a new row of a level."
    if design.dropped:
        yield "The rows dropped include any that were alone in a level."
    if design.problem.sampling.cluster is None:
        yield (
            "The standard errors take a level's rows to be independent, given its "
            "effect. If they follow each other in time, pass the levels as cluster=."
        )


class CorrectedWithin(InGroups):
    """Subtracts from the normal equations the error that the effects leave."""

    saved_as = "moments within"

    @classmethod
    def serves(cls, design: Design) -> bool:
        return isinstance(design.problem.outcome, Absorbed)

    def _no_signal(self) -> str:
        return (
            "The fixed effects leave no signal: within their levels, the error "
            "accounts for all the variance of some term of the mean. The true value "
            "may not change within a level, or the error's size may be overstated. "
            "Check that size, or leave a factor out."
        )

    def fixed_effects(self) -> list[Array]:
        solved = self.solution
        within = solved.equations.centering
        assert isinstance(within, Within)
        return within.effects(solved.design.residuals(solved.beta))

    def new_predictor(self) -> Predictor:
        if self.problem.measurement.is_calibrated:
            return CalibratedWithin(self, self.fixed_effects(), self.scatter)
        # No normal distribution describes a category, and its labels predict as well.
        return NaiveWithin(self.problem, self.settings).new_predictor()

    def facts(self, design: Design) -> list[tuple[str, str]]:
        problem = self.problem.unvalidated()
        if not problem.measurement.is_calibrated:
            return []
        w, errors = problem.measure(self.theta)
        within = within_of(problem, precision_weights(problem, w, errors))
        spread = within.weights @ without_rounding(within(w), w) ** 2
        kept = within.weights * within.own(np.ones((problem.n, 1)))[:, 0]
        noise = kept @ (np.einsum("njj->nj", errors) * np.ones(w.shape))
        labels = [f", {name}" * problem.several for name in design.latents.names]
        return [
            (f"Reliability within groups{label}", f"{1 - error / total:.3f}")
            for label, error, total in zip(labels, noise, spread)
            if total
        ]

    def warnings(self, design: Design) -> Iterator[str]:
        problem, signal = self.problem, self.solution.equations.reliability
        freedom = min(problem.freedom, problem.sampling.leaders.sum())
        if too_little_signal(signal, freedom):
            yield (
                f"Within the fixed effects, only {signal:.0%} of the variance of some "
                "term is signal. The estimates then hang on the error's size, and "
                "their standard errors are rough. Try other sizes with "
                "meerr.studies.sensitivity, use fewer factors, or add replicates."
            )

    def notes(self, design: Design) -> Iterator[str]:
        yield from super().notes(design)
        yield from _notes(design)


class NaiveWithin(Naive):
    """The within estimator on the readings."""

    saved_as = "naive within"

    @classmethod
    def serves(cls, design: Design) -> bool:
        return isinstance(design.problem.outcome, Absorbed)

    def fixed_effects(self) -> list[Array]:
        problem = self.problem
        design = NoisyDesign.exact(problem, problem.at_face_value())
        residuals = design.residuals(self.regression.beta)
        return within_of(problem, problem.weights).effects(residuals)

    def new_predictor(self) -> Predictor:
        return AtFaceValue(self, self.fixed_effects())

    def notes(self, design: Design) -> Iterator[str]:
        yield from super().notes(design)
        yield from _notes(design)
