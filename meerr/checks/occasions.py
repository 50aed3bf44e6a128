"""Whether later readings have shifted, and whether rows were chosen to have them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from meerr._arrays import Array, normal_scores
from meerr.checks.finding import Finding
from meerr.checks.refits import moved_by
from meerr.checks.repeats import LEAST_ROWS
from meerr.checks.selection import beyond_covariates, unrelated, what_rows_show
from meerr.core.first_stage import pooled, pooled_weights
from meerr.core.influence import Influence
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.whitening import least_squares
from meerr.data.visits import Visits
from meerr.encoding.design import Design
from meerr.encoding.reuse import with_options
from meerr.errors import MeerrError
from meerr.estimators.record import Record
from meerr.inference.covariance import covariance, smallest_pvalue
from meerr.measurement.classical import Classical
from meerr.measurement.occasions import Occasions
from meerr.measurement.shifts import Shifts

# The share of the variance of being read again that values must explain. Large
# studies always show a little.
_EXPLAINED = 0.02
_FOR_OUTCOME = 0.002  # the p-value below which repeats count as chosen by the outcome
_TESTED = 10  # occasions
_MOST_COUNTED = 4  # readings, beyond which one more changes little
_BINS = 20


def _takes_occasions(design: Design, k: int) -> bool:
    """Whether a variable's replicates could have ``shift=`` or ``repeats=``."""
    reader, spec = design.measurements.readers[k], design.specification
    plain = type(reader) in (Classical, Occasions) and reader.is_replicated
    return (
        plain and k < len(design.latents) and reader.name not in spec.means_of_members
    )


def check_replicate_shift(record: Record, k: int) -> Iterator[Finding]:
    """Test that the later readings have the first one's level."""
    design, problem = record.design, record.design.problem
    reader, _ = design.additive[k]
    if not _takes_occasions(design, k) or reader.part.shifted:
        return
    tables = [design.table.take(design.order), *filter(None, [design.external])]
    with np.errstate(all="ignore"):
        each = [(Visits.of(table), reader.values(table)) for table in tables]
    taken = np.concatenate([visits.occasions(own).ravel() for visits, own in each])
    later = np.flatnonzero(np.bincount(taken + 1)[2:] >= LEAST_ROWS)[:_TESTED] + 1
    parts = [Shifts.of(visits, values, later) for visits, values in each]
    if not len(later) or len(Shifts.pooled(parts).unlinked()):
        return
    weights = pooled_weights(
        pooled(problem.measurement), problem.sampling.subject_weights
    )
    shifts, shares = Shifts.pooled(parts).estimate(weights)
    own, external = np.split(shares, [problem.n])
    spread = covariance(Influence(problem.n * own, {"": external}), problem.sampling)
    statistics = shifts / np.sqrt(np.diag(spread) + 1e-300)
    worst = np.abs(statistics).argmax()

    (label,) = reader.occasion_labels(later[[worst]])
    side = "higher" if shifts[worst] > 0 else "lower"
    yield Finding(
        name="replicate shift",
        pvalue=smallest_pvalue(statistics, problem.sampling),
        departure=f"{label} runs {abs(shifts[worst]):.3g} {side} than the first",
        advice="shift=True",
        measure=lambda: _bias_of_shifts(record),
    )


def _bias_of_shifts(record: Record) -> Array:
    try:
        return moved_by(record, with_options(record.design, shift=True).problem)
    except MeerrError:
        return np.full(record.design.problem.p, np.nan)


def _first_two(design: Design, k: int) -> Array:
    with np.errstate(all="ignore"):
        values = design.measurements.readers[k].values(design.table)
    return np.asarray(Visits.of(design.table).first_two(values)[:, design.order])


def _counts(problem: Problem, k: int) -> Array | None:
    """Return each row's number of readings, if enough rows differ in it."""
    count = problem.measurement.variables[k].with_every_reading().readings.count
    count = np.minimum(count, _MOST_COUNTED)
    sizes = np.bincount(count[problem.sampling.leaders])
    return count if sizes.sum() - sizes.max() >= LEAST_ROWS else None


