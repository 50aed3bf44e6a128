"""The density of one latent variable, fitted to its readings without the outcome."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array
from meerr.core.first_stage import FirstStage
from meerr.core.influence import Influence
from meerr.core.integrable import Integrable, integrable
from meerr.core.joint import State
from meerr.core.problem import Problem
from meerr.core.thinning import representative
from meerr.distributions.families import Gaussian
from meerr.distributions.links import IDENTITY
from meerr.distributions.working import WorkingDensity
from meerr.outcomes.plain import Plain
from meerr.working.bounds import Bounds
from meerr.working.likelihood import WorkingFit, maximize

_LEAST_RELIABILITY = 0.05  # of the first working density
_ROWS, _OLDER_ROWS = 5000, 10_000
_TOLERANCE = 0.001  # in log likelihood
_SAMPLE_TOLERANCE = 0.03  # which is small beside what sampling the rows has cost
_ROUGH_ROWS, _ROUGH_TOLERANCE = 700, 0.1
_VAST = 1e60  # an outcome variance, beside which the outcome says nothing


@dataclass(frozen=True)
class FittedDensity:
    """A density, and the influence on its spline coefficients and its tilt's slopes."""

    working: WorkingDensity
    find_influence: Callable[[], Influence]

    @cached_property
    def influence(self) -> Influence:
        """That influence, which runs through the error's parameters too."""
        return self.find_influence()


def normal_guess(
    problem: Integrable, theta: Array
) -> tuple[WorkingDensity, Array, Array]:
    """Match a normal working density to the moments of the measurements.

    Returns it with the mean and sd of each row's X given its measurement.
    """
    w, sd = problem.locate(theta)
    splines = problem.splines
    covariates = problem.working_covariates(theta)
    if problem.measured.conditional:
        return WorkingDensity(splines, np.zeros(splines.size), np.empty(0)), w, sd
    # A reading that is nearly all noise would swamp the moments.
    usual = sd <= max(3 * np.median(sd), np.ptp(np.quantile(w, [0.1, 0.9])))
    middle = w[usual].mean()
    slopes = np.linalg.lstsq(covariates[usual], w[usual] - middle, rcond=None)[0]
    expected = middle + covariates @ slopes
    scatter = np.mean((w - expected)[usual] ** 2)
    variance = max(scatter - np.mean(sd[usual] ** 2), _LEAST_RELIABILITY * scatter)
    spline = splines.approximate(lambda x: -((x - middle) ** 2) / (2 * variance))
    reliability = variance / (variance + sd**2)
    x = np.clip(expected + reliability * (w - expected), *splines.support)
    working = WorkingDensity(splines, spline, slopes / variance)
    return working, x, sd * np.sqrt(reliability)


def _silenced(part: Integrable) -> Integrable:
    return replace(
        part,
        observations=replace(part.observations, y=np.zeros(part.n)),
        outcome=Plain(Gaussian(), IDENTITY, part.mean, None),
    )


def _maximum(part: Integrable, theta: Array, tolerance: float) -> WorkingFit:
    layout = part.layout
    for block in layout.blocks:
        layout = layout.with_role(block.name, "fixed")
    part = replace(part, layout=layout)
    start = State(theta, normal_guess(part, theta)[0])
    return maximize(part, start, Bounds.of(layout), flexible=True, tolerance=tolerance)


def fit_density(problem: Problem, first: FirstStage) -> FittedDensity:
    """Maximise the readings' penalised likelihood, on a few thousand rows."""
    theta = problem.layout.put(first.theta, "sigma", _VAST)
    return fit_density_at(problem, first, theta, _silenced)


def rough_density(problem: Integrable, theta: Array) -> WorkingDensity:
    """Return a quicker fit to the readings, which is near enough to work with."""
    rows = int(np.clip(problem.n // 3, _ROUGH_ROWS, _ROWS))
    part = _silenced(representative(problem, rows)[1])
    theta = problem.layout.put(theta, "sigma", _VAST)
    return _maximum(part, theta, _ROUGH_TOLERANCE).state.working


def fit_density_at(
    problem: Problem,
    first: FirstStage,
    theta: Array,
    changed: Callable[[Integrable], Integrable] = lambda part: part,
) -> FittedDensity:
    """Maximise that of the readings and the outcomes, with ``theta`` held."""
    rows, tolerance = _OLDER_ROWS, _TOLERANCE
    if problem.n > _ROWS and not problem.older:
        rows, tolerance = _ROWS, _SAMPLE_TOLERANCE
    index, part = representative(integrable(problem), rows)
    fit = _maximum(changed(part), theta, tolerance)

    def influence() -> Influence:
        own = Influence.of_rows(fit.influence).among(index, problem.n)
        return first.carried(own, first.slopes(fit.movement, theta))

    return FittedDensity(fit.state.working, influence)
