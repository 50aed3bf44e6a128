"""Some rows with the nodes that they share, and their posterior on those nodes."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from meerr._arrays import Array, as_slice, lazy, row_dot
from meerr.core.joint import Joint, Rows
from meerr.distributions.family import Sigma
from meerr.quadrature.groups import ErrorGroup

_FLOOR = -37.0  # a log weight that is lost in rounding beside the largest
_RUN_ROWS = 10_000


@dataclass(frozen=True)
class Run:
    """Consecutive blocks of one group: enough rows to spread the cost of a call."""

    joint: Joint
    rows: Rows
    group: ErrorGroup
    index: Array
    blocks: list[tuple[slice, slice]]  # of the index, and of the group's nodes

    @classmethod
    def cut(cls, joint: Joint, rows: Rows, group: ErrorGroup) -> Iterator["Run"]:
        """Yield all the runs of a group."""
        for _, each in groupby(group.blocks, lambda own: own[0].start // _RUN_ROWS):
            blocks = list(each)
            first, last = blocks[0][0].start, blocks[-1][0].stop
            own = [(slice(p.start - first, p.stop - first), n) for p, n in blocks]
            yield cls(joint, rows, group, group.index[first:last], own)

    @lazy
    def splines(self) -> slice:
        """The splines that are not 0 at all of the run's nodes."""
        first = min(nodes.start for _, nodes in self.blocks)
        last = max(nodes.stop for _, nodes in self.blocks)
        used = np.flatnonzero(self.group.grid.basis[first:last].any(axis=0))
        return slice(used[0], used[-1] + 1)

    @lazy
    def nuisance_score(self) -> Array:
        """The working density's, at the group's nodes."""
        return self.joint.working.nuisance_score(self.group.grid.x)


class RowBlock:
    """Tables of ``r`` rows by ``J`` nodes, each made when it is first asked for.

    Rows run along memory: they usually outnumber the nodes, and numpy is fastest on
    long runs. A row that was measured exactly has one node, which is its own.
    """

    weight: Array  # (r, J), proportional to the posterior
    peak: Array  # (r,), the log of the factor that was taken out of the weights

    def __init__(self, run: Run, part: slice, nodes: slice | Array) -> None:
        self.joint, self.rows, self.group = run.joint, run.rows, run.group
        self.part = part  # of the run's rows
        self.index = run.index[part]
        self.nodes = nodes
        self.exact = run.group.node_map is None

    @lazy
    def at(self) -> Array | slice:
        """The `index`, as a slice if it can be one."""
        return as_slice(self.index)

    @lazy
    def x(self) -> Array:
        """The nodes, shaped to broadcast against the weights."""
        x = self.group.grid.x[self.nodes]
        return x[:, None] if self.exact else x

    @lazy
    def z(self) -> Array:
        """The error, in sds."""
        if self.exact:
            return np.zeros((len(self.index), 1))
        z: Array = (self.rows.w[self.at] - self.x[:, None]).T
        z *= 1 / self.rows.sd[self.at, None]
        if (profile := self.group.grid.sd_profile) is not None:
            z /= profile[self.nodes]
        return z

    @lazy
    def eta(self) -> Array:
        """The linear predictor."""
        curves = self.group.grid.curves[self.nodes]
        loadings = self.rows.loadings[self.at]
        if self.exact:
            return row_dot(loadings, curves)[:, None]
        return np.asarray((curves @ loadings.T).T)

    @lazy
    def mean(self) -> Array:
        """The outcome's mean."""
        return self.joint.outcome.response(self.eta)

    @lazy
    def sigma(self) -> Sigma:
        """The outcome's scale: a number, (r, 1) or (r, J)."""
        if not self.rows.dispersion.shape[1]:
            return self.joint.sigma
        curves = self.group.grid.dispersion[self.nodes]
        loadings = self.rows.dispersion[self.at]
        return self.joint.sigma_at(loadings, curves, paired=self.exact)

    def weigh(self, log: Array) -> None:
        """Take the posterior from a log density, which is overwritten."""
        self.peak = log.max(axis=1)
        log -= self.peak[:, None]
        self.weight = log
        if self.joint.rounded:
            single = np.maximum(log, _FLOOR, dtype=np.float32)
            log[:] = np.exp(single, out=single)
        else:
            np.maximum(np.exp(log, out=log, where=log > _FLOOR), 0, out=log)

    @lazy
    def total(self) -> Array:
        """The weights' row sums, (r, 1)."""
        return np.asarray(self.weight.sum(axis=1, keepdims=True))

    def expect(self, table: Array, values: Array | float = 1.0) -> Array:
        """Return ``E*[values * table(X)]`` for a table on the group's grid."""
        weight = self.weight if isinstance(values, float) else self.weight * values
        if self.exact:
            return weight * table[self.nodes]
        out = table[self.nodes].T @ weight.T
        out *= 1 / self.total.T
        return np.asarray(out.T)

    def average(self, values: Array) -> Array:
        """Return ``E*[values]``."""
        if values.shape != self.weight.shape:
            values = np.broadcast_to(values, self.weight.shape)
        return np.asarray(np.einsum("rj,rj->r", self.weight, values) / self.total[:, 0])
