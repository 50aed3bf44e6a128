"""The left side of the equation for ``zeta``, as a function of the regions' ends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meerr._arrays import Array
from meerr.core.integrable import Integrable
from meerr.core.joint import State
from meerr.distributions.family import Family, Sigma
from meerr.estimators.semiparametric.estimate import Estimate
from meerr.estimators.semiparametric.projection import measurement_rule
from meerr.estimators.semiparametric.score import has_small_steps
from meerr.quadrature.groups import group_rows
from meerr.quadrature.posterior import integrands, posteriors
from meerr.quadrature.predictive import PredictiveDistribution
from meerr.working.perturbations import predictions_under

# How much finer than the projection's the measurement rule is. Coverage of a discrete
# outcome moves in steps.
_FINER = 1.5
_FINER_DISCRETE = 8.0
_ENOUGH_CELLS = 8000  # for those steps to average out
_LEAST_WEIGHT = 1e-6  # of a node that counts, against its cell's largest


def _fineness(estimate: Estimate) -> float:
    """Return how much finer than the projection's the measurement rule must be."""
    problem = estimate.problem
    if not problem.family.discrete:
        return _FINER
    if not problem.thrifty:
        return _FINER_DISCRETE
    if has_small_steps(problem, problem.joint(estimate.state)):
        return _FINER
    cells = sum(len(grid.w) for _, grid in estimate.discretization.sites)
    return float(np.clip(_ENOUGH_CELLS / cells, _FINER, _FINER_DISCRETE))


@dataclass(frozen=True)
class _Pairs:
    """The joint distribution of measurement and X, with the outcome's given both."""

    mass: Array
    mean: Array
    sigma: Sigma
    family: Family

    def cdf(self, y: Array, pairs: Array | slice) -> Array:
        """Return the outcome's distribution function at some pairs."""
        sigma = self.sigma if isinstance(self.sigma, float) else self.sigma[pairs]
        mean = self.mean[pairs]
        if not self.family.discrete or not len(y):
            return self.family.cdf(y, mean, sigma)
        # Neighbours mostly share their mean and their whole-number end.
        new = (y[1:] != y[:-1]) | (np.abs(np.diff(mean)) > 1e-13 * mean[1:])
        new = new if isinstance(sigma, float) else new | (np.diff(sigma) != 0)
        firsts = np.flatnonzero(np.append(True, new))
        sigma = sigma if isinstance(sigma, float) else sigma[firsts]
        distinct = self.family.cdf(y[firsts], mean[firsts], sigma)
        return np.repeat(distinct, np.diff(firsts, append=len(y)))


