"""Warnings for rows in groups: errors that they share, and too little signal."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from meerr._arrays import Array, ceil_div
from meerr.data.frames import SUBJECT
from meerr.data.visits import Visits
from meerr.encoding.design import Design
from meerr.estimators.moments.doubts import too_little_signal
from meerr.outcomes.matched import Matched, reliability_within
from meerr.terms.censoring import is_censored

_PROBED_ROWS = 20_000
_MOST = 0.9  # of a group's pairs
_MANY = 0.2  # of a group's readings after the first
_BEYOND_CHANCE = 20.0  # times as many ties as any two readings have
_DIGITS = 5  # fewer than single precision keeps
_FEWEST_PAIRS = 20


def _coded(values: Array) -> Array:
    """Number the values, with one code for those that differ only by rounding."""
    fraction, exponent = np.frexp(values)
    return np.asarray(pd.factorize(np.ldexp(fraction.round(_DIGITS), exponent))[0])


def _tied_pairs(*keys: Array) -> int:
    """Count the ordered pairs of rows that agree in some codes."""
    joint = np.zeros(len(keys[0]), np.int64)
    for codes in keys:
        joint = pd.factorize(joint * (codes.max() + 1) + codes)[0]
    counts = np.bincount(joint)
    return int(counts @ (counts - 1))


def _ties_beyond_chance(codes: Array, group: Array) -> float:
    """Return the share of readings that repeat another of their group, or 0.

    Rounded readings tie by chance, and somewhat more often within a group.
    """
    pairs, tied = _tied_pairs(group), _tied_pairs(group, codes)
    others = len(codes) * (len(codes) - 1) - pairs
    chance = (_tied_pairs(codes) - tied) / max(others, 1)
    if pairs < _FEWEST_PAIRS or tied / pairs < min(_BEYOND_CHANCE * chance, _MOST):
        return 0.0
    repeated = pd.DataFrame({"group": group, "code": codes}).duplicated()
    return float(repeated.sum() / pd.Index(group).duplicated().sum())


def shared_errors(design: Design) -> Iterator[str]:
    """Warn of a reading that several rows of a group hold, each as if its own."""
    problem, labels = design.problem, design.outcome.names_of_groups
    if problem.sampling.subject is not None or not labels:
        return
    label, group = max(zip(labels, problem.outcome.groups), key=lambda p: p[1].max())
    rows = np.flatnonzero(group % ceil_div(problem.n, _PROBED_ROWS) == 0)
    noisy = {
        reader.label: variable.readings.mean[rows]
        for reader, variable in design.classical.values()
        if reader.variance
    }
    for name, values in noisy.items():
        if _ties_beyond_chance(_coded(values), group[rows]) > _MANY:
            yield (
                f"Rows of one level of {label} repeat the same value of {name}. If "
                "they share one reading, they share its error, and this fit is biased. "
                "Name the rows that share it in subject=."
            )
            return
    for first, second in itertools.combinations(noisy, 2):
        both = np.concatenate([noisy[first], noisy[second]])
        if _ties_beyond_chance(_coded(both), np.tile(group[rows], 2)) > _MANY:
            yield (
                f"{second} holds the values that {first} has in other rows of one "
                f"level of {label}, as a lag does. The two then share errors, so this "
                "fit is biased. Leave one out, or take the lag from a second reading "
                "whose errors are independent."
            )


def copied_replicates(design: Design) -> Iterator[str]:
    """Warn if many of a subject's readings are one reading, carried to other rows."""
    if design.table.visits is None:
        return
    visits = Visits.of(design.table)
    subject = pd.factorize(np.asarray(visits.table.columns[SUBJECT]))[0]
    for reader, _ in design.classical.values():
        if reader.name in design.specification.means_of_members:
            continue
        with np.errstate(all="ignore"):
            values = reader.values(design.table)
        for reading, own in zip(reader.readings, values):
            taken = np.flatnonzero(np.isfinite(own))[:_PROBED_ROWS]
            if is_censored(reading.expression) or not len(taken):
                continue
            share = _ties_beyond_chance(_coded(own[taken]), subject[taken])
            if share > _MANY:
                yield (
                    f"{share:.0%} of the later values of {reading.label} repeat one of "
                    "their subject's, yet each counts as a reading, since some differ. "
                    "If they are copies, the error is understated and the fit is "
                    "biased. Keep each reading in one row, with NaN in the others."
                )
                break


def little_signal_in_sets(design: Design, theta: Array) -> Iterator[str]:
    """Warn if matching leaves a reading little but its error."""
    problem = design.problem
    if not isinstance(problem.outcome, Matched):
        return
    (member,) = problem.outcome.groups
    for reader, variable in design.classical.values():
        signal = reliability_within(member, *variable.locate(problem.layout, theta))
        if too_little_signal(signal, problem.n - member.max() - 1):
            yield (
                f"Within the sets, only {signal:.0%} of the variance of {reader.label} "
                "is signal. The estimates then hang on the error's size, and their "
                "standard errors are rough. Add sets or replicates."
            )
