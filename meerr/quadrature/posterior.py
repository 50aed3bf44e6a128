"""The working posterior of the latent variable, a block of rows at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, as_slice, row_dot
from meerr.core.joint import Joint, Rows
from meerr.distributions.family import Sigma
from meerr.quadrature.groups import ErrorGroup, error_reach, wide_block
from meerr.quadrature.nodes import Grid
from meerr.resources import in_threads

_NEGLIGIBLE = -28.0  # a log posterior weight, against the row's largest
_SHORT_NEGLIGIBLE = -15.0  # the same, for short tails
_PROBE = 4  # one in so many


@dataclass
class Block:
    """The posterior of some rows on the nodes that they share."""

    index: Array  # (r,)
    group: ErrorGroup
    nodes: slice | Array
    z: Array  # (r, J), the error in sds
    eta: Array  # (r, J)
    mean: Array  # (r, J)
    sigma: Sigma  # a number, (r, 1) or (r, J)
    weight: Array  # (r, J), proportional to the posterior
    total: Array  # (r, 1), its row sums
    peak: Array  # (r, 1), the log of the factor taken out

    @property
    def x(self) -> Array:
        """The nodes, shaped to broadcast against the weights."""
        x = self.group.grid.x[self.nodes]
        return x[:, None] if self.group.node_map is None else x

    def expect(self, table: Array, values: Array | float = 1.0) -> Array:
        """Return ``E*[values * table(X)]`` for a table on the group's grid."""
        weight = self.weight if isinstance(values, float) else self.weight * values
        if self.group.node_map is None:
            return weight * table[self.nodes]
        out = weight @ table[self.nodes]
        out *= 1 / self.total
        return out

    def average(self, values: Array) -> Array:
        """Return ``E*[values]``."""
        if values.shape != self.weight.shape:
            values = np.broadcast_to(values, self.weight.shape)
        return np.asarray(np.einsum("rj,rj->r", self.weight, values) / self.total[:, 0])

    @property
    def log_likelihood(self) -> Array:
        """The log density of the rows, up to the working density's normaliser."""
        return (self.peak + np.log(self.total))[:, 0]


def posteriors(
    joint: Joint,
    rows: Rows,
    layout: list[ErrorGroup],
    y: Array | None = None,
    share: slice = slice(None),
    rough: bool = False,
) -> Iterator[Block]:
    """Yield the posterior of X given W and Z, and given Y too if it is passed.

    A ``rough`` one must not be differenced, which would magnify its rounding.
    """
    for group in layout:
        group = _under(joint, rows, group)
        integrand = _Integrand(joint, rows, group, y)
        for part, reached in group.blocks[share]:
            index = group.index[part]
            nodes = integrand.narrow(index, reached)
            z, eta, mean, sigma, log = integrand(index, nodes)
            peak = log.max(axis=1, keepdims=True)
            log -= peak
            weight = _exp_in_place(log, rough)
            total = weight.sum(axis=1, keepdims=True)
            if group.node_map is not None:
                peak -= np.log(rows.sd[index, None])
            yield Block(index, group, nodes, z, eta, mean, sigma, weight, total, peak)


def _exp_in_place(log: Array, rough: bool) -> Array:
    """Exponentiate, if ``rough`` in single precision, which is four times as quick."""
    # The floors avoid subnormal numbers, which are very slow.
    if not rough:
        return np.asarray(np.exp(np.maximum(log, -300.0, out=log), out=log))
    single = log.astype(np.float32)
    floor = np.full(1, -80, np.float32)
    np.exp(np.maximum(single, floor, out=single), out=single)
    # Down to zero, since the scores of impossible outcomes can be vast.
    return np.asarray(np.subtract(single, np.exp(floor), out=log))


def visit_posteriors(
    visit: Callable[[Block], None],
    joint: Joint,
    rows: Rows,
    layout: list[ErrorGroup],
    y: Array | None = None,
    rough: bool = False,
) -> None:
    """Call a function on each of the `posteriors`, in any order and in any thread."""

    def work(share: slice) -> None:
        for block in posteriors(joint, rows, layout, y, share, rough):
            visit(block)

    # Narrowed blocks are small, so threads would mostly wait for one another.
    whole = all(isinstance(n, slice) for group in layout for _, n in group.blocks)
    in_threads(work, len(rows.w) * whole)


def narrowed(joint: Joint, rows: Rows, group: ErrorGroup, y: Array) -> ErrorGroup:
    """Keep only the nodes that the outcomes allow, which serve nearby states too."""
    integrand = _Integrand(joint, rows, _under(joint, rows, group), y)
    blocks = [
        (part, integrand.narrow(group.index[part], nodes))
        for part, nodes in group.blocks
    ]
    return replace(group, blocks=blocks)


def _under(joint: Joint, rows: Rows, group: ErrorGroup) -> ErrorGroup:
    """Bring a group's tables up to date. An exact row's node is its measurement."""
    if group.node_map is None:
        w = rows.w[group.index]
        if (w != group.grid.x).any():
            return replace(group, grid=Grid.at(joint, w, group.grid.log_weight))
    return replace(group, grid=group.grid.under(joint))


