"""Integrals over X of the joint density of a run of rows, for any model."""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import Array, as_slice, row_dot
from meerr.quadrature.block import RowBlock, Run
from meerr.quadrature.groups import WIDE, error_reach

OUT_OF_REACH = 1e3  # taken from a log density
_NEGLIGIBLE = -28.0  # a log posterior weight, against the row's largest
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

    def narrow(self, part: slice, nodes: slice) -> slice | Array:
        """Drop the nodes that the outcomes rule out, judging by a few of them."""
        run, width = self.run, nodes.stop - nodes.start
        if self.y is None or not run.group.node_map or width < WIDE:
            return nodes
        known = {} if run.group.narrowed is None else run.group.narrowed
        if (first := int(run.index[part.start])) not in known:
            known[first] = self._alive(part, nodes)
        return known[first]

    def _alive(self, part: slice, nodes: slice) -> Array:
        few = slice(nodes.start, nodes.stop, _PROBE)
        log = self.log_density(RowBlock(self.run, part, few))
        log -= log.max(axis=1, keepdims=True)
        alive = ~(log.max(axis=0) < _NEGLIGIBLE)
        alive[:-1] |= alive[1:]
        kept = alive.repeat(_PROBE)[: nodes.stop - nodes.start]
        return np.asarray(nodes.start + kept.nonzero()[0])

    def posteriors(self) -> Iterator[RowBlock]:
        """Yield the blocks, each with its posterior."""
        for part, nodes in self.run.blocks:
            block = RowBlock(self.run, part, self.narrow(part, nodes))
            block.weigh(self.log_density(block))
            yield block

    def log_likelihood(self, block: RowBlock) -> Array:
        """Return the rows' log density, up to the working density's normaliser."""
        level = self.level[block.part] + block.peak
        return np.asarray(level + np.log(block.total.T[0]))

    def log_density(self, block: RowBlock) -> Array:
        """Return the log of the joint density, less the `level`."""
        log = self.of_readings(block)
        if self.y is not None:
            y = self.y[block.part, None]
            log += block.joint.family.logpdf(y, block.mean, block.sigma)
        return log

    def of_readings(self, block: RowBlock) -> Array:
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

    def expect(self, table: Array) -> tuple[Array, Array]:
        """Return the log likelihood, and the means (m, r) of a table (J, m).

        The table's first column is 1.
        """
        sums = np.empty((table.shape[1], len(self.level)))
        level = self.level.copy()
        for block in self.posteriors():
            own, out = table[block.nodes].T, sums[:, block.part]
            if block.exact:
                out[:] = own
            else:
                np.matmul(own, block.weight.T, out=out)
            level[block.part] += block.peak
        level += np.log(sums[0])
        sums *= 1 / sums[0]
        return level, sums

    def predicted(self) -> Array:
        """Return the posterior mean of the outcome's mean."""
        run = self.run
        if not run.joint.is_additive:
            return np.concatenate([b.average(b.mean) for b in self.posteriors()])
        curves = self.expect(run.group.grid.curves)[1]
        return row_dot(curves.T, run.rows.loadings[self.at])

    def expectations(self) -> tuple[Array, Array, Array]:
        """Return the log likelihood, and the means of the run's splines and scores."""
        basis = self.run.group.grid.basis[:, self.run.splines]
        parts = [
            (self.log_likelihood(block), block.expect(basis), self.scores(block))
            for block in self.posteriors()
        ]
        log_likelihood, splines, scores = map(np.concatenate, zip(*parts))
        return log_likelihood, splines, scores

    def scores(self, block: RowBlock) -> Array:
        """Return the posterior means of a block's basic scores."""
        assert self.y is not None
        joint, grid = block.joint, block.group.grid
        y = self.y[block.part, None]
        others = joint.scores(y, block.mean, block.sigma, block.x)
        by_mean, by_sigma = next(others), next(others)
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
            columns += _by_error_sd(block, self.run)
        return np.column_stack(columns)


def _by_error_sd(block: RowBlock, run: Run) -> list[Array]:
    """Return the error sd's score, and what of it the density of X can mimic."""
    group, rows = block.group, block.rows
    if block.exact:
        return [np.zeros((len(block.index), 2))]
    by_power = block.expect(run.nuisance_score)
    mimicked = row_dot(by_power, rows.tilt[block.at, None] ** np.arange(3))
    score = block.average(group.distribution.scale_score(block.z))
    return [score, mimicked * rows.sd[block.at] ** 2]
