"""An estimator that is given by its estimating function alone."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import optimize

from meerr._arrays import Array, solve_scaled
from meerr.core.equations import Equations
from meerr.core.influence import Influence
from meerr.estimators.base import Fit, Saved
from meerr.numerics.equations import Differenced
from meerr.numerics.jacobian import jacobian
from meerr.numerics.newton import CONVERGED


class EstimatingFunction(Fit):
    """The root of some rows' terms. Its unknowns are the coefficients, by default."""

    root: Array  # the unknowns

    @abstractmethod
    def function(self, theta: Array) -> Callable[[Array], Array]:
        """Return the map from the unknowns to the rows' terms, each times its weight.

        ``theta`` has the measurement's parameters.
        """

    def start(self) -> Array:
        """Return the unknowns to start from."""
        problem = self.problem
        return problem.regress(problem.at_face_value(), self.settings.start).beta

    def placed(self, unknowns: Array) -> tuple[Array, Array]:
        """Return ``theta`` with the unknowns, and a mask of what they set in it."""
        layout = self.problem.layout
        return layout.put(self.first.theta, "mean", unknowns), layout.marks("mean")

    def find_root(self, saved: Saved | None) -> Differenced:
        """Set ``root`` and ``converged``, and return the terms there."""
        terms = self.function(self.first.theta)
        self.root = optimize.root(lambda x: terms(x).sum(axis=0), self.start()).x
        point = Differenced(terms, self.root, unit=np.abs(self.root).max() or 1.0)
        distance = point.score @ solve_scaled(point.rows.T @ point.rows, point.score)
        self.converged = bool(distance < CONVERGED)
        return point

    def solve(self, saved: Saved | None) -> None:
        self._point = self.find_root(saved)
        self.theta, solved = self.placed(self.root)
        self.reported = solved | self.problem.layout.first_stage

    def equations(self) -> Equations:
        point, root = self._point, self.root
        onto = jacobian(lambda x: self.placed(x)[0], root, point.step, self.theta)
        slopes = self.first.slopes(lambda t: self.function(t)(root).mean(axis=0))
        return Equations(Influence(point.rows), point.inverse @ onto, slopes)
