"""The ordinary fit of proportional odds, as by R's ``polr``."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from meerr._arrays import Array, average, by_row, solve_scaled
from meerr.core.means import BoundMean
from meerr.core.problem import Problem
from meerr.core.regression import Regression
from meerr.distributions.ordinal import by_cut, level_scores, probability
from meerr.numerics.newton import OfLikelihood, newton

CUTS = "cuts"  # the block of the thresholds between levels
_ITERATIONS = 60
_CLOSE = 1e-13


@dataclass
class _Likelihood(OfLikelihood):
    """The rows' scores in the coefficients and the cuts, and their information."""

    level: Array
    weights: Array
    design: Array
    eta: Array
    cuts: Array

    def __post_init__(self) -> None:
        by_lower, by_upper = level_scores(self.level, self.eta, self.cuts)
        by_beta = by_row(-by_lower - by_upper, self.design)
        rows = np.hstack([by_beta, self._by_cut(by_lower, by_upper)])
        self.rows = by_row(self.weights, rows)
        self.score = self.rows.sum(axis=0)
        chances = probability(self.level, self.eta, self.cuts)
        possible = (chances > 0).all()
        self.loss = -float(self.weights @ np.log(chances)) if possible else np.inf

    def _by_cut(self, lower: Array, upper: Array) -> Array:
        return by_cut(self.level, lower, upper, len(self.cuts))

    @cached_property
    def information(self) -> Array:
        """Minus the Hessian: a part for each of a level's ends, and one for its gap."""
        ones, ends = np.ones(len(self.eta)), np.r_[-np.inf, self.cuts, np.inf]
        lower, upper = ends[self.level], ends[self.level + 1]
        below, above = self._by_cut(ones, 0 * ones), self._by_cut(0 * ones, ones)
        of_gap = 1 / np.expm1(upper - lower)
        parts = [(0 * self.design, above - below, of_gap * (1 + of_gap))]
        for end, marks in (lower, below), (upper, above):
            chance = special.expit(end - self.eta)
            parts.append((-self.design, marks, chance * (1 - chance)))
        total = np.zeros((len(self.score),) * 2)
        for of_beta, of_cuts, bend in parts:
            columns = np.hstack([of_beta, of_cuts])
            total += columns.T @ by_row(self.weights * bend, columns)
        return total


class CumulativeFit:
    """Maximum likelihood, with the cuts as a nuisance of the coefficients."""

    def __init__(self, problem: Problem, levels: int) -> None:
        self._problem = problem
        self._level = problem.y.astype(int)
        self._totals = np.bincount(self._level, problem.weights, levels)

    def _even_cuts(self) -> Array:
        """Return the cuts of a predictor that is 0 in every row."""
        below = np.cumsum(self._totals)[:-1] / self._totals.sum()
        return np.asarray(special.logit(below))

    def _at(self, design: Array, eta: Array, cuts: Array) -> _Likelihood:
        return _Likelihood(self._level, self._problem.weights, design, eta, cuts)

    def _profile(self, mean: BoundMean, beta: Array) -> _Likelihood:
        """Return the likelihood at the cuts that suit some coefficients."""
        eta, design = mean.predictor(beta), mean.gradient(beta)
        eta, design = eta - eta.mean(), design - design.mean(axis=0)
        found = newton(
            lambda cuts: self._at(design[:, :0], eta, cuts),
            self._even_cuts(),
            _ITERATIONS,
            close=1e-20,
            whitened=False,
        )
        return self._at(design, eta, found.x)

    def scores(self, mean: BoundMean, beta: Array) -> Array:
        """Return the scores in the coefficients, less what the cuts absorb."""
        return _without_cuts(self._profile(mean, beta))[0]

    def score(self, mean: BoundMean, beta: Array) -> Array:
        """Return their total."""
        return self._profile(mean, beta).score[: len(beta)]

    def step(self, mean: BoundMean, beta: Array, cuts: Array) -> Array:
        """Return Newton's step in the coefficients and the cuts."""
        design, p = mean.gradient(beta), len(beta)
        center = design.mean(axis=0)
        point = self._at(design - center, mean.predictor(beta), cuts)
        step = solve_scaled(point.information, point.score)
        return np.append(step[:p], step[p:] + center @ step[:p])

    def fit(self, mean: BoundMean, beta: Array | None = None) -> Regression:
        """Maximise the likelihood. The solver's cuts are those of centred columns."""
        problem, p = self._problem, self._problem.p
        if not self._totals.all():  # as in a subsample
            raise np.linalg.LinAlgError
        beta = np.zeros(p) if beta is None else beta
        design = mean.gradient(beta)
        center = average(design, problem.weights)
        centered, offset = design - center, mean.predictor(np.zeros(p))
        found = newton(
            lambda x: self._at(centered, centered @ x[:p] + offset, x[p:]),
            np.append(beta, self._even_cuts() + offset.mean()),
            problem.iterations or _ITERATIONS,
            close=_CLOSE,
            whitened=False,
        )
        point, beta = found.point, found.x[:p]
        scores, information = _without_cuts(point)
        influence = solve_scaled(point.information, problem.n * point.rows.T).T
        of_cuts = influence[:, p:] + influence[:, :p] @ center[:, None]
        # An odds ratio that runs off to infinity leaves next to no information.
        bounded = np.linalg.eigvalsh(information)[0] > 1e-9 * problem.n
        each = range(len(self._totals))
        return Regression(
            beta=beta,
            mean=np.sum([k * probability(k, point.eta, point.cuts) for k in each], 0),
            gradient=design,
            weights=problem.weights * information.trace() / np.sum(centered**2),
            scores=scores,
            information=information,
            loss=2 * point.loss,
            converged=bool(found.converged and bounded),
            curvature=lambda: information,
            nuisance={CUTS: (point.cuts + center @ beta, of_cuts)},
        )


def _without_cuts(point: _Likelihood) -> tuple[Array, Array]:
    """Return the coefficients' scores and information, with the cuts profiled out."""
    p, whole = point.design.shape[1], point.information
    shared = solve_scaled(whole[p:, p:], whole[p:, :p])
    scores = point.rows[:, :p] - point.rows[:, p:] @ shared
    return scores, whole[:p, :p] - whole[:p, p:] @ shared
