"""The outcome's scatter, for a fit that estimates it along with the coefficients."""

from meerr.core.influence import Influence
from meerr.corrected import score
from meerr.estimators.base import Fit


class EstimatesScatter(Fit):
    """A fit whose ``theta`` holds ``sigma``."""

    @property
    def scatter(self) -> float:
        """The estimate of ``sigma**2``."""
        return self.problem.scatter(self.theta)

    def intrinsic_square(self) -> tuple[float, Influence]:
        """Return the mean squared error of new rows, and the influence on it."""
        return score.intrinsic_square_at(self.problem, self.theta, self.influence)
