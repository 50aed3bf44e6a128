"""The distributions of the outcome and of X, given measurement and covariates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import convolve1d

from meerr._arrays import Array, slices
from meerr.core.joint import Joint, Rows
from meerr.distributions.family import Family
from meerr.quadrature.block import RowBlock
from meerr.quadrature.groups import ErrorGroup, group_rows
from meerr.quadrature.nodes import MeanSteepness
from meerr.quadrature.posterior import integrands, posteriors, predicted
from meerr.resources import require_memory

_BINS_PER_SD = 3
_WIDEST_KERNEL = 30  # in sds
# Where a row's density is tabulated if its sd is its own, in predictive sds.
OWN_SCALE = 0.75 * np.sinh(np.linspace(-3.6, 3.6, 73))
_LEAST_MASS = 1e-6  # of a node that still shapes the density
_MOST_BINS = 1000  # for counts, if they are even
_KNEE = 100  # a place from which bins that widen are each 2% of their count
_DRAWS = 4
GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Densities:
    """Some rows' predictive densities, at the outcomes ``shift + scale * y``."""

    index: Array  # (r,)
    shift: Array  # (r,)
    y: Array  # (M,)
    values: Array  # (r, M)
    scale: Array  # (r,)


class Distribution(ABC):
    """The outcome's distribution given the readings and the covariates."""

    @property
    @abstractmethod
    def mean(self) -> Array:
        """``E(Y | W, Z)``."""

    @property
    @abstractmethod
    def sd(self) -> Array:
        """``sd(Y | W, Z)``."""

    @property
    @abstractmethod
    def blur(self) -> Array:
        """The part of the outcome's variance that comes from not knowing X."""

    @property
    def limits(self) -> tuple[float, float]:
        """Bounds on the outcome, that its family may not know of."""
        return -np.inf, np.inf

    @abstractmethod
    def densities(self) -> Iterator[Densities]:
        """Yield ``f(y | W, Z)``, for some rows at a time."""


