"""The efficient score of every row."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, as_slice, slices
from meerr.design.problem import Joint, Problem, Rows, State
from meerr.engine.anchors import Anchors, choose_anchors
from meerr.engine.nodes import Pace
from meerr.engine.posterior import Stratum, expectations, lay_out
from meerr.engine.projection import Lattice, System, build_lattice, project
from meerr.resources import report_step

# Coverage of a discrete outcome has kinks in Z that the adaptive choice cannot see.
_DISCRETE_ANCHORS = 24


@dataclass(frozen=True)
class Evaluation:
    """The efficient scores at one state, with the pieces that calibration reuses."""

    scores: Array  # (n, scored parameters)
    basis: Array  # (n, K), E*(B | O)
    solvers: Array  # (M, K, K), inv(A) diag(E*B) at each anchor

    def coefficients(self, share: Array) -> Array:
        """Solve ``A c = E*[B 1{event}]``, given that as a share (M, K) of ``E*[B]``."""
        return self.solvers @ share[:, :, None]


class Plan:
    """Nodes and anchors chosen at one state and kept for nearby ones.

    Holding them fixed makes the score a smooth function of the parameters.
    ``features`` adds directions in which rows differ, and ``at_least`` sets a least
    number of anchors.
    """

    def __init__(
        self,
        problem: Problem,
        state: State,
        features: Array | None = None,
        at_least: int = 0,
    ) -> None:
        self.problem, self.state = problem, state
        self._with_sd = bool(problem.scored[-1])
        joint, rows = problem.joint(state), problem.rows(state)
        self.pace = Pace.measure(joint, rows, problem.y)
        self.layout = lay_out(joint, rows, self.pace, bounded=True, y=problem.y)
        context = _context(problem, joint, rows, self.pace)
        if features is not None:
            context = np.hstack([context, features])
        if problem.family.discrete:
            at_least = max(at_least, _DISCRETE_ANCHORS)
        self._lattices: dict[tuple[int, float], Lattice] = {}
        self.anchors = [
            self._choose(joint, rows, stratum, context, at_least)
            for stratum in self.layout
        ]
        chosen = [(s, s.index[a.rows]) for s, a in zip(self.layout, self.anchors)]
        self.anchor_rows = np.concatenate([index for _, index in chosen])
        self._sites = [
            (row, stratum, self._lattice(joint, stratum, rows.sd[row]))
            for stratum, index in chosen
            for row in index
        ]
        self._lattices.clear()

    def _lattice(self, joint: Joint, stratum: Stratum, sd: float) -> Lattice:
        key = id(stratum), float(sd)
        if key not in self._lattices:
            self._lattices[key] = build_lattice(
                joint, stratum, sd, self.pace, self.problem.n
            )
        return self._lattices[key]

    def _choose(
        self, joint: Joint, rows: Rows, stratum: Stratum, context: Array, at_least: int
    ) -> Anchors:
        def solve(position: int) -> System:
            report_step("choosing anchors")
            row = rows.take(stratum.index[[position]])
            lattice = self._lattice(joint, stratum, row.sd[0])
            return project(joint, row, stratum, lattice, self._with_sd, probe=True)

        # Interpolation error must stay small beside the standard errors.
        tolerance = np.clip(0.15 / np.sqrt(len(stratum.index)), 5e-4, 3e-3)
        tolerance /= self.problem.refine**2
        return choose_anchors(context[stratum.index], solve, tolerance, at_least)

    def evaluate(self, state: State) -> Evaluation:
        """Return ``S_eff = S* - a(Z)' E*(B | O)`` for every row."""
        problem = self.problem
        joint, rows = problem.joint(state), problem.rows(state)
        if state is self.state:
            systems = [system for part in self.anchors for system in part.systems]
        else:
            systems = [
                project(joint, rows.take(slice(i, i + 1)), stratum, grid, self._with_sd)
                for i, stratum, grid in self._sites
            ]
        observed = expectations(joint, rows, self.layout, problem.y, self._with_sd)
        coefficients = np.array([system.score for system in systems])
        basic = observed.scores - self.spread(coefficients, observed.basis)
        if self._with_sd:
            # The projection would remove this part too, but only roughly, and what is
            # left of the score can be far smaller than it.
            basic[:, -1] -= observed.blur
        scores = problem.parameter_scores(state.theta, basic)
        solvers = np.array([system.solver for system in systems])
        return Evaluation(scores, observed.basis, solvers)

    def _parts(self) -> list[tuple[Array | slice, slice, Array]]:
        """Cut the rows into runs: their index, their anchors, and their weights."""
        parts, first = [], 0
        for stratum, anchors in zip(self.layout, self.anchors):
            own = slice(first, first + len(anchors.rows))
            for part in slices(len(stratum.index), 2048):
                parts.append(
                    (as_slice(stratum.index[part]), own, anchors.weights[:, part])
                )
            first = own.stop
        return parts

    def spread(self, coefficients: Array, basis: Array) -> Array:
        """Apply anchors' coefficients (M, K, Q) to the rows by interpolation."""
        out = np.empty((len(basis), coefficients.shape[2]))
        for index, own, weights in self._parts():
            at_anchors = basis[index] @ coefficients[own]
            out[index] = np.einsum("mr,mrq->rq", weights, at_anchors)
        return out

    def adjoint(self, evaluation: Evaluation, multipliers: Array) -> Array:
        """Return L (c, M, K) such that ``mean(multipliers * c(Z)'b) = sum(L * share)``.

        Here ``c = coefficients(share)``. One such solve serves every event.
        """
        basis = evaluation.basis
        sums = np.zeros((len(self.anchor_rows), multipliers.shape[1], basis.shape[1]))
        for index, own, weights in self._parts():
            sums[own] += (weights[:, None] * multipliers[index].T) @ basis[index]
        return (sums @ evaluation.solvers).transpose(1, 0, 2) / len(basis)


def _context(problem: Problem, joint: Joint, rows: Rows, pace: Pace) -> Array:
    """Return the numbers through which the system depends on a row, on like scales."""
    probes = np.quantile(rows.w[:: max(1, len(rows.w) // 2000)], np.linspace(0, 1, 41))
    curves = joint.curves(np.clip(probes, *joint.working.splines.support))
    if joint.shifts:
        curves = (curves - curves.mean(axis=0)) / joint.sigma / max(pace.spread, 1)
    else:
        level = rows.loadings.mean(axis=0) @ curves.T
        curves = curves / (level.std() + rows.loadings[:, 0].std() + 1e-300)
    root = np.asarray(np.linalg.qr(curves / np.sqrt(len(curves)), mode="r"))
    readings = problem.readings
    noise = np.log(np.where(readings.relative_sd > 0, readings.relative_sd, 1.0))
    noise = noise - np.log(readings.count) / 2
    return np.column_stack([rows.loadings @ root.T, rows.tilt * probes.std(), noise])
