"""The working posterior of the latent variable, in cache-sized blocks of rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, as_slice, slices
from meerr.design.problem import Joint, Rows
from meerr.distributions.laws import ErrorLaw
from meerr.engine.nodes import Grid, Pace, Ruler

BLOCK = 40_000  # numbers in one rows-by-nodes array
EXACT = 2e-5  # an error sd below this share of the support biases nothing
_NEGLIGIBLE = -28.0  # a log posterior weight, against the row's largest
_WIDE, _PROBE = 100, 4  # from this many nodes on, every so many are tried first
_CALL_COST = 10_000  # the overhead of one block, in numbers processed


@dataclass(frozen=True)
class Stratum:
    """Rows of like error, which share nodes. Exact rows have no ruler."""

    index: Array
    law: ErrorLaw
    ruler: Ruler | None
    grid: Grid
    blocks: list[tuple[slice, slice]]  # of the index, and of the nodes


def lay_out(
    joint: Joint, rows: Rows, pace: Pace, *, bounded: bool, y: Array | None = None
) -> list[Stratum]:
    """Group rows by the size and law of their error, and give each group nodes.

    ``bounded`` keeps the nodes on the support, as estimation does. With ``y``, rows
    of like outcome share a block, which then needs fewer nodes.
    """
    if y is not None and joint.shifts:
        y = y - rows.loadings[:, 0]
    floor = EXACT * np.ptp(joint.working.splines.support)
    if np.ptp(rows.sd) == 0 and np.ptp(rows.count) == 0:
        groups = [np.arange(len(rows.w))]
    else:
        size = np.floor(np.log(rows.sd.max() / np.maximum(rows.sd, floor)) / np.log(4))
        key = size + (0 if joint.law.closed_under_averaging else 100 * rows.count)
        key[rows.sd < floor] = -1
        groups = [np.flatnonzero(key == value) for value in np.unique(key)]
    strata = []
    for index in groups:
        w, sd = rows.w[index], rows.sd[index]
        if (w[1:] < w[:-1]).any():
            order = np.argsort(w)
            index, w = index[order], w[order]
        law = joint.law.of_mean(int(rows.count[index[0]]))
        if sd.max() < floor:
            grid = Grid(w, np.zeros(len(w)), joint.curves(w), joint.working.splines(w))
            blocks = [(part, part) for part in slices(len(w), BLOCK)]
            strata.append(Stratum(index, law, None, grid, blocks))
            continue
        ruler, reach = Ruler(joint, pace, law, sd.min()), law.reach * sd.max()
        grid = Grid.on(joint, *ruler.near(w, reach, bounded))
        edges, blocks = _blocks(w, grid.x, reach, y is not None)
        # Sorting scatters the rows in memory, which pays only if nodes can be dropped.
        if y is not None and any(n.stop - n.start >= _WIDE for _, n in blocks):
            runs = np.split(index, edges[1:-1])
            index = np.concatenate(
                [run[np.argsort(y[run], kind="stable")] for run in runs]
            )
        strata.append(Stratum(index, law, ruler, grid, blocks))
    return strata


def _blocks(
    w: Array, x: Array, reach: float, narrowed: bool
) -> tuple[Array, list[tuple[slice, slice]]]:
    """Cut sorted rows into runs that reach the same nodes, and those into blocks."""
    stride = max(1, int(np.sqrt(_CALL_COST * len(x) / len(w))), len(x) // 40)
    edges = np.unique(np.append(np.searchsorted(w, x[stride::stride]), [0, len(w)]))
    first = np.minimum(np.searchsorted(x, w[edges[:-1]] - reach), len(x) - 1)
    last = np.maximum(np.searchsorted(x, w[edges[1:] - 1] + reach), first + 1)
    blocks = []
    for start, stop, left, right in zip(edges, edges[1:], first, last):
        room = BLOCK * (2 if narrowed and right - left >= _WIDE else 1)
        pieces = -(-(stop - start) * (right - left) // room)
        size = -(-(stop - start) // pieces)
        for row in range(start, stop, size):
            blocks.append((slice(row, min(row + size, stop)), slice(left, right)))
    return edges, blocks


@dataclass
class Block:
    """The posterior of some rows on the nodes that they share."""

    index: Array  # (r,)
    stratum: Stratum
    nodes: slice | Array
    z: Array  # (r, J), the error in sds
    eta: Array  # (r, J)
    mean: Array  # (r, J)
    weight: Array  # (r, J), proportional to the posterior
    total: Array  # (r, 1), its row sums
    peak: Array  # (r, 1), the log of the factor taken out

    def expect(self, table: Array, values: Array | float = 1.0) -> Array:
        """Return ``E*[values * table(X)]`` for a table on the stratum's grid."""
        weight = self.weight if isinstance(values, float) else self.weight * values
        if self.stratum.ruler is None:
            return weight * table[self.nodes]
        out = weight @ table[self.nodes]
        out *= 1 / self.total
        return out

    def average(self, values: Array) -> Array:
        """Return ``E*[values]``."""
        if values.shape != self.weight.shape:
            values = np.broadcast_to(values, self.weight.shape)
        return np.einsum("rj,rj->r", self.weight, values) / self.total[:, 0]

    @property
    def log_likelihood(self) -> Array:
        """The log density of the rows, up to the working density's normaliser."""
        return (self.peak + np.log(self.total))[:, 0]


