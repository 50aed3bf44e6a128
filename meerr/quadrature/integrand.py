"""Integrals over X of the joint density of a run of rows, for any model."""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import Array, as_slice, row_dot
from meerr.quadrature.block import Block, Run
from meerr.quadrature.groups import error_reach, wide_block

OUT_OF_REACH = 1e3  # taken from a log density
_NEGLIGIBLE = -28.0  # a log posterior weight, against the row's largest
_SHORT_NEGLIGIBLE = -15.0  # the same, for short tails or a rough posterior
_PROBE = 4  # one in so many


class Integrand:
    """The density of the readings, of X and, if ``y`` is given, of the outcomes."""

    def __init__(self, run: Run, y: Array | None) -> None:
        self.run = run
        self.at = as_slice(run.index)
        self.y = None if y is None else y[self.at]
        grid, working = run.group.grid, run.joint.working
        self.prior = grid.basis @ working.coefficients + grid.log_weight
        self.line = grid.basis @ working.splines.line
        # What `log_density` leaves out, since it is the same at all of a row's nodes.
        self.level = np.zeros(len(run.index))
        if run.group.node_map is not None:
            self.level -= np.log(run.rows.sd[self.at])
            if grid.sd_profile is not None:
                self.prior -= np.log(grid.sd_profile)

    def narrow(self, part: slice, nodes: slice | Array, rough: bool) -> slice | Array:
        """Drop the nodes that the outcomes rule out, judging by a few of them."""
        run = self.run
        if not isinstance(nodes, slice) or self.y is None or not run.group.node_map:
            return nodes
        width = nodes.stop - nodes.start
        if width < wide_block(run.joint):
            return nodes
        log = self.log_density(Block(run, part, slice(nodes.start, nodes.stop, _PROBE)))
        log -= log.max(axis=1, keepdims=True)
        short = run.joint.short_tails or rough
        alive = ~(log.max(axis=0) < (_SHORT_NEGLIGIBLE if short else _NEGLIGIBLE))
        alive[:-1] |= alive[1:]
        return np.asarray(nodes.start + alive.repeat(_PROBE)[:width].nonzero()[0])

    def posteriors(self, rough: bool = False) -> Iterator[Block]:
        """Yield the blocks. Rough ones must not be differenced, for their rounding."""
        for part, nodes in self.run.blocks:
            block = Block(self.run, part, self.narrow(part, nodes, rough))
            block.weigh(self.log_density(block), rough)
            yield block

    def log_likelihood(self, block: Block) -> Array:
        """Return the rows' log density, up to the working density's normaliser."""
        return np.asarray(
            self.level[block.part] + block.peak + np.log(block.total.T[0])
        )

    def log_density(self, block: Block) -> Array:
        """Return the log of the joint density, less the `level`."""
        log = self.of_readings(block)
        if self.y is not None:
            y = self.y[block.part, None]
            log += block.joint.family.logpdf(y, block.mean, block.sigma)
        return log

    def of_readings(self, block: Block) -> Array:
        """Return the part of `log_density` that the outcome has no share in."""
        joint, rows, at, nodes = block.joint, block.rows, block.at, block.nodes
        tilt = rows.tilt[at]
        if block.exact:
            return np.asarray(self.prior[nodes] + tilt * self.line[nodes])[:, None]
        distribution = block.group.distribution
        if joint.reading is None:
            log = distribution.logpdf(block.z)
        else:
            log = joint.reading.log_density(rows.w[at, None], rows.detail[at], block.x)
        log += self.prior[nodes]
        if tilt.any():
            log += (tilt * self.line[nodes, None]).T
        if self.y is None:
            # A row must not feel nodes that only its neighbours brought along.
            beyond = np.abs(block.z) > error_reach(joint, distribution)
            np.subtract(log, OUT_OF_REACH, out=log, where=beyond)
        return log

    def expect(self, table: Array, rough: bool = False) -> tuple[Array, Array]:
        """Return the log likelihood, and the means (m, r) of a table (J, m).

        The table's first column is 1.
        """
        sums = np.empty((table.shape[1], len(self.level)))
        level = self.level.copy()
        for block in self.posteriors(rough):
            own, out = table[block.nodes].T, sums[:, block.part]
            if block.exact:
                out[:] = own
            else:
                np.matmul(own, block.weight.T, out=out)
            level[block.part] += block.peak
        level += np.log(sums[0])
        sums *= 1 / sums[0]
        return level, sums

    def predicted(self, rough: bool) -> Array:
        """Return the posterior mean of the outcome's mean."""
        run = self.run
        if not run.joint.is_additive:
            return np.concatenate([b.average(b.mean) for b in self.posteriors(rough)])
        curves = self.expect(run.group.grid.curves, rough)[1]
        return row_dot(curves.T, run.rows.loadings[self.at])

    def expectations(self, rough: bool) -> tuple[Array, Array, Array]:
        """Return the log likelihood, and the means of the run's splines and scores."""
        basis = self.run.group.grid.basis[:, self.run.splines]
        parts = [
            (self.log_likelihood(block), block.expect(basis), self._scores(block))
            for block in self.posteriors(rough)
        ]
        log_likelihood, splines, scores = map(np.concatenate, zip(*parts))
        return log_likelihood, splines, scores

    def _scores(self, block: Block) -> Array:
        assert self.y is not None
        joint, grid = block.joint, block.group.grid
        y = self.y[block.part, None]
        by_mean, by_sigma, *others = joint.scores(y, block.mean, block.sigma, block.x)
        slope = joint.outcome.slope(block.eta, block.mean)
        if not isinstance(slope, float):
            by_mean = by_mean * slope
        if joint.dispersion_curves is None:
            by_sigma = block.average(by_sigma)
        else:
            by_sigma = block.expect(grid.dispersion, by_sigma)
        by_curve = block.expect(grid.curves, by_mean)
        columns = [by_curve, by_sigma, *map(block.average, others)]
        if joint.with_error_sd:
            columns += _by_error_sd(block)
        return np.column_stack(columns)


def _by_error_sd(block: Block) -> list[Array]:
    """Return the error sd's score, and what of it the density of X can mimic."""
    group, rows = block.group, block.rows
    if block.exact:
        return [np.zeros((len(block.index), 2))]
    by_power = block.expect(block.joint.working.nuisance_score(group.grid.x))
    mimicked = row_dot(by_power, rows.tilt[block.at, None] ** np.arange(3))
    score = block.average(group.distribution.scale_score(block.z))
    return [score, mimicked * rows.sd[block.at] ** 2]
