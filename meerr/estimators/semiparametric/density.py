"""The density of one latent variable, fitted to its readings without the outcome."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meerr.core.first_stage import FirstStage
from meerr.core.influence import Influence
from meerr.core.integrable import integrable
from meerr.core.joint import State
from meerr.core.problem import Problem
from meerr.core.thinning import representative
from meerr.distributions.families import Gaussian
from meerr.distributions.links import IDENTITY
from meerr.distributions.working import WorkingDensity
from meerr.estimators.corrected import first_stage_slopes
from meerr.estimators.semiparametric.likelihood import maximize
from meerr.estimators.semiparametric.starts import normal_guess
from meerr.estimators.semiparametric.steps import Bounds
from meerr.outcomes.plain import Plain

_ROWS = 10_000
_TOLERANCE = 0.001  # in log likelihood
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


def fit_density(
    problem: Problem, first: FirstStage, rows: int = _ROWS
) -> FittedDensity:
    """Maximise the readings' penalised likelihood, on at most so many rows."""
    index, part = representative(integrable(problem), rows)
    layout = part.layout
    for block in layout.blocks:
        layout = layout.with_role(block.name, "fixed")
    silent = replace(
        part,
        observations=replace(part.observations, y=np.zeros(part.n)),
        outcome=Plain(Gaussian(), IDENTITY, part.mean, None),
        layout=layout,
    )
    theta = silent.layout.put(first.theta, "sigma", _VAST)
    start = State(theta, normal_guess(silent, theta)[0])
    fit = maximize(
        silent, start, Bounds.of(silent.layout), flexible=True, tolerance=_TOLERANCE
    )

    def influence() -> Influence:
        own = Influence.of_rows(fit.influence).among(index, problem.n)
        if not problem.layout.first_stage.any():
            return own
        return own + first.influence @ first_stage_slopes(problem, theta, fit.movement)

    return FittedDensity(fit.state.working, influence)
