"""The efficient score of every row."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meerr._arrays import Array, as_slice, by_row, slices
from meerr.core.integrable import Integrable
from meerr.core.joint import Joint, Rows, State
from meerr.estimators.semiparametric.anchors import Anchors, choose_anchors
from meerr.estimators.semiparametric.drift import Drift
from meerr.estimators.semiparametric.projection import (
    ProjectionGrid,
    System,
    project,
    projection_grid,
    with_outcomes,
)
from meerr.quadrature.groups import ErrorGroup, group_rows, subgroup
from meerr.quadrature.nodes import MeanSteepness
from meerr.quadrature.posterior import expectations
from meerr.resources import in_threads, report_step, spent

# Coverage of a discrete outcome has kinks in Z that the adaptive choice cannot see.
_DISCRETE_ANCHORS = 24
# Interpolation may err by this share of a standard error, within limits in score sds.
_INTERPOLATION_ERROR = 0.15
_TOLERANCES = 5e-4, 3e-3
# Rows with different error sds have different rules for the reading, whose errors are
# about this large. Anchors would chase them, so a tighter tolerance takes a finer rule.
_RULE_ERROR, _FINER = 1.5e-3, 1.3
_SMOOTH_SD = 4.0  # in counts, from which the kinks are slight
_PASSES = 5  # that a fit makes over its anchors, at least
_ROWS_AT_ONCE = 4096
_ALIKE = 1e-9  # the range of a feature in which rows do not differ


@dataclass(frozen=True)
class Evaluation:
    """The efficient scores at one state, with the pieces that calibration reuses."""

    state: State
    scores: Array  # (n, parameters in score), sampling weights included
    basis: Array  # (n, K), E*(B | O)
    systems: list[System]  # one for each anchor

    @cached_property
    def solvers(self) -> Array:
        """``inv(A) diag(E*B)`` at each anchor, (M, K, K)."""
        return np.array([system.solver for system in self.systems])

    def coefficients(self, share: Array) -> Array:
        """Solve ``A c = E*[B 1{event}]``, given that as a share (M, K) of ``E*[B]``."""
        return np.asarray(self.solvers @ share[:, :, None])


@dataclass(frozen=True)
class Discretization:
    """Nodes and anchors chosen at one state and kept for nearby ones.

    Holding them fixed makes the score a smooth function of the parameters.
    """

    problem: Integrable
    state: State
    steepness: MeanSteepness
    groups: list[ErrorGroup]
    anchors: list[Anchors]  # one for each group
    anchor_rows: Array
    anchored: Integrable  # the anchors' rows
    sites: list[tuple[ErrorGroup, ProjectionGrid]]  # one for each anchor

    @classmethod
    def choose(
        cls,
        problem: Integrable,
        state: State,
        features: Array | None = None,
        at_least: int = 0,
    ) -> "Discretization":
        """Lay out nodes and anchors.

        ``features`` adds directions in which rows differ, and ``at_least`` sets a
        least number of anchors.
        """
        joint, rows = problem.joint(state), problem.rows(state)
        steepness = MeanSteepness.measure(joint, rows, problem.y)
        groups = group_rows(joint, rows, steepness, bounded=True, y=problem.y)
        context = _context(problem, joint, rows, steepness)
        if features is not None:
            context = np.hstack([context, features])
        if problem.family.discrete:
            few = problem.thrifty and has_small_steps(problem, joint)
            at_least = max(at_least, _DISCRETE_ANCHORS // (3 if few else 1))
        if problem.measured.conditional:  # nothing is projected, so one anchor will do
            context, at_least = np.zeros((problem.n, 1)), 0
        anchors, sites = [], []
        for group in groups:
            tolerance = _INTERPOLATION_ERROR / np.sqrt(len(group.index))
            tolerance = np.clip(tolerance, *_TOLERANCES) / problem.refine**2
            uneven = not problem.older and np.ptp(rows.sd[group.index]) > 0
            finer = _FINER if uneven and tolerance < _RULE_ERROR else 1.0
            site = _Sites(joint, rows, group, steepness, problem.n, finer)
            share = np.sqrt(len(group.index) / problem.n) if problem.thrifty else 1
            least = round(share * at_least)
            own = choose_anchors(context[group.index], site.solve, tolerance, least)
            anchors.append(own)
            sites += [(group, site.grid(position)) for position in own.rows]
        chosen = np.concatenate([g.index[a.rows] for g, a in zip(groups, anchors)])
        anchored = problem.take(chosen)
        return cls(problem, state, steepness, groups, anchors, chosen, anchored, sites)

    def on_subsample(self, index: Array, weights: Array) -> "Discretization":
        """Return the same nodes and anchors, for some rows with new weights."""
        position = np.full(self.problem.n, -1)
        position[index] = np.arange(len(index))
        groups, anchors = [], []
        for group, own in zip(self.groups, self.anchors):
            kept = position[group.index] >= 0
            groups.append(subgroup(group, kept, position))
            anchors.append(replace(own, weights=own.weights[:, kept]))
        problem = self.problem.take(index).with_weights(weights)
        return replace(self, problem=problem, groups=groups, anchors=anchors)

    def systems(self, state: State) -> list[System]:
        """Solve the projection at each anchor."""
        if state is self.state and self.problem.departures is None:
            return [system for own in self.anchors for system in own.systems]
        return self._project(state, self.anchored.rows(state))

    def _project(self, state: State, rows: Rows) -> list[System]:
        joint = self.problem.joint(state)
        return [
            project(joint, rows.take(slice(k, k + 1)), *site)
            for k, site in enumerate(self.sites)
        ]

    def evaluate(
        self, state: State, systems: list[System] | None = None, rounded: bool = False
    ) -> Evaluation:
        """Return ``S_eff = S* - a(Z)' E*(B | O)``, reusing any ``systems`` given."""
        problem = self.problem
        joint = replace(problem.joint(state), rounded=rounded)
        systems = systems or self.systems(state)
        rows = problem.rows(state)
        observed = expectations(joint, rows, self.groups, problem.y)
        basic = observed.scores
        # Where X has no unknown density, S* is the likelihood's own score.
        if not problem.measured.conditional:
            coefficients = np.array([system.score for system in systems])
            self.spread(-coefficients, observed.basis, onto=basic)
            if problem.drifting and not problem.older and state is not self.state:
                for missed in self._drift.missed(self, rows, systems, observed.basis):
                    basic -= missed
        if joint.with_error_sd:
            # The projection would remove this part too, but only roughly, and what is
            # left of the score can be far smaller than it.
            basic[:, -1:] -= observed.nuisance_score
        scores = problem.parameter_scores(state, basic)
        return Evaluation(state, scores, observed.basis, systems)

    def scores_at(self, anchored: Rows) -> Array:
        """Return the score's projections (M, K, Q), were the anchors these rows."""
        return np.array([each.score for each in self._project(self.state, anchored)])

    @cached_property
    def _drift(self) -> Drift:
        rows, anchored = self.problem.rows(self.state), self.anchored.rows(self.state)
        return Drift(self.problem.drifting, rows, anchored)

    @cached_property
    def _parts(self) -> list[tuple[Array | slice, slice, Array]]:
        """Cut the rows into runs: their index, their anchors, and their weights."""
        parts = []
        first = 0
        for group, anchors in zip(self.groups, self.anchors):
            own = slice(first, first + len(anchors.rows))
            # In the rows' own order, they are read from memory in one sweep.
            order = np.argsort(group.index, kind="stable")
            for part in slices(len(order), _ROWS_AT_ONCE):
                index = as_slice(group.index[order[part]])
                parts.append((index, own, anchors.weights[:, as_slice(order[part])]))
            first = own.stop
        return parts

    def spread(
        self, coefficients: Array, basis: Array, onto: Array | None = None
    ) -> Array:
        """Apply anchors' coefficients (M, K, Q) to the rows, adding to any ``onto``."""
        anchors, size, count = coefficients.shape
        out = np.zeros((len(basis), count), order="F") if onto is None else onto
        stacked = coefficients.transpose(0, 2, 1).reshape(anchors * count, size)
        parts = self._parts

        def work(share: slice) -> None:
            for index, own, weights in parts[share]:
                of_anchors = stacked[own.start * count : own.stop * count]
                values = (of_anchors @ basis[index].T).reshape(len(weights), count, -1)
                out[index] += np.einsum("mr,mqr->qr", weights, values).T

        in_threads(work, len(basis))
        return out

    def adjoint(self, evaluation: Evaluation, multipliers: Array) -> Array:
        """Return L (c, M, K) such that ``mean(multipliers * c(Z)'b) = sum(L * share)``.

        Here ``c = coefficients(share)``. One such solve serves every event.
        """
        basis = evaluation.basis
        multipliers = by_row(self.problem.weights, multipliers)
        sums = np.zeros((len(self.sites), multipliers.shape[1], basis.shape[1]))
        for index, own, weights in self._parts:
            weighted = weights[:, None] * np.ascontiguousarray(multipliers[index].T)
            products = weighted.reshape(-1, weights.shape[1]) @ basis[index]
            sums[own] += products.reshape(*weighted.shape[:2], -1)
        return np.asarray((sums @ evaluation.solvers).transpose(1, 0, 2) / len(basis))


