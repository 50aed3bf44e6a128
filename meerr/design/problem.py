"""The estimation problem as arrays, and its state at given parameter values."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from meerr._arrays import Array
from meerr.design.means import Mean
from meerr.distributions.family import Family
from meerr.distributions.instrument import Readings
from meerr.distributions.laws import ErrorLaw
from meerr.distributions.links import IDENTITY, LINKS, Link
from meerr.distributions.working import Splines, WorkingDensity


@dataclass(frozen=True)
class Rows:
    """All that the integrals need to know of each row, apart from its outcome."""

    w: Array  # (n,), the measurement on the scale of X
    sd: Array  # (n,), of its error
    count: Array  # (n,), readings averaged
    loadings: Array  # (n, T)
    tilt: Array  # (n,), of the working density

    def take(self, index: Array | slice) -> "Rows":
        """Select rows."""
        return Rows(*(getattr(self, field.name)[index] for field in fields(self)))


@dataclass(frozen=True)
class Joint:
    """The model for outcome, measurement and latent variable that rows share."""

    family: Family
    link: Link
    curves: Callable[[Array], Array]
    sigma: float
    law: ErrorLaw
    working: WorkingDensity
    refine: float  # multiplies the number of quadrature nodes

    @property
    def shifts(self) -> bool:
        """Whether the first loading merely shifts the outcome."""
        return self.family.location and self.link is IDENTITY

    def mean(self, eta: Array) -> Array:
        """Return the outcome's mean."""
        return self.family.clip(self.link.mean(eta))

    def slope(self, eta: Array, mean: Array) -> Array | float:
        """Return the derivative of `mean`, which is flat where the link overshoots."""
        slope, family = self.link.slope(eta, mean), self.family
        if self.link is LINKS[family.link] or np.isinf(family.support).all():
            return slope
        return np.where(self.link.mean(eta) == mean, slope, 0.0)

    def stable(self, eta: Array) -> Array:
        """Return the outcome's mean in units of its sd."""
        return self.family.stabilize(self.mean(eta), self.sigma)


@dataclass(frozen=True)
class State:
    """Parameter values, and shifts applied to every row for differentiation.

    ``theta`` is ``(beta..., sigma**2, shifts..., slope, error variance)``.
    """

    theta: Array
    working: WorkingDensity
    loading_shift: Array | float = 0.0
    tilt_shift: float = 0.0


@dataclass(frozen=True)
class Problem:
    """Data and model. Training rows are sorted by their measurement."""

    y: Array
    mean: Mean
    readings: Readings
    features: Array  # (n, d), the mean's error-free covariates
    covariates: Array  # (n, q), of the working density; whitened
    family: Family
    link: Link
    law: ErrorLaw
    splines: Splines
    given: Array  # theta, holding the values of the known parameters
    scored: Array  # marks the parameters that the efficient score estimates
    staged: Array  # marks those estimated first, in a stage of their own
    refine: float = 1.0
    instrumented: bool = False  # whether two-stage least squares gives the error sd

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.y)

    @property
    def p(self) -> int:
        """The number of coefficients, which is also the position of ``sigma**2``."""
        return len(self.mean.unwhiten)

    @property
    def searched(self) -> bool:
        """Whether the mean may have many solutions, and comes with no start values."""
        return self.link.forward is None and self.mean.start is None

    def take(self, index: Array) -> "Problem":
        """Select rows."""
        return replace(
            self,
            y=self.y[index],
            mean=self.mean.take(index),
            readings=self.readings.take(index),
            features=self.features[index],
            covariates=self.covariates[index],
        )

    def locate(self, theta: Array) -> tuple[Array, Array]:
        """Return the measurements on the scale of X, and their error sds."""
        return self.readings.locate(theta[self.p + 1 :])

    def rows(self, state: State) -> Rows:
        """Return the rows at a state."""
        loadings = self.mean.loadings(state.theta[: self.p]) + state.loading_shift
        tilt = self.covariates @ state.working.slopes + state.tilt_shift
        return Rows(*self.locate(state.theta), self.readings.count, loadings, tilt)

    def joint(self, state: State) -> Joint:
        """Return the shared model at a state."""
        sigma = float(np.sqrt(state.theta[self.p]))
        parts = self.family, self.link, self.mean.curves, sigma, self.law
        return Joint(*parts, state.working, self.refine)

    def unvalidated(self) -> "Problem":
        """Return the rows as they would be had none been validated."""
        blank = np.full(self.n, np.nan)
        return replace(self, readings=replace(self.readings, truth=blank))

    def parameter_scores(self, theta: Array, basic: Array) -> Array:
        """Turn basic scores into those of the scored parameters.

        The columns of ``basic`` are derivatives in the loadings, in ``log(sigma)``
        and, if it is scored, in the log of the error sd.
        """
        width = basic.shape[1] - 1 - int(self.scored[-1])
        parts = [self.mean.pull_back(theta[: self.p], basic[:, :width])]
        if self.scored[self.p]:
            parts.append(basic[:, width, None] / (2 * theta[self.p]))
        if self.scored[-1]:
            parts.append(basic[:, -1:] / (2 * theta[-1]))
        return np.hstack(parts)
