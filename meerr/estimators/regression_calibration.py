"""Regression calibration: each term is replaced by its expectation given the readings.

See Carroll, Ruppert, Stefanski and Crainiceanu, *Measurement Error in Nonlinear
Models*, chapter 4, and their appendix B for the stacked sandwich.
"""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import Array, sds_of
from meerr._subsample import is_large
from meerr.core.calibration import NormalCalibration
from meerr.core.equations import Equations
from meerr.core.influence import Influence
from meerr.core.means import BoundMean
from meerr.core.offers import Offer
from meerr.core.regression import Regressor
from meerr.core.thinning import representative
from meerr.encoding.design import Design
from meerr.estimators.base import Fit, Saved, Trust, needs_error_size
from meerr.estimators.search import search_coefficients
from meerr.outcomes.cumulative import CUTS, CumulativeFit
from meerr.predictors.normal import FittedCalibration, NormalPredictor
from meerr.quadrature.points import expected_mean

_SLOPE_ROWS = 50_000


class RegressionCalibration(Fit):
    """The outcome model fitted on the calibrated terms."""

    name = "regression_calibration"
    needs = Offer.ROWS, Offer.VARIANCE
    trusts = Trust.ERROR | Trust.APPROXIMATION
    copies = 12.0

    def solve(self, saved: Saved | None) -> None:
        problem, theta = self.problem, self.first.theta
        self._calibration = FittedCalibration(problem, self.first)
        start = saved["beta"] if saved else self.settings.start
        starts = [start]
        if start is None and problem.searched:
            x, covariance = self._calibration.normal.posterior(problem, theta)
            sd = sds_of(covariance) * np.ones(x.shape)
            starts = [*search_coefficients(problem, x, sd)[:1]]
        mean = expected_mean(problem, theta, self._calibration.normal)
        self._regressor = problem.outcome.regressor(problem)
        self.regression = self._regressor.fit(mean, starts[0])
        self.converged = self.regression.converged
        self.set_coefficients(self.regression.beta)

    @classmethod
    def limit(cls, design: Design) -> str | None:
        if design.problem.measurement.outcome_error_correlates:
            return "cannot allow for an error that correlates with the outcome's"
        return needs_error_size(design)

    def arrays(self) -> dict[str, Array]:
        return {"beta": self.regression.beta}

    def equations(self) -> Equations:
        problem, calibration = self.problem, self._calibration
        theta = self.first.theta
        part, own = problem, self._regressor
        # Derivatives of the equations need only a subsample, unless risk sets link
        # rows.
        if is_large(problem.n) and problem.outcome.is_additive:
            _, part = representative(problem, _SLOPE_ROWS)
            own = part.outcome.regressor(part)

        def change(theta: Array, calibration: NormalCalibration) -> Array:
            move = self._move(own, expected_mean(part, theta, calibration))
            return np.asarray(move * problem.n / part.n)

        (terms, onto), normal = self._own_influence(), calibration.normal
        slopes = self.first.slopes(lambda moved: change(moved, normal))
        if not problem.measured.conditional:
            rates = normal.rates(lambda moved: change(theta, moved), problem.stretch)
            terms += calibration.terms @ rates
            if slopes.size:
                slopes += calibration.slopes @ rates
        return Equations(terms, onto, slopes)

    def _own_influence(self) -> tuple[Influence, Array]:
        """Return it, were the calibration known, with its map onto ``theta``."""
        return Influence(self.regression.influence), self.problem.layout.onto("mean")

    def _move(self, regressor: Regressor, mean: BoundMean) -> Array:
        """Return the move in the estimates that would restore the equations."""
        fit = self.regression
        return np.asarray(fit.inverse @ regressor.score(mean, fit.beta))

    def new_predictor(self) -> NormalPredictor:
        predictor = NormalPredictor(self)
        predictor.plugs_in, predictor.calibration = True, self._calibration
        return predictor

    def warnings(self, design: Design) -> Iterator[str]:
        if self._calibration.normal.floored and not self.problem.measured.conditional:
            yield (
                "Given the covariates, the error is over 99% of the readings' "
                "variance. The calibration holds it at 99%, so the estimates are too "
                "small. Add replicates, or drop the covariates that predict the "
                "reading."
            )

    def notes(self, design: Design) -> Iterator[str]:
        yield (
            "Regression calibration is approximate, unless the mean is a straight line "
            "or X is normal with a linear model."
        )


class CalibratedLevels(RegressionCalibration):
    """The same for an ordinal outcome, whose cuts are reported too."""

    saved_as = "calibrated levels"
    needs = Offer.LEVELS, Offer.VARIANCE

    def solve(self, saved: Saved | None) -> None:
        super().solve(saved)
        layout = self.problem.layout
        self.theta = layout.put(self.theta, CUTS, self.regression.nuisance[CUTS][0])
        self.reported = self.reported | layout.marks(CUTS)

    def _own_influence(self) -> tuple[Influence, Array]:
        fit = self.regression
        rows = np.hstack([fit.influence, fit.nuisance[CUTS][1]])
        return Influence(rows), self.problem.layout.onto("mean", CUTS)

    def _move(self, regressor: Regressor, mean: BoundMean) -> Array:
        assert isinstance(regressor, CumulativeFit)
        fit = self.regression
        return regressor.step(mean, fit.beta, fit.nuisance[CUTS][0])
