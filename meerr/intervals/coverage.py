"""The left side of the equation for ``zeta``, as a function of the regions' ends."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array
from meerr.design.problem import Problem, State
from meerr.engine.estimate import Estimate
from meerr.engine.forecast import Forecast
from meerr.engine.posterior import lay_out, posteriors
from meerr.engine.projection import measurement_rule

# How much finer than the projection's the measurement rule is. Coverage of a discrete
# outcome moves in steps.
_FINER, _FINER_DISCRETE = 1.5, 8.0


@dataclass(frozen=True)
class _Law:
    """The joint law of measurement and latent variable, on the pairs."""

    mass: Array
    mean: Array
    sigma: float


class Coverage:
    """The estimated probability that a new outcome falls in its region.

    That is ``mean_i c(Z_i)' E*(B | O_i)`` with ``A c = E*[B(X) 1{covered}]``. The
    right side is integrated over *cells*, each an anchor row with one value of the
    measurement, and over *pairs* of a cell and a node. ``target`` holds the training
    rows as the new instrument would measure them.
    """

    def __init__(self, estimate: Estimate, target: Problem) -> None:
        self.estimate, self.family = estimate, target.family
        state, anchors = estimate.state, target.take(estimate.plan.anchor_rows)
        joint, rows = anchors.joint(state), anchors.rows(state)
        finer = _FINER_DISCRETE if self.family.discrete else _FINER
        rules = [
            measurement_rule(joint, joint.law.of_mean(int(count)), sd, finer)
            for sd, count in zip(rows.sd, rows.count)
        ]
        w, self._weights = (np.concatenate(column) for column in zip(*rules))
        self._sizes = [len(rule[0]) for rule in rules]
        self._anchor = np.repeat(np.arange(anchors.n), self._sizes)
        self.source = estimate.plan.anchor_rows[self._anchor]
        cells = anchors.take(self._anchor)
        placed = cells.readings.placed_at(w, state.theta[cells.p + 1 :])
        self.cells = replace(cells, readings=placed)
        self.forecast = estimate.forecast(self.cells)
        self._layout = lay_out(
            joint, self.forecast.rows, estimate.plan.pace, bounded=True
        )
        self._pair_up()
        self._base = self._law(state)
        per_basis = estimate.adjoint / self._by_basis(self._base.mass)
        self._signed = self._base.mass * (per_basis @ self._basis.T).ravel()[self._slot]

    def _pair_up(self) -> None:
        """Keep the pairs that matter, and note each one's cell, anchor and node."""
        sizes = [len(stratum.grid.x) for stratum in self._layout]
        first = dict(zip(map(id, self._layout), np.cumsum([0, *sizes])))
        self._basis = np.vstack([stratum.grid.basis for stratum in self._layout])
        self._masks, cells, nodes = [], [], []
        for block in posteriors(self.forecast.joint, self.forecast.rows, self._layout):
            self._masks.append(block.weight > 1e-6)
            row, node = np.nonzero(self._masks[-1])
            cells.append(block.index[row])
            own = row if block.stratum.ruler is None else node
            positions = np.arange(len(block.stratum.grid.x))[block.nodes]
            nodes.append(first[id(block.stratum)] + positions[own])
        self._cell = np.concatenate(cells)
        self._slot = self._anchor[self._cell] * len(self._basis) + np.concatenate(nodes)

    def _law(self, state: State) -> _Law:
        joint, rows = self.cells.joint(state), self.cells.rows(state)
        log, mass, mean = np.empty(self.cells.n), [], []
        for block, mask in zip(posteriors(joint, rows, self._layout), self._masks):
            log[block.index] = block.log_likelihood
            mass.append((block.weight / block.total)[mask])
            mean.append(block.mean[mask])
        peaks = np.maximum.reduceat(log, np.cumsum([0, *self._sizes[:-1]]))
        weights = np.exp(np.maximum(log - peaks[self._anchor], -200)) * self._weights
        total = np.concatenate(mass) * weights[self._cell]
        return _Law(total, np.concatenate(mean), joint.sigma)

    def _by_basis(self, mass: Array) -> Array:
        shape = len(self._sizes), len(self._basis)
        by_node = np.bincount(self._slot, mass, shape[0] * shape[1]).reshape(shape)
        return by_node @ self._basis + 1e-300

    def _covered(self, lower: Array, upper: Array, law: _Law) -> Array:
        """Return each pair's probability of an outcome within its cell's region."""
        family, out = self.family, np.zeros(len(self._cell))
        lower, upper = family.snap(lower, upper)
        lower = lower - family.discrete
        for low, high in zip(lower.T, upper.T):
            absent = np.isnan(low)
            pairs = np.flatnonzero(~absent[self._cell]) if absent.any() else slice(None)
            cell, mean = self._cell[pairs], law.mean[pairs]
            out[pairs] += family.cdf(high[cell], mean, law.sigma)
            out[pairs] -= family.cdf(low[cell], mean, law.sigma)
        return out

    def __call__(self, lower: Array, upper: Array) -> float:
        """Return the estimated coverage of regions with these ends at the cells."""
        return float(self._signed @ self._covered(lower, upper, self._base))

    def _share(self, lower: Array, upper: Array, law: _Law) -> Array:
        covered = self._covered(lower, upper, law)
        return self._by_basis(law.mass * covered) / self._by_basis(law.mass)

    def linearize(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return each training row's term, and the mean's gradient at fixed ends."""
        estimate, share = self.estimate, self._share(lower, upper, self._base)
        evaluation = estimate.root.evaluation
        terms = estimate.plan.spread(evaluation.coefficients(share), evaluation.basis)
        gradient = np.zeros(len(estimate.state.theta))
        for entry, law in zip(estimate.sensitivities, self._nudged_laws):
            rise = (self._share(lower, upper, law) - share) / entry.nudge.size
            change = entry.change * share + entry.adjoint * rise
            gradient[entry.nudge.columns] += change.sum(axis=(1, 2))
        return terms[:, 0], gradient

    def end_densities(self, ends: Array) -> Array:
        """Return the rate at which coverage grows as each end moves outward."""
        family, base, out = self.family, self._base, np.zeros(ends.shape)
        ends = np.round(ends) if family.discrete else ends
        for k, column in enumerate(ends.T):
            density = np.exp(family.logpdf(column[self._cell], base.mean, base.sigma))
            sums = np.bincount(self._cell, self._signed * density, len(ends))
            out[:, k] = np.where(family.possible(column), sums, 0)
        return out

    @cached_property
    def _nudged_laws(self) -> list[_Law]:
        return [self._law(entry.nudge.state) for entry in self.estimate.sensitivities]

    @cached_property
    def nudged_forecasts(self) -> list[Forecast]:
        """The cells' forecasts under each of the estimate's nudges."""
        states = (nudge.state for nudge in self.estimate.nudges)
        return [
            self.forecast.nudged(self.cells.joint(s), self.cells.rows(s))
            for s in states
        ]

    @cached_property
    def cell_multipliers(self) -> list[Array]:
        """Each nudge's multipliers at the cells."""
        return [nudge.multipliers(self.cells) for nudge in self.estimate.nudges]
