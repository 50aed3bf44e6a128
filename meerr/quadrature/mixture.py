"""A predictive distribution that mixes the family over a few means for each row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meerr._arrays import Array, row_dot, slices
from meerr.distributions.family import Family, Sigma
from meerr.quadrature.predictive import OWN_SCALE, Densities, Distribution

_ROWS_AT_ONCE = 200
_LEAST_SHARE = 0.4  # of the means' spread, that each component's sd is given


@dataclass(frozen=True)
class Mixture(Distribution):
    """The family at each row's ``means`` (n, J), with probabilities ``shares``."""

    family: Family
    means: Array
    shares: Array  # (J,) or (n, J)
    sigma: Sigma  # a number, or (n, 1)

    @cached_property
    def mean(self) -> Array:
        return row_dot(self.means, self.shares)

    @cached_property
    def blur(self) -> Array:
        return row_dot((self.means - self.mean[:, None]) ** 2, self.shares)

    @cached_property
    def sd(self) -> Array:
        noise = self.family.variance(self.means, self.sigma) * np.ones_like(self.means)
        return np.asarray(np.sqrt(self.blur + row_dot(noise, self.shares)))

    def densities(self) -> Iterator[Densities]:
        family, n = self.family, len(self.means)
        shares = np.broadcast_to(self.shares, self.means.shape)
        sigmas = np.broadcast_to(self.sigma, (n, 1))
        if family.location:  # narrow components would show as spikes
            sigmas = np.maximum(sigmas, _LEAST_SHARE * np.sqrt(self.blur)[:, None])
        for rows in slices(n, _ROWS_AT_ONCE):
            shift, scale, y = self.mean[rows], self.sd[rows], OWN_SCALE
            if family.discrete:
                ends = family.stabilize(np.quantile(self.means[rows], [0, 1]), 1.0)
                y = family.outcomes(ends[0], ends[1], 1.0, 0.3)[0]
                shift, scale = np.zeros(len(shift)), np.ones(len(shift))
            at = shift[:, None] + scale[:, None] * y
            values = np.zeros(at.shape)
            for mean, share in zip(self.means[rows].T, shares[rows].T):
                density = np.exp(family.logpdf(at, mean[:, None], sigmas[rows]))
                values += share[:, None] * np.where(family.possible(at), density, 0)
            yield Densities(np.arange(n)[rows], shift, y, values, scale)


class Deferred(Distribution):
    """A distribution whose mean is known, and whose rest is made if it is needed."""

    def __init__(self, mean: Array, make: Callable[[], Distribution]) -> None:
        self._mean = mean
        self._make = make

    @cached_property
    def _whole(self) -> Distribution:
        return self._make()

    @property
    def mean(self) -> Array:
        return self._mean

    @property
    def sd(self) -> Array:
        return self._whole.sd

    @property
    def blur(self) -> Array:
        return self._whole.blur

    def densities(self) -> Iterator[Densities]:
        return self._whole.densities()