def has_small_steps(problem: Integrable, joint: Joint) -> bool:
    """Whether a discrete outcome's usual row can take many values."""
    usual = joint.family.clip(np.median(problem.y, keepdims=True))
    sd = np.sqrt(joint.family.variance(usual, joint.sigma))
    return bool(sd * problem.outcome.usual_precision > _SMOOTH_SD)


class _Sites:
    """The projection's grids for rows of one group, shared where their sds agree."""

    def __init__(
        self,
        joint: Joint,
        rows: Rows,
        group: ErrorGroup,
        steepness: MeanSteepness,
        n: int,
        finer: float,
    ) -> None:
        self._joint = joint
        self._rows = rows
        self._group = group
        self._steepness = steepness
        self._n = n
        self._finer = finer
        self._work = 0.0
        self._by_sd: dict[float, ProjectionGrid] = {}

    def _row(self, position: int) -> Rows:
        return self._rows.take(self._group.index[[position]])

    def grid(self, position: int) -> ProjectionGrid:
        row = self._row(position)
        sd = float(row.sd[0])
        if sd not in self._by_sd:
            self._by_sd[sd] = projection_grid(
                self._joint, self._group, sd, self._steepness, self._n, self._finer
            )
        return with_outcomes(self._joint, row, self._by_sd[sd])

    def solve(self, position: int) -> System:
        report_step("choosing anchors")
        row, grid = self._row(position), self.grid(position)
        system = project(self._joint, row, self._group, grid, probe=True)
        self._work += system.work
        spent(0, ahead=_PASSES * self._work)
        return system