def _finely(values: Array) -> Array:
    """Return columns that can follow any function of some values, a step too."""
    scores, count = normal_scores(values), min(_BINS, len(values) // LEAST_ROWS)
    bins = pd.factorize(np.floor(count * special.ndtr(scores)))[0]
    return np.column_stack([scores, np.eye(bins.max() + 1)[bins]])


def _beyond(
    problem: Problem, count: Array, tested: Array, given: Array
) -> tuple[float, float]:
    """Test that some columns say nothing of the count that others do not."""
    given = np.hstack([given, problem.observations.features])
    both = np.column_stack([count * 1.0, tested])
    both -= least_squares(given, both, np.ones(problem.n))
    return unrelated(problem, both[:, 0], both[:, 1:], both[:, 0] ** 2)


def _of_outcome(problem: Problem, count: Array, first: Array) -> float:
    scores = [normal_scores(each) for each in problem.outcome.values(problem.y)]
    tested = np.column_stack([*scores, *np.abs(scores)])
    return _beyond(problem, count, tested, _finely(first))[0]


def repeated_for_the_outcome(design: Design) -> list[str]:
    """Name the variables whose number of readings the outcome predicts.

    Estimators take that number to say nothing, so they would be biased.
    """
    problem = design.problem
    names: list[str] = []
    if Offer.ROWS not in problem.outcome.offers:  # whose one correction is not misled
        return names
    for k, name in enumerate(design.latents.names):
        count = _counts(problem, k) if _takes_occasions(design, k) else None
        if count is None:
            continue
        if _of_outcome(problem, count, _first_two(design, k)[0]) < _FOR_OUTCOME:
            names.append(name)
    return names


def _unlike(problem: Problem, first: Array, second: Array) -> float:
    """Return the p-value that two readings have one mean and one variance."""
    both = np.isfinite(second)
    gap = np.where(both, first - second, 0)
    level = np.where(both, first + second - np.nanmean(first + second), 0)
    terms = np.column_stack([gap, gap * level])
    spread = covariance(Influence(terms), problem.sampling)
    statistics = terms.mean(axis=0) / np.sqrt(np.diag(spread) + 1e-300)
    return smallest_pvalue(statistics, problem.sampling)


def check_repeated_rows(record: Record, k: int) -> Iterator[Finding]:
    """Test that neither the first reading nor the outcome led to a second."""
    design, problem = record.design, record.design.problem
    reader, variable = design.additive[k]
    again = variable.with_every_reading().readings.count > 1
    subjects = again[problem.sampling.leaders]
    few = min(subjects.sum(), (~subjects).sum()) < LEAST_ROWS
    if few or reader.name in design.specification.means_of_members:
        return
    first, second = _first_two(design, k)
    if reader.part.first_only or Offer.ROWS not in problem.outcome.offers:
        # The outcome may have led to it. Only a choice by the first's error does harm.
        seen = np.hstack([_finely(own) for own in problem.outcome.values(problem.y)])
        scores = normal_scores(first)
        pvalue, explained = _beyond(problem, again, np.c_[scores, np.abs(scores)], seen)
        pvalue = max(pvalue, _unlike(problem, first, second))
    else:
        columns = beyond_covariates(problem, what_rows_show(problem, [first]))
        variances = np.full(problem.n, again.var())
        pvalue, explained = unrelated(problem, again - again.mean(), columns, variances)

    def advice() -> str:
        free = _takes_occasions(design, k) and not reader.part.first_only
        if free and _of_outcome(problem, again * 1.0, first) < _FOR_OUTCOME:
            return 'repeats="calibration"'
        return _first_reading_alone(design, k, first[again], second[again])

    yield Finding(
        name="repeated rows",
        pvalue=pvalue,
        departure=f"rows were read again for their values, so {reader.label} are not "
        "replicates",
        advice=advice,
        contradiction=explained > _EXPLAINED,
    )


def _first_reading_alone(design: Design, k: int, first: Array, second: Array) -> str:
    """Return the formula for the first reading alone.

    Its reliability is the second's slope on it, which the choice of rows leaves alone.
    """
    reader, _ = design.additive[k]
    centered = first - first.mean()
    slope = np.clip(np.mean(centered * second) / centered.var(), 0.05, 1)
    label = reader.scale.label
    part = f"{reader.readings[0].label} ~ {label} + N(0, reliability={slope:.3f})"
    formula = design.as_typed(reader.part.source.replaced(part))
    stated = {"shift=": design.options.shift, "repeats=": reader.part.first_only}
    if options := [name for name in stated if stated[name]]:
        formula += f", without {' or '.join(options)}"
    if design.options.subject is None:
        return formula
    return f"{formula}, with all but each subject's first reading set to NaN"
