"""The outcome model with the measurements in place of the latent variables."""

from functools import cached_property

import numpy as np

from meerr._arrays import Array, by_row
from meerr.core.influence import Influence
from meerr.core.problem import Problem
from meerr.encoding.design import Design
from meerr.estimators.base import Linearized, Saved, Settings, left_out
from meerr.estimators.search import search_coefficients
from meerr.estimators.separation import refuse_separation
from meerr.estimators.uncorrected import Uncorrected
from meerr.intervals.regions import Side
from meerr.intervals.shapes import Means
from meerr.intervals.threshold import asymmetry
from meerr.resources import require_memory


class Naive(Uncorrected):
    """Least squares, a generalised linear model or Cox's, on the measurements."""

    name = "naive"

    def __init__(
        self, problem: Problem, start: Array | None = None, *, beta: Array | None = None
    ) -> None:
        self.problem = problem
        self._start = start
        self.tuned = start is None and problem.searched
        layout = problem.layout
        starts = [start if beta is None else beta]
        if self.tuned and beta is None:
            w = problem.unvalidated().measure(layout.start)[0]
            starts = [*search_coefficients(problem, w, np.zeros(w.shape))[:2]]
        mean = problem.at_face_value()
        fits = [problem.regress(mean, each) for each in starts]
        self.regression = min(fits, key=lambda fit: fit.loss)
        self.converged = self.regression.converged
        self._nuisance = dict(self.regression.nuisance)
        if problem.outcome.dispersion is not None:  # one sigma would be misread
            del self._nuisance["sigma"]
        self.theta = layout.put(layout.start, "mean", self.regression.beta)
        for block, (value, _) in self._nuisance.items():
            self.theta = layout.put(self.theta, block, value)
        self.reported = layout.marks("mean", *self._nuisance)

    @classmethod
    def estimate(cls, design: Design, settings: Settings) -> list["Naive"]:
        require_memory(8.0 * design.problem.n * design.problem.p, "This fit")
        refuse_separation(design)
        return [cls(design.problem, settings.start)]

    @classmethod
    def restore(cls, design: Design, saved: Saved, settings: Settings) -> "Naive":
        return cls(design.problem, settings.start, beta=saved["beta"])

    def arrays(self) -> dict[str, Array]:
        return {"beta": self.regression.beta}

    def refit(self, problem: Problem) -> "Naive":
        return Naive(problem, self._start)

    @cached_property
    def influence(self) -> Influence:
        layout = self.problem.layout
        rows = np.zeros((self.problem.n, len(layout)))
        rows[:, layout.span("mean")] = self.regression.influence
        for block, (_, column) in self._nuisance.items():
            rows[:, layout.span(block)] = column[:, None]
        return Influence.of_rows(rows)

    def predictive(self, problem: Problem) -> Means:
        eta = problem.at_face_value().predictor(self.regression.beta)
        return Means(problem.outcome.response(eta))

    def linearize(self, problem: Problem) -> Linearized:
        mean, beta = problem.at_face_value(), self.regression.beta
        eta = mean.predictor(beta)
        slope = problem.link.slope(eta, problem.outcome.response(eta)) * np.ones(
            len(eta)
        )
        influence = Influence.of_rows(self.regression.influence)
        return Linearized(by_row(slope, mean.gradient(beta)), influence)

    def _left_out(self) -> Array:
        fit = self.regression
        residual = self.problem.outcome.residuals(self.problem.y, fit.mean)
        return left_out(residual, fit.gradient, fit.pull, self.problem.sampling)

    def _drift(self, alpha: float, side: Side) -> Array:
        rates = self.problem.weights * asymmetry(self.residuals, alpha, side)
        rate = rates @ self.regression.gradient / self.problem.n
        return np.asarray(self.regression.influence @ rate)
