"""Quicker integrands, for normal densities.

With its square expanded, a normal log density is a sum of a few products of a number
for the row and a number for the node. One matrix product then makes a whole block.
"""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import Array
from meerr.distributions.counts import Binomial
from meerr.distributions.error import NormalError
from meerr.distributions.families import Gaussian
from meerr.distributions.links import IDENTITY, LINKS
from meerr.quadrature.block import RowBlock, Run
from meerr.quadrature.groups import error_reach
from meerr.quadrature.integrand import OUT_OF_REACH, Integrand

# In sds. Over a wider range of nodes, too many digits of the products would cancel.
_WIDEST = 2000.0
_MOST_ODDS = 29.0  # in logs; beyond it a probability must be kept from reaching 1
_FINITE_ODDS = 300.0
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


def _expanded(
    seen: Array, mean: Array, sd: Array
) -> tuple[list[Array], list[Array], Array]:
    """Return the nodes' factors, the rows' factors, and the rows' own term."""
    precision = 1 / (sd * sd)
    pull = seen * precision
    level = -0.5 * pull * seen - _LOG_ROOT_TWO_PI
    return [mean, -0.5 * mean * mean], [pull, precision], level


class NormalReadings(Integrand):
    """The integrand for a normal error whose sd does not depend on X."""

    def __init__(self, run: Run, y: Array | None) -> None:
        super().__init__(run, y)
        x, rows = run.group.grid.x, run.rows
        middle = (x[0] + x[-1]) / 2
        w, sd = rows.w[self.at], rows.sd[self.at]
        of_nodes, of_rows, level = _expanded(w - middle, x - middle, sd)
        self.level += level
        self._of_nodes = np.array([*of_nodes, self.prior, self.line]).T
        self._of_rows = np.array([*of_rows, np.ones(len(w)), rows.tilt[self.at]])
        if y is None:
            reach = error_reach(run.joint, run.group.distribution) * sd
            self._lower, self._upper = w - reach, w + reach

    def of_readings(self, block: RowBlock) -> Array:
        log: Array = self._of_nodes[block.nodes] @ self._of_rows[:, block.part]
        if self.y is None:
            # A row must not feel nodes that only its neighbours brought along.
            x, lower, upper = block.x, self._lower[block.part], self._upper[block.part]
            first, last = x.searchsorted([lower.max(), upper.min()])
            log[:first] -= OUT_OF_REACH * (x[:first, None] < lower)
            log[last:] -= OUT_OF_REACH * (x[last:, None] > upper)
        return log.T


class NormalOutcomes(NormalReadings):
    """The same with a normal outcome, whose mean is one curve in X plus a shift."""

    def __init__(self, run: Run, y: Array, curve: Array, sigma: Array) -> None:
        super().__init__(run, y)
        middle = (curve.min() + curve.max()) / 2
        self._curve = curve - middle
        self._seen = y[self.at] - run.rows.loadings[self.at, 0] - middle
        of_nodes, of_rows, level = _expanded(self._seen, self._curve, sigma)
        self._precision = of_rows[1]
        self.level += level - np.log(sigma)
        self._of_nodes = np.column_stack([self._of_nodes, *of_nodes])
        self._of_rows = np.vstack([self._of_rows, *of_rows])

    def log_density(self, block: RowBlock) -> Array:
        return self.of_readings(block)

    def expectations(self) -> tuple[Array, Array, Array]:
        joint, grid = self.run.joint, self.run.group.grid
        if joint.departures or joint.with_error_sd:
            return super().expectations()
        curve, y, count = self._curve[:, None], self._seen, grid.curves.shape[1]
        basis = grid.basis[:, self.run.splines]
        table = np.hstack([grid.curves, grid.curves * curve, curve**2, basis])
        log_likelihood, means = self.expect(table)
        curves, scores, basis = np.split(means, [count, 2 * count + 1])
        scores[-1] += y * (y - 2 * scores[0])
        scores[:-1] = y * curves - scores[:-1]
        scores *= self._precision
        scores[-1] -= 1
        return log_likelihood, basis.T, scores.T


class LogisticOutcomes(NormalReadings):
    """The same with a binary outcome, whose odds are a row's times a node's."""

    def __init__(self, run: Run, y: Array | None, curve: Array) -> None:
        super().__init__(run, y)
        self._against = np.exp(-curve)[:, None], np.exp(-run.rows.loadings[self.at, 0])

    def posteriors(self) -> Iterator[RowBlock]:
        of_nodes, of_rows = self._against
        for part, nodes in self.run.blocks:
            block = RowBlock(self.run, part, self.narrow(part, nodes))
            block.weigh(self.of_readings(block))
            odds = of_nodes[block.nodes] * of_rows[part]
            odds += 1
            block.mean = np.reciprocal(odds, out=odds).T
            if self.y is None:
                block.mean = self.run.joint.family.clip(block.mean)
            else:
                block.weight *= np.abs(block.mean - (1 - self.y[part, None]))
            yield block

    def scores(self, block: RowBlock) -> Array:
        if block.joint.departures or block.joint.with_error_sd:
            return super().scores(block)
        assert self.y is not None
        residuals = self.y[block.part, None] - block.mean
        by_curve = block.expect(block.group.grid.curves, residuals)
        return np.column_stack([by_curve, np.zeros(len(by_curve))])


def quickest(run: Run, y: Array | None) -> Integrand:
    """Return the quickest integrand that serves a run."""
    joint, rows, group = run.joint, run.rows, run.group
    normal = isinstance(group.distribution, NormalError) and joint.reading is None
    if not normal or joint.sd_profile or not group.node_map:
        return Integrand(run, y)
    if not group.grid.x[-1] - group.grid.x[0] < _WIDEST * rows.sd[run.index].min():
        return Integrand(run, y)
    kind = type(joint.family), joint.outcome.link
    if kind == (Gaussian, IDENTITY) and y is not None and not joint.dispersion_curves:
        sigma = np.full(len(run.index), joint.sigma)
        if rows.dispersion.shape[1]:
            sigma *= np.exp(rows.dispersion[run.index, 0])
        curve = _shared_curve(run)
        if curve.max() - curve.min() < _WIDEST * sigma.min():
            return NormalOutcomes(run, y, curve, sigma)
    if kind == (Binomial, LINKS["logit"]):
        curve = _shared_curve(run)
        most = _FINITE_ODDS if y is None else _MOST_ODDS
        if np.abs(curve).max() + np.abs(rows.loadings[run.index, 0]).max() < most:
            return LogisticOutcomes(run, y, curve)
    return NormalReadings(run, y)


def _shared_curve(run: Run) -> Array:
    """Return the predictor's part in X at the nodes, or NaN if rows differ in it."""
    slopes = run.rows.loadings.T[1:].take(run.index, axis=1)
    first = slopes[:, :1]
    if (np.abs(slopes - first) > 1e-14 * np.abs(first)).any():
        return np.full(1, np.nan)
    return np.asarray(run.group.grid.curves[:, 1:] @ first[:, 0])
