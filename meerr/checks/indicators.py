"""Whether one variable explains some items, and chance explains their gaps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from meerr._arrays import Array, by_row, normal_scores, slices
from meerr.checks.finding import Finding
from meerr.checks.refits import moved_by
from meerr.checks.selection import unrelated
from meerr.core.influence import Influence
from meerr.core.problem import Problem
from meerr.core.whitening import whitened
from meerr.estimators.record import Record
from meerr.inference.covariance import covariance, smallest_pvalue
from meerr.measurement.factor import CommonFactor
from meerr.measurement.scored import OF_ITEMS, OF_SCORE, Scored

_FEWEST_ITEMS = 4  # three fit any correlations
_FEWEST_ROWS = 20
_NUMBERS_AT_ONCE = 2_000_000
_LARGE = 0.3  # a correlation of two errors, that suggests a second variable
_EXPLAINED = 0.02  # of the gaps' variance. Large studies always show a little
_MOST_COVARIATES = 8
_RIVALS, _TIED = 2, 0.9


def _tested(
    problem: Problem, factor: CommonFactor, pairs: Array
) -> tuple[Array, Array, Array]:
    """Return each pair's t statistic, its errors' covariance, and the factor then."""
    terms, information, moves = factor.freed(*pairs.T)
    spread = np.diag(covariance(Influence(terms), problem.sampling))
    # A few rows can leave a sandwich far too small.
    spread = np.maximum(spread, information / problem.n**2)
    shared = terms.sum(axis=0) / np.maximum(information, 1e-9 * problem.n)
    statistics = terms.mean(axis=0) / np.sqrt(spread + 1e-300)
    return statistics, shared, factor.x + by_row(shared, moves)


def _with_shared(
    problem: Problem, variable: Scored, pair: Array, shared: float, x: Array
) -> Problem:
    """Return the problem with a pair's errors covarying, and the factor at ``x``."""
    mean, square = variable.usual_weights(problem.weights)
    j, k = pair
    # The covariance adds to the score's error, as a larger variance would.
    x = x + 2 * shared * mean[j] * mean[k] / square[j] * np.eye(len(x))[j - len(mean)]
    layout = problem.layout
    for name, value in zip(OF_SCORE, variable.scoring.of_score(x, mean, square)):
        block = replace(layout[variable.block(name)], values=np.array([value]))
        layout = layout.with_block(block)
    for name in *OF_SCORE, *OF_ITEMS:
        layout = layout.with_role(variable.block(name), "fixed")
    return replace(problem, layout=layout)


def check_indicators(record: Record, k: int) -> Iterator[Finding]:
    """Test each pair of items for errors that go together."""
    problem, reader = record.design.problem, record.design.measurements.readers[k]
    variable, count = problem.measurement.variables[k], len(reader.readings)
    if not isinstance(variable, Scored) or count < _FEWEST_ITEMS:
        return
    factor = variable.factor(problem.weights)
    pairs = np.argwhere(np.triu(factor.items.together >= _FEWEST_ROWS, 1))
    if not len(pairs):
        return
    at_once = max(_NUMBERS_AT_ONCE // (problem.n + factor.items.present.size), 1)
    parts = [
        _tested(problem, factor, pairs[run]) for run in slices(len(pairs), at_once)
    ]
    statistics, shared, x = map(np.concatenate, zip(*parts))
    sizes = np.abs(statistics)
    worst = int(sizes.argmax())
    first, second = (reader.readings[j].label for j in pairs[worst])
    own_errors = np.split(x[worst], 3)[2][pairs[worst]]

    def measure() -> Array:
        # With few items, another pair may explain the misfit just as well.
        ranked = np.argsort(-sizes)[:_RIVALS]
        tied = ranked[sizes[ranked] > _TIED * sizes.max()]
        each = (
            _with_shared(problem, variable, pairs[k], shared[k], x[k]) for k in tied
        )
        return np.asarray(
            np.max([np.abs(moved_by(record, own)) for own in each], axis=0)
        )

    rest = " + ".join(r.label for r in reader.readings if r.label != second)
    formula = reader.part.source.replaced(f"{rest} ~ indicators({reader.name})")
    yield Finding(
        name="indicators",
        pvalue=smallest_pvalue(statistics, problem.sampling),
        departure=f"{reader.name} does not explain how {first} goes with {second}",
        advice=record.design.as_typed(formula),
        measure=measure,
        contradiction=bool(shared[worst] ** 2 > _LARGE**2 * np.prod(own_errors)),
    )


def check_missing_items(record: Record, k: int) -> Iterator[Finding]:
    """Test that gaps are unrelated to the score, the outcome and the covariates."""
    problem, reader = record.design.problem, record.design.measurements.readers[k]
    variable = problem.measurement.variables[k]
    if not isinstance(variable, Scored):
        return
    gaps = np.isnan(variable.readings.detail).sum(axis=1)
    if min(np.count_nonzero(gaps), np.count_nonzero(gaps < gaps.max())) < _FEWEST_ROWS:
        return
    # A score's size follows its gaps, so only its level is tested.
    shown = [normal_scores(each) for each in problem.outcome.values(problem.y)]
    covariates = whitened(problem.observations.features)[:, -_MOST_COVARIATES:]
    columns = np.column_stack([variable.readings.mean, *shown, np.tanh(covariates / 2)])
    gaps = gaps - gaps.mean()
    pvalue, explained = unrelated(
        problem, gaps, columns - columns.mean(axis=0), gaps**2
    )
    yield Finding(
        name="missing items",
        pvalue=pvalue,
        departure=f"the items of {reader.name} are missing by their values, the "
        "outcome or a covariate, which biases its score",
        advice="only the items that nearly every row has",
        contradiction=explained > _EXPLAINED,
    )
