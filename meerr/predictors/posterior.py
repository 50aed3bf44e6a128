"""The distribution of all latent variables given the readings, as points for each row.

Those with an additive error have a normal calibration, and the rest an `Imputation`.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array
from meerr.core.calibration import NormalCalibration
from meerr.core.influence import Influence
from meerr.core.parameters import STEP
from meerr.core.problem import Problem
from meerr.numerics.jacobian import jacobian
from meerr.predictors.imputation import Imputation, posterior_levels
from meerr.quadrature.points import normal_points, standard_points

_NODES = 9


def _columns(problem: Problem, k: int, telling: slice) -> Array:
    variable = problem.measurement.latents[k]
    if (own := variable.predictors()) is None:
        own = variable.readings.mean[:, None]
    return np.hstack([own, problem.observations.features[:, telling]])


def _impute(
    problem: Problem, theta: Array, k: int, people: Array, telling: slice
) -> tuple[Imputation, Influence]:
    variable, columns = problem.measurement.latents[k], _columns(problem, k, telling)
    rows = np.flatnonzero(variable.readings.validated)
    if len(rows):
        chances = problem.sampling.chances(variable.readings.validated)
        weights = (problem.weights / chances)[rows]
        found = Imputation.of_truth(
            columns[rows], variable.readings.truth[rows], weights, variable.levels
        )
    else:
        rows = np.arange(problem.n)
        likelihoods, cells = variable.likelihoods(problem.layout, theta)
        given = np.hstack([problem.observations.features[:, telling], cells])
        shares = posterior_levels(given, likelihoods, people / people.mean())
        levels = np.arange(shares.shape[1] * 1.0)
        found = Imputation.of_levels(columns, shares, people, levels)
    return found, Influence.of_rows(len(rows) * found.shares).among(rows, problem.n)


@dataclass(frozen=True)
class Posterior:
    """What predicts each latent variable."""

    calibration: NormalCalibration | None
    imputations: dict[int, Imputation]
    influences: list[Influence]  # on the imputations' slopes
    telling: slice  # the covariates that may tell of a true value

    @classmethod
    def fit(
        cls,
        problem: Problem,
        theta: Array,
        people: Array,
        all_imputed: bool = False,
        telling: slice = slice(None),
    ) -> "Posterior":
        """Fit the training rows, each of which stands for so many ``people``."""
        latents = problem.measurement.latents
        imputed = [
            k for k, v in enumerate(latents) if all_imputed or not v.is_calibrated
        ]
        found = {k: _impute(problem, theta, k, people, telling) for k in imputed}
        any_left = len(found) < len(latents)
        calibration = NormalCalibration.fit(problem, theta) if any_left else None
        imputations = {k: imputation for k, (imputation, _) in found.items()}
        influences = [influence for _, influence in found.values()]
        return cls(calibration, imputations, influences, telling)

    def marginal(self, problem: Problem, k: int) -> tuple[Array, Array]:
        """Return an imputed variable's values and their probabilities, (n, J)."""
        nodes, shares = standard_points(1, _NODES)
        columns = _columns(problem, k, self.telling)
        return self.imputations[k].points(columns, (nodes[:, 0], shares))

    def points(self, problem: Problem, theta: Array) -> Iterator[tuple[Array, Array]]:
        """Yield values (n, d) with their probabilities (n,)."""
        base = [(np.zeros((problem.n, len(self.imputations))), 1.0)]
        if self.calibration is not None:
            mean, covariance = self.calibration.posterior(problem, theta)
            base = list(normal_points(problem, mean, covariance))
        marginals = {k: self.marginal(problem, k) for k in self.imputations}
        choices = [range(values.shape[1]) for values, _ in marginals.values()]
        for (x, share), choice in itertools.product(base, itertools.product(*choices)):
            x, shares = x.copy(), np.full(problem.n, share)
            for (k, (values, probabilities)), j in zip(marginals.items(), choice):
                x[:, k] = values[:, j]
                shares *= probabilities[:, j]
            yield x, shares

    def predictors(self, problem: Problem, theta: Array) -> tuple[Array, Array, Array]:
        """Return the `points` (J, n, d), their linear predictors and shares (n, J)."""
        points, shares = zip(*self.points(problem, theta))
        arguments = (problem.defined_argument(x, theta) for x in points)
        etas = [problem.mean.at(problem.beta(theta), x) for x in arguments]
        return np.array(points), np.transpose(etas), np.transpose(shares)

    def rates(self, function: Callable[["Posterior"], Array], stretch: float) -> Array:
        """Differentiate a function in the calibration, and then in each imputation."""
        rates = []
        if self.calibration is not None:
            rates.append(
                self.calibration.rates(
                    lambda moved: function(replace(self, calibration=moved)), stretch
                )
            )
        for k, own in self.imputations.items():

            def moved(step: Array, k: int = k) -> Array:
                imputations = self.imputations | {k: self.imputations[k].moved(step)}
                return function(replace(self, imputations=imputations))

            zero = np.zeros(own.slopes.size)
            rates.append(jacobian(moved, zero, STEP * (own.sd or 1.0)))
        return np.vstack([np.empty((0, len(function(self)))), *rates])