class Coverage:
    """The estimated probability that a new outcome falls in its region.

    In Jiang and Ma, *Prediction in Measurement Error Models*, that is the left side of
    the equation for zeta: ``mean_i c(Z_i)' E*(B | O_i)`` with ``A c = E*[B(X)
    1{covered}]``. The right side is integrated over *cells*, each an anchor row with
    one value of the measurement, and over *pairs* of a cell and a node. ``target``
    holds the training rows as the new device would measure them.
    """

    def __init__(self, estimate: Estimate, target: Integrable) -> None:
        self.estimate = estimate
        self.family = target.family
        state = estimate.state
        anchors = target.take(estimate.discretization.anchor_rows)
        joint, rows = anchors.joint(state), anchors.rows(state)
        finer = _fineness(estimate)
        rules = [
            measurement_rule(joint, joint.distribution.of_mean(int(count)), sd, finer)
            for sd, count in zip(rows.sd, rows.count)
        ]
        w, self._weights = (np.concatenate(column) for column in zip(*rules))
        self._sizes = [len(rule[0]) for rule in rules]
        self._anchor = np.repeat(np.arange(anchors.n), self._sizes)
        self.source = estimate.discretization.anchor_rows[self._anchor]
        self.cells = anchors.take(self._anchor).placed_at(w, state.theta)
        self.predictive = estimate.predictive(self.cells)
        self._layout = group_rows(
            joint, self.predictive.rows, estimate.discretization.steepness, bounded=True
        )
        self._pair_up()
        self._last: tuple[Array, Array] | None = None  # ends, and each pair's coverage
        self._base = self._distribution(state)
        per_basis = estimate.adjoint / self._by_basis(self._base.mass)
        self._signed = self._base.mass * (per_basis @ self._basis.T).ravel()[self._slot]

    def _pair_up(self) -> None:
        """Keep the pairs that matter, and note each one's cell, anchor and node."""
        self._basis = np.vstack([group.grid.basis for group in self._layout])
        self._masks = []
        cells, nodes = [], []
        first = 0
        joint, rows = self.predictive.joint, self.predictive.rows
        for group in self._layout:
            positions = first + np.arange(len(group.grid.x))
            for block in posteriors(joint, rows, [group]):
                self._masks.append(block.weight > _LEAST_WEIGHT)
                row, node = np.nonzero(self._masks[-1])
                cells.append(block.index[row])
                own = row if group.node_map is None else node
                nodes.append(positions[block.nodes][own])
            first += len(positions)
        self._cell = np.concatenate(cells)
        self._slot = self._anchor[self._cell] * len(self._basis) + np.concatenate(nodes)
        self._order: Array | slice = slice(None)
        if self.family.discrete:
            self._order = np.argsort(self._slot, kind="stable")
            self._cell, self._slot = self._cell[self._order], self._slot[self._order]

    def _distribution(self, state: State) -> _Pairs:
        joint, rows = self.cells.joint(state), self.cells.rows(state)
        log = np.empty(self.cells.n)
        mass, mean, sigmas = [], [], []
        runs = integrands(joint, rows, self._layout)
        blocks = ((run, block) for run in runs for block in run.posteriors())
        for (run, block), mask in zip(blocks, self._masks):
            log[block.index] = run.log_likelihood(block)
            mass.append((block.weight / block.total)[mask])
            mean.append(block.mean[mask])
            if rows.dispersion.shape[1]:
                sigmas.append(np.broadcast_to(block.sigma, mask.shape)[mask])
        peaks = np.maximum.reduceat(log, np.cumsum([0, *self._sizes[:-1]]))
        weights = np.exp(np.maximum(log - peaks[self._anchor], -200)) * self._weights
        total = np.concatenate(mass)[self._order] * weights[self._cell]
        sigma = np.concatenate(sigmas)[self._order] if sigmas else joint.sigma
        return _Pairs(total, np.concatenate(mean)[self._order], sigma, joint.family)

    def _by_basis(self, mass: Array) -> Array:
        shape = len(self._sizes), len(self._basis)
        by_node = np.bincount(self._slot, mass, shape[0] * shape[1]).reshape(shape)
        return np.asarray(by_node @ self._basis + 1e-300)

    def _covered(self, lower: Array, upper: Array, distribution: _Pairs) -> Array:
        """Return each pair's probability of an outcome within its cell's region."""
        out = np.zeros(len(self._cell))
        lower, upper = self.family.snap(lower, upper)
        lower = self.family.just_below(lower)
        for low, high in zip(lower.T, upper.T):
            absent = np.isnan(low)
            pairs = np.flatnonzero(~absent[self._cell]) if absent.any() else slice(None)
            cell, unbounded = self._cell[pairs], np.isposinf(high).all()
            out[pairs] += 1 if unbounded else distribution.cdf(high[cell], pairs)
            if not np.isneginf(low).all():
                out[pairs] -= distribution.cdf(low[cell], pairs)
        return out

    def __call__(self, lower: Array, upper: Array) -> float:
        """Return the estimated coverage of regions with these ends at the cells."""
        ends = np.array(self.family.snap(lower, upper))
        trials = self.cells.outcome.precision
        if self.family.discrete and np.ndim(trials):  # count the successes
            ends[0] = self.family.just_below(ends[0])
            ends = np.floor(ends * np.reshape(trials, (-1, 1)) + 1e-9)
        last = self._last
        if last is None or last[0].shape != ends.shape or not self.family.discrete:
            covered = self._covered(lower, upper, self._base)
        else:
            # Whole-number ends mostly stay put as a search closes in.
            moved = (ends != last[0]).any(axis=(0, 2))
            lower = np.where(moved[:, None], lower, np.nan)
            fresh = self._covered(lower, upper, self._base)
            covered = np.where(moved[self._cell], fresh, last[1])
        self._last = ends, covered
        return float(self._signed @ covered)

    def _share(self, lower: Array, upper: Array, distribution: _Pairs) -> Array:
        covered = self._covered(lower, upper, distribution)
        mass = distribution.mass
        return self._by_basis(mass * covered) / self._by_basis(mass)

    def linearize(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return each training row's term, and the mean's gradient at fixed ends."""
        estimate = self.estimate
        share = self._share(lower, upper, self._base)
        evaluation = estimate.root.evaluation
        coefficients = evaluation.coefficients(share)
        terms = estimate.discretization.spread(coefficients, evaluation.basis)
        gradient = np.zeros(len(estimate.state.theta))
        for entry, distribution in zip(estimate.derivatives.sensitivities, self._moved):
            moved = self._share(lower, upper, distribution)
            rise = (moved - share) / entry.perturbation.size
            change = entry.change * share + entry.adjoint * rise
            gradient[entry.perturbation.columns] += change.sum(axis=(1, 2))
        return terms[:, 0], gradient

    def end_densities(self, ends: Array) -> Array:
        """Return the rate at which coverage grows as each end moves outward."""
        base = self._base
        family = base.family
        out = np.zeros(ends.shape)
        if family.discrete and np.isscalar(self.cells.outcome.precision):
            ends = np.round(ends)
        for k, column in enumerate(ends.T):
            density = np.exp(family.logpdf(column[self._cell], base.mean, base.sigma))
            sums = np.bincount(self._cell, self._signed * density, len(ends))
            out[:, k] = np.where(family.possible(column), sums, 0)
        return out

    @cached_property
    def _moved(self) -> list[_Pairs]:
        entries = self.estimate.derivatives.sensitivities
        return [self._distribution(entry.perturbation.state) for entry in entries]

    @cached_property
    def perturbed_predictions(self) -> list[PredictiveDistribution]:
        """The cells' predictions under each of the estimate's perturbations."""
        moves = self.estimate.perturbations
        return list(predictions_under(moves, self.predictive, self.cells))

    @cached_property
    def cell_multipliers(self) -> list[Array]:
        """Each perturbation's multipliers at the cells."""
        return [each.multipliers(self.cells) for each in self.estimate.perturbations]
