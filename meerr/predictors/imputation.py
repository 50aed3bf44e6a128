"""Regressions of a true value on what every row has: a category's, or a number's."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from meerr._arrays import (
    Array,
    average,
    by_row,
    normal_scores,
    row_dot,
    solve_scaled,
    with_constant,
)
from meerr.core.measurement import Measurement
from meerr.core.whitening import Whitening, whitened
from meerr.numerics.newton import OfLikelihood, newton

_RIDGE = 0.05  # in rows, which keeps a level that a label predicts perfectly finite
_ITERATIONS = 30
_FEW_VALUES = 10  # up to which a number is imputed as a category


class _Multinomial(OfLikelihood):
    """The likelihood of rows whose level is known only through ``likelihoods``."""

    def __init__(
        self, design: Array, likelihoods: Array, weights: Array, x: Array
    ) -> None:
        self._design, self._weights = design, weights
        self.prior = _probabilities(design, x.reshape(design.shape[1], -1))
        each = row_dot(self.prior, likelihoods) + 1e-300
        self.posterior = by_row(1 / each, self.prior * likelihoods)
        self.loss = float(_RIDGE * x @ x / 2 - weights @ np.log(each))
        self._gaps = by_row(weights, self.posterior - self.prior)[:, 1:]
        self.score = np.ravel(design.T @ self._gaps) - _RIDGE * x

    @property
    def scores(self) -> Array:
        products = self._design[:, :, None] * self._gaps[:, None]
        return np.reshape(products, (len(products), -1))

    @cached_property
    def information(self) -> Array:
        design, size = self._design, self.prior.shape[1] - 1
        total = np.empty((design.shape[1], size) * 2)
        for j, k in np.ndindex(size, size):
            prior = self.prior[:, j + 1] * ((j == k) - self.prior[:, k + 1])
            posterior = self.posterior[:, j + 1] * ((j == k) - self.posterior[:, k + 1])
            weights = self._weights * (prior - posterior)
            total[:, j, :, k] = design.T @ by_row(weights, design)
        return total.reshape(len(self.score), -1) + _RIDGE * np.eye(len(self.score))


def _probabilities(design: Array, slopes: Array) -> Array:
    log_odds = np.pad(design @ slopes, ((0, 0), (1, 0)))
    return np.asarray(special.softmax(log_odds, axis=1))


def _fit_levels(
    design: Array, likelihoods: Array, weights: Array
) -> tuple[Array, _Multinomial]:
    start = np.zeros(design.shape[1] * (likelihoods.shape[1] - 1))
    point = partial(_Multinomial, design, likelihoods, weights)
    found = newton(point, start, _ITERATIONS, close=1e-6)
    return found.x.reshape(design.shape[1], -1), found.point


def posterior_levels(columns: Array, likelihoods: Array, weights: Array) -> Array:
    """Return the levels' probabilities, under a logit prior in the columns."""
    design = with_constant(whitened(columns))
    return _fit_levels(design, likelihoods, weights)[1].posterior


@dataclass(frozen=True)
class Imputation:
    """A multinomial logit on ``values``, or else a normal regression within them."""

    whitening: Whitening
    slopes: Array  # (columns, levels - 1) or (columns, 1)
    values: Array  # the levels' numbers, or the least and the greatest value
    sd: float | None
    shares: Array  # each fitted row's share in the error of the slopes

    @classmethod
    def of_levels(
        cls, columns: Array, shares: Array, weights: Array, values: Array
    ) -> "Imputation":
        """Fit rows that have these shares (n, levels) in each level."""
        whitening = Whitening.learn(columns)
        design = with_constant(whitening(columns))
        row, level = np.nonzero(shares)
        own = weights[row] * shares[row, level] / weights.mean()
        slopes, point = _fit_levels(design[row], np.eye(len(values))[level], own)
        scores = np.zeros((len(columns), slopes.size))
        np.add.at(scores, row, point.scores)
        pulls = solve_scaled(point.information, scores.T).T
        return cls(whitening, slopes, values, None, pulls)

    @classmethod
    def of_truth(
        cls, columns: Array, truth: Array, weights: Array, levels: int | None
    ) -> "Imputation":
        """Fit validated rows. ``levels`` counts a category's."""
        values = np.arange(levels * 1.0) if levels else np.unique(truth)
        if levels or len(values) <= _FEW_VALUES:
            marks = (truth[:, None] == values) * 1.0
            return cls.of_levels(columns, marks, weights, values)
        whitening = Whitening.learn(columns)
        design = with_constant(whitening(columns))
        weighted = by_row(weights, design)
        pulls = weighted @ np.linalg.inv(weighted.T @ design)
        slopes = pulls.T @ truth
        residual = truth - design @ slopes
        sd = float(np.sqrt(average(residual**2, weights)))
        shares = by_row(residual, pulls)
        return cls(whitening, slopes[:, None], values[[0, -1]], sd, shares)

    def moved(self, step: Array) -> "Imputation":
        """Return the regression with other slopes."""
        return replace(self, slopes=self.slopes + step.reshape(self.slopes.shape))

    def points(self, columns: Array, nodes: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return values and their probabilities, (n, J). ``nodes`` are a normal's."""
        design = with_constant(self.whitening(columns))
        if self.sd is None:
            shares = _probabilities(design, self.slopes)
            return np.broadcast_to(self.values, shares.shape), shares
        values = np.clip(design @ self.slopes + self.sd * nodes[0], *self.values)
        return values, np.broadcast_to(nodes[1], values.shape)

    def quantiles(self, columns: Array, levels: Array) -> Array:
        """Return each row's quantiles at its own probabilities, (n, M)."""
        if self.sd is not None:
            return self.points(columns, (special.ndtri(levels), np.ones(1)))[0]
        below = np.cumsum(self.points(columns, (levels, levels))[1], axis=1)[:, :-1]
        passed = (levels[:, :, None] > below[:, None]).sum(axis=2)
        return np.asarray(self.values[passed])


def imputed(
    known: Array,
    rows: Array,
    truth: Array,
    weights: Array,
    count: int | None,
    at: Array,
) -> Array:
    """Return every row's true value at its own probabilities ``at``, (n, M)."""
    if not count:
        model = Imputation.of_truth(known[rows], truth, weights, None)
        return model.quantiles(known, at)
    # In the order of their shares, the levels' names cannot matter.
    order = np.argsort(np.bincount(truth.astype(int), weights, count))
    places = np.argsort(order)[truth.astype(int)] * 1.0
    model = Imputation.of_truth(known[rows], places, weights, count)
    return np.asarray(order[model.quantiles(known, at).astype(int)] * 1.0)


def as_predictors(variable: Measurement, rows: Array, truth: Array) -> Array:
    """Return the readings, each as normal scores if that follows the truth better."""
    own = variable.predictors()
    columns = np.array(variable.readings.mean[:, None] if own is None else own)
    for column in columns.T:
        if len(np.unique(column[rows])) <= _FEW_VALUES:
            continue
        scores = normal_scores(column)
        with_raw, with_scores = np.corrcoef([truth, column[rows], scores[rows]])[0, 1:]
        if variable.levels or abs(with_scores) > abs(with_raw):
            column[:] = scores
    return columns
