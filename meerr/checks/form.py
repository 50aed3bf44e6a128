"""Whether a more flexible curve in a latent variable fits better than the mean does."""

import numpy as np

from meerr._arrays import Array, solve_scaled
from meerr._subsample import subsample
from meerr.core.first_stage import FirstStage
from meerr.core.influence import Influence
from meerr.core.problem import Problem
from meerr.corrected.score import FURTHER_CURVES, CorrectedScore
from meerr.encoding.design import Design
from meerr.formula.specification import with_splines
from meerr.inference.covariance import covariance, smallest_pvalue

_CHECKED_ROWS = 20_000
_SLOPE_ROWS = 2000  # are enough for how the first stage moves a test
_LEAST_DF = 3  # of the spline that the remedy names


def form_pvalues(problem: Problem, theta: Array, first: FirstStage) -> Array:
    """Return, for each latent variable, the corrected score test of further curves.

    It needs nothing of the outcome's distribution, which the efficient score would
    mistake for a bend.
    """
    index = subsample(problem.n, _CHECKED_ROWS)
    part, beta = problem.take(index), problem.beta(theta)
    score = CorrectedScore(part, theta)
    equations = score.equations(theta, widened=True)
    terms = equations.terms(beta)
    own, further = np.split(equations.information(beta, terms), [problem.p])
    # What the coefficients cannot absorb of the further scores.
    left = np.vstack([-solve_scaled(own.T, further.T), np.eye(len(further))])
    total = (terms @ left).mean(axis=0)
    centered = terms @ left - np.outer(part.weights, total)
    influence = Influence.of_rows(centered).among(index, problem.n)

    few = score
    if score.polynomial and part.n > 2 * _SLOPE_ROWS and not problem.crowded:
        few = CorrectedScore(part.take(subsample(part.n, _SLOPE_ROWS)), theta)

    def mean(moved: Array) -> Array:
        own = few.equations(moved, widened=True).terms(beta)
        return np.asarray(own.mean(axis=0) @ left)

    influence = first.carried(influence, first.slopes(mean, theta))
    statistics = total / np.sqrt(np.diag(covariance(influence, problem.sampling)))
    by_variable = statistics.reshape(-1, FURTHER_CURVES)
    return np.array([smallest_pvalue(each, problem.sampling) for each in by_variable])


def flexible_formula(design: Design, k: int) -> str:
    """Return the model's formula with a spline that is richer than its curve in X."""
    scale = design.latents[k]
    own = design.curve_coefficients([scale.name])
    spline = f"ns({scale.label}, {max(_LEAST_DF, len(own) + 2)})"
    columns = design.scope.columns
    formula = with_splines(design.specification, scale.name, spline, columns)
    written = design.options.parameters is not None
    return design.as_typed(formula) + ", without parameters=" * written
