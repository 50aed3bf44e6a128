"""SIMEX: add more error, watch the estimates drift, and extrapolate back to none.

The method is that of Cook and Stefanski, *Simulation-extrapolation estimation in
parametric measurement error models*. Its variance is that of Carroll, Küchenhoff,
Lombard and Stefanski, *Asymptotics for the SIMEX estimator in nonlinear measurement
error models*.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from meerr._arrays import Array, apply_rows, root_rows, solve_scaled, with_constant
from meerr.core.equations import Equations
from meerr.core.first_stage import SOURCE
from meerr.core.influence import Influence
from meerr.core.means import BoundMean
from meerr.core.offers import Offer
from meerr.encoding.design import Design
from meerr.estimators.base import Fit, Saved
from meerr.estimators.regression_calibration import RegressionCalibration
from meerr.resources import report_step

# Added error variance, in multiples of the error's own.
MULTIPLES = np.array([0.0, 0.5, 1.0, 1.5, 2.0])
EXTRAPOLANTS = ("linear", "quadratic", "rational")
MOST_DRAWS = 20_000  # leave a Monte Carlo error of under 1% of a standard error
_SLOPE_DRAWS = 6  # that show how the first stage moves the estimates


def extrapolate(path: Array, extrapolant: str, at: Array) -> tuple[Array, Array]:
    """Return one coefficient's fitted curve ``at`` some multiples, and its gradient.

    The gradient, in the values of ``path``, has a row for each of them.
    """
    if extrapolant == "rational":
        return _rational(path, at)
    degree = 1 + EXTRAPOLANTS.index(extrapolant)

    def basis(multiples: Array) -> Array:
        return np.vander(multiples, degree + 1)

    gradient = basis(at) @ np.linalg.pinv(basis(MULTIPLES))
    return gradient @ path, gradient


def _rational(path: Array, at: Array) -> tuple[Array, Array]:
    """Fit ``a + b m / (1 + c m)``, which is exact for a straight line.

    There ``c`` is one minus the reliability. It is kept below 1, where the curve would
    have its pole at no error.
    """

    def linear_part(c: float, m: Array) -> Array:
        return with_constant(m / (1 + c * m))

    def solve(c: float) -> Array:
        return np.linalg.lstsq(linear_part(c, MULTIPLES), path, rcond=None)[0]

    def loss(c: float) -> float:
        return float(np.sum((linear_part(c, MULTIPLES) @ solve(c) - path) ** 2))

    most = 0.85
    c = optimize.minimize_scalar(loss, bounds=(0, most), options={"xatol": 1e-8}).x

    def jacobian(m: Array) -> Array:
        inside = 1e-4 < c < most - 1e-4
        return np.column_stack([linear_part(c, m), inside * (m / (1 + c * m)) ** 2])

    gradient = jacobian(at) @ np.linalg.pinv(jacobian(MULTIPLES))
    return linear_part(c, at) @ solve(c), gradient


@dataclass(frozen=True)
class _Level:
    """The average fit at one multiple of added error."""

    beta: Array
    influence: Array  # (n, p), were the first stage known
    slopes: Array  # in the first stage
    converged: bool


class Simex(Fit):
    """The extrapolated coefficients. ``path`` has the user's at each of `MULTIPLES`."""

    name = "simex"
    needs = Offer.ROWS, Offer.NOISE, Offer.VARIANCE
    uses = ("draws=", "extrapolant=")
    trusts = RegressionCalibration.trusts
    copies = 16.0

    def solve(self, saved: Saved | None) -> None:
        self._saved = saved or self._simulate()
        self.path = self._saved["path"]
        self.converged = bool(self._saved["converged"])
        self.set_coefficients(self._saved["beta"])

    @classmethod
    def limit(cls, design: Design) -> str | None:
        if design.problem.outcome.ordered_levels:
            return "does not extrapolate the cuts of an ordinal outcome"
        return RegressionCalibration.limit(design)

    def arrays(self) -> dict[str, Array]:
        return dict(self._saved)

    def equations(self) -> Equations:
        saved, onto = self._saved, self.problem.layout.onto("mean")
        if "slopes" in saved:
            return Equations(Influence(saved["influence"]), onto, saved["slopes"])
        # Up to format 3, the saved influence has the first stage's part in it.
        own, external = saved["external"], {}
        if len(own):
            lacking = len(self.first.influence.external[SOURCE]) - len(own)
            external[SOURCE] = np.pad(own, [(0, lacking), (0, 0)])
        return Equations(Influence(saved["influence"], external), onto)

    def _simulate(self) -> dict[str, Array]:
        problem, unwhiten = self.problem, self.problem.mean.unwhiten
        start = self.settings.start
        if start is None and problem.searched:
            start = RegressionCalibration(problem).regression.beta
        levels = []
        for multiple in MULTIPLES:
            levels.append(self._level(multiple, start))
            start = levels[-1].beta
        path = np.array([unwhiten @ level.beta for level in levels])
        no_error = np.array([-1.0])
        found = [
            extrapolate(own, self.settings.extrapolant, no_error) for own in path.T
        ]
        values, gradients = (np.concatenate(part) for part in zip(*found))
        whiten = np.linalg.inv(unwhiten)
        shares = [unwhiten.T * gradient @ whiten.T for gradient in gradients.T]
        return {
            "beta": whiten @ values,
            "path": path,
            "influence": np.asarray(
                sum(a.influence @ b for a, b in zip(levels, shares))
            ),
            "slopes": np.sum([a.slopes @ b for a, b in zip(levels, shares)], 0),
            "converged": np.array(all(level.converged for level in levels)),
        }

    def _noisier(
        self, theta: Array, multiple: float, draws: int
    ) -> Iterator[BoundMean]:
        """Yield the mean at remeasured values. All multiples share their draws."""
        problem = self.problem
        w, errors = problem.measure(theta)
        root = root_rows(multiple * errors)
        rng = np.random.default_rng(self.settings.seed)
        for draw in range(draws if multiple else 1):
            # Draws come in opposite pairs, which cancels their first-order noise.
            if draw % 2 == 0:
                noise = apply_rows(root, rng.standard_normal(w.shape))
            x = w - noise if draw % 2 else w + noise
            yield problem.mean.bound(problem.defined_argument(x, theta))

    def _level(self, multiple: float, start: Array | None) -> _Level:
        problem, theta = self.problem, self.first.theta
        own = problem.outcome.regressor(problem)
        # The curvature, which the sandwich needs, costs more than its expectation.
        betas, excess, converged = [], [], True
        scores = np.zeros((problem.n, problem.p))
        information = np.zeros((problem.p, problem.p))
        for mean in self._noisier(theta, multiple, self.settings.draws):
            report_step("simulating")
            fit = own.fit(mean, start)
            start = fit.beta
            betas.append(fit.beta)
            converged &= fit.converged
            scores += fit.scores
            information += fit.information
            if len(betas) <= _SLOPE_DRAWS:
                excess.append(fit.curvature() - fit.information)
        beta = np.mean(betas, axis=0)
        inverse = solve_scaled(
            information / len(betas) + np.mean(excess, axis=0), np.eye(problem.p)
        )
        influence = scores @ inverse * problem.n / len(betas)

        def change(theta: Array) -> Array:
            means = self._noisier(theta, multiple, _SLOPE_DRAWS)
            score = np.mean([own.score(mean, beta) for mean in means], axis=0)
            return np.asarray(inverse @ score)

        slopes = self.first.slopes(change).reshape(-1, problem.p)
        return _Level(beta, influence, slopes, converged)

    def notes(self, design: Design) -> Iterator[str]:
        yield (
            f"SIMEX is approximate: its {self.settings.extrapolant} extrapolant, from "
            f"{self.settings.draws} draws, may leave part of the bias."
        )
