"""The model at given parameter values, as the integrals over one X see it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields

import numpy as np

from meerr._arrays import Array
from meerr.core.measurement import ReadingDensity
from meerr.core.outcome import OutcomeModel
from meerr.distributions.error import ErrorDistribution
from meerr.distributions.family import Family, Sigma
from meerr.distributions.working import WorkingDensity

# X may move the log of the outcome's sd this far. A variance model can reach absurd
# values at the ends of the support, where no row holds it back.
_LOG_SD_RANGE = 3.5


@dataclass(frozen=True)
class State:
    """Parameter values, and a shift applied to every row for differentiation."""

    theta: Array
    working: WorkingDensity
    loading_shift: Array | float = 0.0


@dataclass(frozen=True)
class Rows:
    """All that the integrals need to know of each row, apart from its outcome."""

    w: Array  # (n,), the measurement on the scale of X
    sd: Array  # (n,), of its error
    count: Array  # (n,), readings averaged
    loadings: Array  # (n, T)
    tilt: Array  # (n,), of the working density
    dispersion: Array  # (n, D), loadings of log(sd / sigma); none if that is 0
    detail: Array  # (n, j), for a `ReadingDensity`

    def take(self, index: Array | slice) -> "Rows":
        """Select rows."""
        return Rows(*(getattr(self, field.name)[index] for field in fields(self)))


@dataclass(frozen=True)
class Departures:
    """Scores of parameters that are 0 under the model, for its checks.

    ``scores(x, y, mean, sigma, own)`` yields ``count`` arrays, where ``own`` are the
    family's scores in the mean and in ``log(sigma)``.
    """

    count: int
    scores: Callable[[Array, Array, Array, Sigma, list[Array]], Iterator[Array]]


@dataclass(frozen=True)
class Joint:
    """The model for outcome, measurement and latent variable that rows share.

    Its *basic scores* are the derivatives of the log density in: the loadings, the
    dispersion's loadings (or else ``log(sigma)``), the family's shapes, any departures
    and, ``with_error_sd``, the log of the error's sd.
    """

    outcome: OutcomeModel
    family: Family  # with its shapes set
    curves: Callable[[Array], Array]
    sigma: float
    distribution: ErrorDistribution
    working: WorkingDensity
    refine: float  # multiplies the number of quadrature nodes
    rounded: bool = False  # see `Integrable`
    ripples: bool = False  # whether a sharp outcome gets finer nodes than a normal one
    dispersion_curves: Callable[[Array], Array] | None = None
    sd_profile: Callable[[Array], Array] | None = None  # multiplies the error's sd
    reading: ReadingDensity | None = None  # unless the error is additive
    tables_move: bool = False  # whether parameters change the functions of X
    with_error_sd: bool = False
    departures: Departures | None = None

    @property
    def is_additive(self) -> bool:
        """Whether the first loading merely shifts the outcome."""
        return self.outcome.is_additive

    def stable(self, eta: Array) -> Array:
        """Return the outcome's mean in units of its sd."""
        return self.family.stabilize(self.outcome.response(eta), self.sigma)

    def dispersion_at(self, x: Array) -> Array:
        """Return the dispersion's curves (J, D), or one constant if it has none."""
        if self.dispersion_curves is None:
            return np.ones((len(x), 1))
        return self.dispersion_curves(np.clip(x, *self.working.splines.support))

    def sigma_at(
        self, loadings: Array, curves: Array, *, paired: bool = False
    ) -> Sigma:
        """Return ``sigma`` for rows by nodes, or if ``paired`` at each row's node."""
        if not loadings.shape[1]:
            return self.sigma
        log = loadings[:, :1]
        if loadings.shape[1] > 1:
            if paired:
                by_x = np.sum(loadings[:, 1:] * curves[:, 1:], axis=1, keepdims=True)
            else:
                by_x = (curves[:, 1:] @ loadings[:, 1:].T).T
            log = log + np.clip(by_x, -_LOG_SD_RANGE, _LOG_SD_RANGE)
        return np.asarray(self.sigma * np.exp(log))

    def scores(self, y: Array, mean: Array, sigma: Sigma, x: Array) -> Iterator[Array]:
        """Yield scores in the mean, in ``log(sigma)``, in shapes and in departures.

        Taken one at a time, they reuse memory that is still in the cache.
        """
        scores = self.family.all_scores(y, mean, sigma)
        yield from scores
        if self.departures is not None:
            yield from self.departures.scores(x, y, mean, sigma, scores)

    @property
    def further_scores(self) -> int:
        """How many scores there are in shapes and departures."""
        departures = self.departures.count if self.departures else 0
        return len(self.family.estimated_shapes) + departures