def _context(
    problem: Integrable, joint: Joint, rows: Rows, steepness: MeanSteepness
) -> Array:
    """Return the numbers through which the system depends on a row, on like scales."""
    probes = np.quantile(rows.w[:: max(1, len(rows.w) // 2000)], np.linspace(0, 1, 41))
    curves = joint.curves(np.clip(probes, *joint.working.splines.support))
    if joint.is_additive:
        curves = (curves - curves.mean(axis=0)) / joint.sigma / max(steepness.spread, 1)
    else:
        level = rows.loadings.mean(axis=0) @ curves.T
        curves = curves / (level.std() + rows.loadings[:, 0].std() + 1e-300)
    root = np.asarray(np.linalg.qr(curves / np.sqrt(len(curves)), mode="r"))
    if problem.several:
        noise = np.log(np.where(rows.sd > 0, rows.sd, 1.0))
    else:
        readings = problem.measured.readings
        noise = np.log(np.where(readings.relative_sd > 0, readings.relative_sd, 1.0))
        noise = noise - np.log(readings.count) / 2
    tilt = rows.tilt * probes.std()
    reading = joint.reading
    setting = reading.setting(rows.detail) if reading else rows.detail[:, :0]
    columns = [*root @ rows.loadings.T, tilt, noise, *rows.dispersion.T, *setting.T]
    varied = [column for column in columns if column.max() - column.min() > _ALIKE]
    return np.array(varied or [np.zeros(problem.n)]).T