def posteriors(
    joint: Joint, rows: Rows, layout: list[Stratum], y: Array | None = None
) -> Iterator[Block]:
    """Yield the posterior of X given W and Z, and given Y too if it is passed."""
    for stratum in layout:
        integrand = _Integrand(joint, rows, stratum, y)
        for part, reached in stratum.blocks:
            index = stratum.index[part]
            nodes = integrand.narrow(index, reached)
            z, eta, mean, log = integrand(index, nodes)
            peak = log.max(axis=1, keepdims=True)
            log -= peak
            # The floor avoids subnormal numbers, which are very slow.
            weight = np.exp(np.maximum(log, -300.0, out=log), out=log)
            total = weight.sum(axis=1, keepdims=True)
            if stratum.ruler is not None:
                peak -= np.log(rows.sd[index, None])
            yield Block(index, stratum, nodes, z, eta, mean, weight, total, peak)


class _Integrand:
    """The log of the joint density, for the rows and nodes of one stratum."""

    def __init__(
        self, joint: Joint, rows: Rows, stratum: Stratum, y: Array | None
    ) -> None:
        self.joint, self.rows, self.stratum, self.y = joint, rows, stratum, y
        grid, working = stratum.grid, joint.working
        self._prior = grid.basis @ working.coefficients + grid.log_weight
        self._line, self._tilted = grid.basis @ working.splines.line, rows.tilt.any()

    def __call__(
        self, index: Array, nodes: slice | Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the error in sds, the predictor, the mean and the log density."""
        joint, rows, grid, law = (
            self.joint,
            self.rows,
            self.stratum.grid,
            self.stratum.law,
        )
        if self.stratum.ruler is None:
            z = np.zeros((len(index), 1))
            eta = np.einsum("rt,rt->r", rows.loadings[index], grid.curves[nodes])[
                :, None
            ]
            log = (self._prior[nodes] + rows.tilt[index] * self._line[nodes])[:, None]
        else:
            # Rows run along memory: they usually outnumber the nodes, and numpy is
            # fastest on long runs.
            z = (rows.w[index] - grid.x[nodes, None]).T
            z *= 1 / rows.sd[index, None]
            eta = (grid.curves[nodes] @ rows.loadings[index].T).T
            log = law.logpdf(z)
            log += self._prior[nodes]
            if self._tilted:
                log += (rows.tilt[index] * self._line[nodes, None]).T
        mean = joint.mean(eta)
        if self.y is None:
            # A row must not feel nodes that only its neighbours brought along.
            np.subtract(log, 1e3, out=log, where=np.abs(z) > law.reach)
        else:
            log += joint.family.logpdf(self.y[index, None], mean, joint.sigma)
        return z, eta, mean, log

    def narrow(self, index: Array, nodes: slice) -> slice | Array:
        """Drop the nodes that the outcomes rule out, judging by a few of them."""
        width = nodes.stop - nodes.start
        if self.y is None or self.stratum.ruler is None or width < _WIDE:
            return nodes
        log = self(index, slice(nodes.start, nodes.stop, _PROBE))[3]
        log -= log.max(axis=1, keepdims=True)
        alive = ~(log.max(axis=0) < _NEGLIGIBLE)
        alive[:-1] |= alive[1:]
        return nodes.start + np.flatnonzero(np.repeat(alive, _PROBE)[:width])


@dataclass(frozen=True)
class Expectations:
    """What the observed rows say under the working model."""

    log_likelihood: Array  # (n,)
    basis: Array  # (n, K), E*(B | O)
    scores: Array  # (n, Q), the basic working scores S*
    blur: Array  # (n,), the part of the error sd's score that the law of X can mimic


def expectations(
    joint: Joint, rows: Rows, layout: list[Stratum], y: Array, with_sd: bool
) -> Expectations:
    """Average the splines and the full-data scores over each row's posterior."""
    n, width = rows.loadings.shape
    log_likelihood = np.empty(n)
    basis = np.empty((n, joint.working.splines.size))
    scores, blur = np.zeros((n, width + 1 + with_sd)), np.zeros(n)
    blurs = {id(s): joint.working.blur(s.grid.x) for s in layout if with_sd}
    for block in posteriors(joint, rows, layout, y):
        index, stratum = block.index, block.stratum
        by_mean, by_sigma = joint.family.scores(y[index, None], block.mean, joint.sigma)
        slope = joint.slope(block.eta, block.mean)
        if not isinstance(slope, float):
            by_mean *= slope
        rows_at = as_slice(index)
        log_likelihood[rows_at] = block.log_likelihood
        basis[rows_at] = block.expect(stratum.grid.basis)
        scores[rows_at, :width] = block.expect(stratum.grid.curves, by_mean)
        scores[rows_at, width] = block.average(by_sigma)
        if with_sd and stratum.ruler is not None:
            scores[index, -1] = block.average(stratum.law.scale_score(block.z))
            powers = rows.tilt[index, None] ** np.arange(3)
            blur[index] = (block.expect(blurs[id(stratum)]) * powers).sum(axis=1)
    return Expectations(log_likelihood, basis, scores, blur * rows.sd**2)