class _Integrand:
    """The log of the joint density, for the rows and nodes of one group."""

    def __init__(
        self, joint: Joint, rows: Rows, group: ErrorGroup, y: Array | None
    ) -> None:
        self.joint = joint
        self.rows = rows
        self.group = group
        self.y = y
        grid, working = group.grid, joint.working
        self._prior = grid.basis @ working.coefficients + grid.log_weight
        if grid.sd_profile is not None and group.node_map is not None:
            self._prior -= np.log(grid.sd_profile)
        self._line = grid.basis @ working.splines.line
        self._tilted = rows.tilt.any()

    def __call__(
        self, positions: Array, nodes: slice | Array
    ) -> tuple[Array, Array, Array, Sigma, Array]:
        """Return the error in sds, the predictor, mean, sigma and log density."""
        joint, rows, grid = self.joint, self.rows, self.group.grid
        distribution = self.group.distribution
        exact = self.group.node_map is None
        index = as_slice(positions)
        if exact:
            z = np.zeros((len(positions), 1))
            eta = row_dot(rows.loadings[index], grid.curves[nodes])[:, None]
            log = (self._prior[nodes] + rows.tilt[index] * self._line[nodes])[:, None]
        else:
            # Rows run along memory: they usually outnumber the nodes, and numpy is
            # fastest on long runs.
            z = (rows.w[index] - grid.x[nodes, None]).T
            z *= 1 / rows.sd[index, None]
            if grid.sd_profile is not None:
                z /= grid.sd_profile[nodes]
            eta = (grid.curves[nodes] @ rows.loadings[index].T).T
            if joint.reading is None:
                log = distribution.logpdf(z)
            else:
                w, detail = rows.w[index, None], rows.detail[index]
                log = joint.reading.log_density(w, detail, grid.x[nodes])
            log += self._prior[nodes]
            if self._tilted:
                log += (rows.tilt[index] * self._line[nodes, None]).T
        mean = joint.outcome.response(eta)
        sigma = joint.sigma_at(
            rows.dispersion[index], grid.dispersion[nodes], paired=exact
        )
        if self.y is None:
            # A row must not feel nodes that only its neighbours brought along.
            beyond = np.abs(z) > error_reach(joint, distribution)
            np.subtract(log, 1e3, out=log, where=beyond)
        else:
            log += joint.family.logpdf(self.y[index, None], mean, sigma)
        return z, eta, mean, sigma, log

    def narrow(self, index: Array, nodes: slice | Array) -> slice | Array:
        """Drop the nodes that the outcomes rule out, judging by a few of them."""
        if not isinstance(nodes, slice):
            return nodes
        width = nodes.stop - nodes.start
        wide = wide_block(self.joint)
        if self.y is None or self.group.node_map is None or width < wide:
            return nodes
        log = self(index, slice(nodes.start, nodes.stop, _PROBE))[-1]
        log -= log.max(axis=1, keepdims=True)
        least = _SHORT_NEGLIGIBLE if self.joint.short_tails else _NEGLIGIBLE
        alive = ~(log.max(axis=0) < least)
        alive[:-1] |= alive[1:]
        return np.asarray(
            nodes.start + np.flatnonzero(np.repeat(alive, _PROBE)[:width])
        )


@dataclass(frozen=True)
class Expectations:
    """What the observed rows say under the working model."""

    log_likelihood: Array  # (n,)
    basis: Array  # (n, K), E*(B | O)
    scores: Array  # (n, Q), the basic working scores S*
    nuisance_score: Array  # (n,), what of the error sd's score X's density can mimic


def expectations(
    joint: Joint, rows: Rows, layout: list[ErrorGroup], y: Array, rough: bool = False
) -> Expectations:
    """Average the splines and the full-data scores over each row's posterior."""
    n, curves = rows.loadings.shape
    further = curves + max(rows.dispersion.shape[1], 1)
    log_likelihood = np.empty(n)
    basis = np.empty((n, joint.working.splines.size))
    width = further + joint.further_scores + joint.with_error_sd
    scores = np.zeros((n, width), order="F")
    nuisance = np.zeros(n)

    def record(block: Block) -> None:
        index, group = block.index, block.group
        by_mean, by_sigma, *others = joint.scores(
            y[index, None], block.mean, block.sigma, block.x
        )
        slope = joint.outcome.slope(block.eta, block.mean)
        if not isinstance(slope, float):
            by_mean = by_mean * slope
        at = as_slice(index)
        log_likelihood[at] = block.log_likelihood
        basis[at] = block.expect(group.grid.basis)
        scores[at, :curves] = block.expect(group.grid.curves, by_mean)
        if joint.dispersion_curves is None:
            scores[at, curves] = block.average(by_sigma)
        else:
            scores[at, curves:further] = block.expect(group.grid.dispersion, by_sigma)
        for k, values in enumerate(others, further):
            scores[at, k] = block.average(values)
        if joint.with_error_sd and group.node_map is not None:
            scores[at, -1] = block.average(group.distribution.scale_score(block.z))
            by_power = block.expect(joint.working.nuisance_score(group.grid.x))
            nuisance[at] = row_dot(by_power, rows.tilt[index, None] ** np.arange(3))

    visit_posteriors(record, joint, rows, layout, y, rough)
    return Expectations(log_likelihood, basis, scores, nuisance * rows.sd**2)