class PredictiveDistribution(Distribution):
    """Predictions for some rows under the working model."""

    def __init__(
        self,
        joint: Joint,
        rows: Rows,
        steepness: MeanSteepness,
        layouts: dict[bool, list[ErrorGroup]] | None = None,
    ) -> None:
        self.joint = joint
        self.rows = rows
        self._steepness = steepness
        self._layouts = {} if layouts is None else layouts

    @property
    def family(self) -> Family:
        """The outcome's family."""
        return self.joint.family

    def perturbed(self, joint: Joint, rows: Rows) -> "PredictiveDistribution":
        """Return the predictions at a slightly different state, on the same nodes."""
        return PredictiveDistribution(joint, rows, self._steepness, self._layouts)

    def tilted(self, changes: Array) -> Iterator["PredictiveDistribution"]:
        """Yield the predictions under changes (m, K) of the working density's spline.

        One pass over the rows gives all of their means.
        """
        joint, rows, working = self.joint, self.rows, self.joint.working
        means = np.empty((len(rows.w), len(changes)))
        for run in integrands(joint, rows, self._groups(fine=False)):
            factors = np.exp(run.run.group.grid.basis @ changes.T)
            for block in run.posteriors():
                mass = block.expect(factors)
                means[block.index] = block.expect(factors, block.mean) / mass
        for change, mean in zip(changes, means.T):
            moved = replace(working, coefficients=working.coefficients + change)
            prediction = self.perturbed(replace(joint, working=moved), rows)
            prediction.mean = mean
            yield prediction

    def _groups(self, fine: bool) -> list[ErrorGroup]:
        if fine not in self._layouts:
            steepness = self._steepness if fine else self._steepness.for_moments()
            groups = group_rows(self.joint, self.rows, steepness, bounded=False)
            self._layouts[fine] = groups
        return self._layouts[fine]

    def _blocks(self, fine: bool) -> Iterator[RowBlock]:
        return posteriors(self.joint, self.rows, self._groups(fine))

    @cached_property
    def mean(self) -> Array:
        """``E(Y | W, Z)``."""
        return predicted(self.joint, self.rows, self._groups(fine=False))

    @cached_property
    def _variances(self) -> Array:
        """The `blur`, and the family's own variance. They also yield `mean`."""
        mean, blur, noise = np.empty((3, len(self.rows.w)))
        for block in self._blocks(fine=False):
            mean[block.index] = center = block.average(block.mean)
            blur[block.index] = block.average((block.mean - center[:, None]) ** 2)
            own = self.family.variance(block.mean, block.sigma)
            noise[block.index] = block.average(np.asarray(own))
        self.mean = mean
        return np.array([blur, noise])

    @cached_property
    def sd(self) -> Array:
        return np.asarray(np.sqrt(self._variances.sum(axis=0)))

    @property
    def blur(self) -> Array:
        return np.asarray(self._variances[0])

    def latent(self, transform: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return the mean and sd of ``transform(X)``, which has a last axis of 1."""
        mean, variance = np.empty((2, len(self.rows.w)))
        for block in self._blocks(fine=False):
            x = transform(block.x[..., None])[..., 0]
            mean[block.index] = center = block.average(x)
            variance[block.index] = block.average((x - center[:, None]) ** 2)
        return mean[:, None], np.sqrt(variance)[:, None]

    def plausible(self) -> Iterator[tuple[Array, Array]]:
        """Yield a few evenly spread values of X, (n, 1), with their probabilities."""
        n = len(self.rows.w)
        # Neighbouring rows take different quantiles, so their errors cancel.
        levels = np.add.outer(np.arange(n) * GOLDEN % 1, np.arange(_DRAWS)) / _DRAWS
        values = np.empty(levels.shape)
        for block in self._blocks(fine=False):
            below = np.cumsum(block.weight / block.total, axis=1)[:, :-1]
            node = np.sum(below[:, None] < levels[block.index, :, None], axis=2)
            x = np.broadcast_to(block.x, block.weight.shape)
            values[block.index] = np.take_along_axis(x, node, 1)
        for column in np.clip(values, *self.joint.working.splines.support).T:
            yield column[:, None], np.full(n, 1 / _DRAWS)

    def densities(self) -> Iterator[Densities]:
        """Yield ``f(y | W, Z)``: the means, binned finely, smoothed by the family."""
        if self.rows.dispersion.shape[1]:
            yield from self._mixtures()
            return
        family, sigma = self.family, self.joint.sigma
        margin = int(min(family.reach(sigma), _WIDEST_KERNEL) * _BINS_PER_SD)
        for block in self._blocks(fine=True):
            shift, bins, mass = self._binned(block, margin if family.location else 0)
            means = family.clip(family.restore(bins / _BINS_PER_SD, sigma))
            if family.location:
                y = means
                steps = np.arange(-margin, margin + 1)
                gaps = family.restore(steps / _BINS_PER_SD, sigma)
                kernel = np.exp(family.logpdf(gaps, np.zeros(1), sigma))
                values = convolve1d(mass, kernel, axis=1, mode="constant")
            elif bins[-1] - bins[0] > len(bins):  # so they widen
                y = np.unique(np.round(means))
                kernel = np.exp(family.logpdf(y, means[:, None], sigma).clip(-300, 0))
                values = (mass / (kernel @ np.gradient(y))) @ kernel
            else:
                wider = np.arange(bins[0] - margin, bins[-1] + margin) / _BINS_PER_SD
                y = family.restore(wider, sigma)
                if family.discrete:
                    low, high = bins[[0, -1]] / _BINS_PER_SD
                    y = family.outcomes(low, high, sigma, 0.3)[0]
                require_memory(3 * y.size * means.size, "A set of such large outcomes")
                values = mass @ np.exp(family.logpdf(y, means[:, None], sigma))
            yield Densities(block.index, shift, y, values, np.ones(len(shift)))

    def _mixtures(self) -> Iterator[Densities]:
        """Sum the densities node by node, as an sd that varies makes necessary."""
        scale = self.sd
        shift = self.mean
        for block in self._blocks(fine=True):
            mass = block.weight / block.total
            sigma = np.broadcast_to(block.sigma, mass.shape)
            values = np.empty((len(mass), len(OWN_SCALE)))
            for part in slices(len(mass), 32):
                row, node = np.nonzero(mass[part] > _LEAST_MASS)
                own = block.index[part][row]
                y = shift[own, None] + scale[own, None] * OWN_SCALE
                at = row + part.start, node, None
                log = self.family.logpdf(y, block.mean[at], sigma[at])
                terms = np.where(self.family.possible(y), np.exp(log), 0) * mass[at]
                starts = np.flatnonzero(np.diff(row, prepend=-1))
                values[part] = np.add.reduceat(terms, starts)
            own = block.index
            yield Densities(own, shift[own], OWN_SCALE, values, scale[own])

    def _binned(self, block: RowBlock, margin: int) -> tuple[Array, Array, Array]:
        """Share each node's mass between the two bins nearest its mean."""
        joint, count = self.joint, len(block.index)
        shift = np.zeros(count)
        if self.family.location:
            if joint.is_additive:
                shift += self.rows.loadings[block.index, 0]
            # By whole bins, so that centring a row leaves its binning as it was.
            unit = self.family.restore(np.ones(1), joint.sigma)[0] / _BINS_PER_SD
            shift += unit * np.round((block.average(block.mean) - shift) / unit)
        position = self.family.stabilize(block.mean - shift[:, None], joint.sigma)
        position *= _BINS_PER_SD
        mass = block.weight / block.total
        # A mean such as exp(X**2) gives counts of all sizes, too many for even bins.
        widening = self.family.discrete and np.ptp(position[mass > 1e-9]) > _MOST_BINS
        if widening:
            position = _KNEE * np.arcsinh(position / _KNEE)
        present = position[mass > 1e-9]
        first, last = np.floor(present.min()) - margin, np.floor(present.max()) + margin
        require_memory(count * (last - first) * 6, "The predictive density")
        width = int(last - first) + 2
        position = np.clip(position - first, 0, width - 1 - 1e-9)
        cell = position.astype(int)
        upper = mass * (position - cell)
        cell += width * np.arange(count)[:, None]
        binned = np.bincount(cell.ravel(), (mass - upper).ravel(), count * width)
        binned += np.bincount(cell.ravel() + 1, upper.ravel(), count * width)
        bins = first + np.arange(width)
        bins = _KNEE * np.sinh(bins / _KNEE) if widening else bins
        return shift, bins, binned.reshape(count, width)
