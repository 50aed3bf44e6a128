"""Whether the rows that were validated were chosen by their values, or are biased."""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import (
    Array,
    average,
    by_row,
    normal_scores,
    with_constant,
    within_groups,
)
from meerr.checks.finding import Finding
from meerr.checks.repeats import LEAST_ROWS
from meerr.core.influence import Influence
from meerr.core.problem import Problem
from meerr.core.whitening import least_squares, whitened
from meerr.estimators.base import Trust
from meerr.estimators.record import Record
from meerr.estimators.registry import way_out
from meerr.inference.covariance import covariance, smallest_pvalue

_CHOSEN = 0.005  # the p-value below which validated rows count as chosen
_MOST_COVARIATES = 8


def what_rows_show(problem: Problem, readings: list[Array]) -> Array:
    """Return what rows may have been chosen by: high or extreme values."""
    y, *others = problem.outcome.values(problem.y)
    own = [normal_scores(values) for values in (*readings, y)]
    columns = [*own, *(np.abs(each) for each in own), own[0] * own[-1]]
    columns += map(normal_scores, others)
    return np.column_stack(columns)


def unrelated(
    problem: Problem, gaps: Array, columns: Array, variances: Array
) -> tuple[float, float]:
    """Return the p-value that ``gaps`` are unrelated to the columns, and their R^2."""
    size = columns.std(axis=0)
    columns = columns[:, size > 1e-8] / size[size > 1e-8]
    if not columns.size or not variances.any():
        return 1.0, 0.0
    terms, sampling = by_row(gaps, columns), problem.sampling
    spread = variances @ columns**2 / problem.n**2
    if sampling.cluster is not None:  # whole clusters may have been chosen
        observed = covariance(Influence.of_rows(terms), sampling)
        spread = np.maximum(spread, np.diag(observed))
    statistics = terms.mean(axis=0) / np.sqrt(spread + 1e-300)
    share = np.max(terms.mean(axis=0) ** 2) / np.mean(variances)
    return smallest_pvalue(statistics, problem.sampling), float(share)


def beyond_covariates(problem: Problem, columns: Array) -> Array:
    """Remove the covariates, by which rows may be chosen with no harm to a model."""
    features = problem.observations.features
    return columns - least_squares(features, columns, np.ones(problem.n))


def check_validation_sample(record: Record) -> Iterator[Finding]:
    """Test that rows were validated at random, or as the model was told."""
    problem, sampling = record.design.problem, record.design.problem.sampling
    variables = [v for v in problem.measurement.variables if v.readings.validated.any()]
    if not variables:
        return
    chosen = np.all([v.readings.validated for v in variables], axis=0)
    if min(chosen.sum(), (~chosen).sum()) < LEAST_ROWS:
        return
    columns = what_rows_show(
        problem, [variable.readings.mean for variable in variables]
    )
    features = problem.observations.features
    if Trust.ERROR not in record.fit.trusts:  # so it has no model to lean on
        covariates = whitened(features)[:, -_MOST_COVARIATES:]
        columns = np.hstack([columns, np.tanh(covariates / 2)])
    else:
        columns = beyond_covariates(problem, columns)
    chances = sampling.chances(chosen)
    columns = within_groups(columns, sampling.validation_cells)
    pvalue, _ = unrelated(problem, chosen - chances, columns, chances * (1 - chances))
    stated = "as the model was told" if sampling.states_validation else "at random"
    yield Finding(
        name="validation sample",
        pvalue=pvalue,
        departure=f"the validated rows were not chosen {stated}, but by their values",
        advice="validation_strata= or validation_prob=, to say how",
        contradiction=True,
        real=_CHOSEN,
    )


def check_error_bias(record: Record, k: int) -> Iterator[Finding]:
    """Test that errors are unrelated to the truth, the outcome and the covariates."""
    problem = record.design.problem
    reader, variable = record.design.additive[k]
    rows = np.flatnonzero(variable.readings.validated & problem.sampling.leaders)
    errors = variable.validation_residuals(problem.layout, record.fit.theta)[rows]
    if len(rows) < LEAST_ROWS or not errors.any() or k not in record.design.classical:
        return
    chances = problem.sampling.chances(variable.readings.validated)[rows]
    part = problem.take(rows).with_weights(problem.weights[rows] / chances)
    features = part.observations.features
    covariates = whitened(features)[:, -_MOST_COVARIATES:]
    level = normal_scores(variable.readings.truth[rows])
    y = normal_scores(part.y)
    y = y - least_squares(np.column_stack([level, covariates]), y, part.weights)
    columns = with_constant(np.c_[level, level**2 - 1, y, np.tanh(covariates)])
    terms = by_row(errors, columns)
    spread = covariance(Influence.of_mean(terms, part.weights), part.sampling)
    statistics = average(terms, part.weights) / np.sqrt(np.diag(spread) + 1e-300)
    yield Finding(
        name="error bias",
        pvalue=smallest_pvalue(statistics, part.sampling),
        departure=f"the error of {reader.label} depends on the true value, the outcome "
        "or a covariate",
        advice=way_out(record.design, "two_phase"),
        contradiction=True,
    )
