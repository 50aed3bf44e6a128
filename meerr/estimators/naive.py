"""The outcome model with the measurements in place of the latent variables."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from meerr._arrays import Array
from meerr.core.equations import Equations
from meerr.core.influence import Influence
from meerr.core.problem import Problem
from meerr.encoding.design import Design
from meerr.estimators.base import Fit, Saved, Trust
from meerr.estimators.search import search_coefficients
from meerr.inference.leverage import left_out
from meerr.intervals.predictor import Linearized, Predictor
from meerr.intervals.regions import Side
from meerr.intervals.shapes import Means
from meerr.intervals.threshold import asymmetry
from meerr.predictors.uncorrected import UncorrectedPredictor


class Uncorrected(Fit):
    """A method that does not model the measurement error."""

    corrects = False
    trusts = Trust.NOTHING

    def notes(self, design: Design) -> Iterator[str]:
        yield "This method does not correct for measurement error."


class Naive(Uncorrected):
    """Least squares, a generalised linear model or Cox's, on the measurements."""

    name = "naive"
    copies = 8.0

    def solve(self, saved: Saved | None) -> None:
        problem, layout = self.problem, self.problem.layout
        self.searched = self.settings.start is None and problem.searched
        starts = [saved["beta"] if saved else self.settings.start]
        if self.searched and not saved:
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

    def arrays(self) -> dict[str, Array]:
        return {"beta": self.regression.beta}

    def equations(self) -> Equations:
        fit, layout = self.regression, self.problem.layout
        columns = [column for _, column in self._nuisance.values()]
        terms = np.column_stack([fit.scores, *columns])
        others = np.eye(terms.shape[1] - self.problem.p)
        inverse = linalg.block_diag(self.problem.n * fit.inverse, others)
        onto = layout.onto("mean", *self._nuisance)
        return Equations(Influence(terms), inverse @ onto)

    def new_predictor(self) -> Predictor:
        return _AtFaceValue(self)


class _AtFaceValue(UncorrectedPredictor):
    """Puts the readings in place of the true values."""

    def __init__(self, fit: Naive) -> None:
        super().__init__(fit)
        self.regression = fit.regression
        self.tuned = fit.searched

    def predictive(self, problem: Problem) -> Means:
        eta = problem.at_face_value().predictor(self.regression.beta)
        return Means(problem.outcome.response(eta))

    def linearize(self, problem: Problem) -> Linearized:
        gradient = problem.mean_gradient(problem.at_face_value(), self.regression.beta)
        return Linearized(gradient, Influence.of_rows(self.regression.influence))

    def _left_out(self) -> Array:
        fit = self.regression
        residual = self.problem.outcome.residuals(self.problem.y, fit.mean)
        return left_out(residual, fit.gradient, fit.pull, self.problem.sampling)

    def _drift(self, alpha: float, side: Side) -> Array:
        rates = self.problem.weights * asymmetry(self.residuals, alpha, side)
        rate = rates @ self.regression.gradient / self.problem.n
        return np.asarray(self.regression.influence @ rate)
