"""Maps from the linear predictor to the outcome's mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from meerr._arrays import Array

_FAR = 700.0  # a linear predictor whose exponential is still finite


@dataclass(frozen=True)
class Link:
    """An inverse link ``mean(eta)`` with its derivative ``slope(eta, mean)``.

    ``forward`` is the link itself. A user's mean function has none, so its start
    values have to be searched for.
    """

    name: str
    mean: Callable[[Array], Array]
    slope: Callable[[Array, Array], Array | float]
    forward: Callable[[Array], Array] | None = None

    def chain(self, eta: Array, mean: Array, gradient: Array) -> Array:
        """Turn the rows' gradients of the predictor into those of the mean."""
        return np.asarray(np.reshape(self.slope(eta, mean), (-1, 1)) * gradient)

    def limits(self, estimate: Array, half: Array) -> Array:
        """Return limits (2, n) for means, symmetric on any link's scale."""
        if self.forward is None or self is IDENTITY:
            return np.array([estimate - half, estimate + half])
        with np.errstate(all="ignore"):
            eta = self.forward(estimate)
            half = half / np.abs(self.slope(eta, estimate))
            ends = np.array([eta - half, eta + half])
        # A mean that has rounded to its bound has lost its slope, and so any precision.
        ends[:, np.isinf(eta)] = [[-_FAR], [_FAR]]
        return np.sort(self.mean(ends), axis=0)

    @classmethod
    def from_function(cls, function: Callable[[Array], Array]) -> "Link":
        """Wrap a user's mean function, differentiating it numerically."""

        def slope(eta: Array, mean: Array) -> Array:
            # Slopes are differenced again, which a shorter step would leave noisy.
            step = 3e-5 * (1 + np.abs(eta))
            rise = function(eta + step) - function(eta - step)
            return np.asarray(rise / (2 * step))

        return cls(getattr(function, "__name__", "function"), function, slope)

    @classmethod
    def from_statsmodels(cls, link: Any) -> "Link":
        """Wrap a statsmodels link object."""
        name = type(link).__name__.lower()
        if name in LINKS:
            return LINKS[name]
        return cls(name, link.inverse, lambda eta, _: link.inverse_deriv(eta), link)


def _exp(eta: Array) -> Array:
    return np.exp(np.minimum(eta, 300.0))


IDENTITY = Link("identity", lambda eta: eta, lambda eta, mean: 1.0, lambda mean: mean)
LINKS = {
    "identity": IDENTITY,
    "log": Link("log", _exp, lambda eta, mean: mean, np.log),
    "logit": Link(
        "logit",
        lambda eta: 1 / (1 + _exp(-eta)),
        lambda eta, mean: mean * (1 - mean),
        lambda mean: np.log(mean / (1 - mean)),
    ),
}
