"""``subject=``: which columns of a long table are visits, and what a row then is."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array
from meerr.data.frames import Columns
from meerr.data.options import Options
from meerr.data.sampling import own_name
from meerr.data.subjects import LongTable
from meerr.data.table import as_numbers
from meerr.encoding.widened import widened
from meerr.errors import InputError
from meerr.formula.expression import Expression
from meerr.formula.measurement import AdditivePart
from meerr.formula.specification import Specification

_OF_DESIGN = "weights", "cluster", "strata", "fpc"
_OF_VALIDATION = "validation_strata", "validation_prob"


def _columns(frame: Columns, expressions: Iterable[Expression]) -> list[str]:
    names = (name for expression in expressions for name in expression.variables)
    return [name for name in dict.fromkeys(names) if name in frame]


@dataclass(frozen=True)
class _Roles:
    """The columns of a long table that a model uses, by what they belong to."""

    readings: list[list[str]]  # the columns of each
    sizes: list[str]  # of a visit's error
    observed: list[str]  # the outcome and the covariates
    of_subject: dict[str, str]  # with their labels: true values, biases, correlations
    of_design: dict[str, str]

    @classmethod
    def of(cls, spec: Specification, frame: Columns, options: Options) -> "_Roles":
        parts = spec.measurements
        readings = [_columns(frame, [each]) for p in parts for each in p.readings]
        read = {name for columns in readings for name in columns}
        sizes = _columns(frame, (size for part in parts for size in part.sizes))
        offsets = (n for n in (options.offset, options.exposure) if n and n in frame)
        biases = _columns(frame, (term for part in parts for term in part.covariates))
        shared = (n for n in (*biases, *options.measurement_columns) if n in frame)

        def typed(names: Iterable[str]) -> dict[str, str]:
            return {own_name(n): f"{n}=" for n in names if own_name(n) in frame}

        replicates = (name for name in options.replicate_weights if name in frame)
        return cls(
            readings=[columns for columns in readings if columns],
            sizes=[name for name in sizes if name not in read],
            observed=[*_columns(frame, spec.observed_expressions), *offsets],
            of_subject={name: repr(name) for name in shared} | typed(_OF_VALIDATION),
            of_design=typed(_OF_DESIGN)
            | dict.fromkeys(replicates, "replicate_weights="),
        )

    @property
    def of_visits(self) -> list[str]:
        names = (name for columns in self.readings for name in columns)
        return list(dict.fromkeys([*names, *self.sizes]))

    def copied(self, long: LongTable) -> list[list[str]]:
        """Return the readings that each subject's rows merely repeat."""
        alike = (own for own in self.readings if not any(map(long.varies, own)))
        copied = [columns for columns in alike if long.copies(columns).any()]
        others = {n for own in self.readings if own not in copied for n in own}
        # A copy is blanked in its first column, which no other reading may need.
        return [sorted(own, key=lambda name: name in others) for own in copied]

    def split(self, long: LongTable, once: list[list[str]], by_row: bool) -> Columns:
        """Return the rows to fit or predict, with their visits."""
        for name, label in self.of_subject.items():
            long.require_one_value(name, label, "and it describes the subject")
        visits = long.visits(self.of_visits, self.sizes, once)
        if by_row:
            sizes = (name for name in self.sizes if name not in self.observed)
            return long.by_row([*self.of_subject, *sizes], visits)
        labels = {name: repr(name) for name in self.observed} | self.of_design
        for name, label in labels.items():
            long.require_one_value(name, label, "which is one observation here")
        subset = [name for name in [own_name("subset")] if name in long.frame]
        names = *labels, *self.of_subject, *self.of_visits, *subset
        ordered = (name for name in long.frame.names if name in names)
        return long.by_subject(ordered, visits)


def _wanted(frame: Columns, options: Options) -> Array:
    wanted = np.ones(len(frame), bool)
    if options.weights is not None:
        wanted &= as_numbers("weights", frame.get(options.weights)) != 0
    if options.subset is not None:
        wanted &= as_numbers("subset", frame.get(options.subset)) == 1
    return wanted


def by_subject(
    spec: Specification, frame: Columns, options: Options
) -> tuple[Columns, Options]:
    """Return a row for each subject, or for each row if more than readings varies."""
    assert options.subject is not None
    for part in spec.measurements:
        if not isinstance(part, AdditivePart):
            raise part.source.error(
                "With subject=, each part has an additive error, and a subject's rows "
                "hold its replicates. If each row has its own true value, use cluster=."
            )
    long = LongTable.of(frame, options.subject, _wanted(frame, options))
    roles = _Roles.of(spec, frame, options)
    varying = next(filter(long.varies, roles.observed), None)
    if varying and spec.outcome.measurement:
        raise InputError(
            f"{varying!r} differs between a subject's rows, so each row is an "
            "observation, and its outcome cannot be latent. Use the reading as the "
            "outcome: its error only adds to the scatter."
        )
    for part in map(spec.latent, spec.means_of_members):
        if not any(map(long.varies, _columns(frame, part.readings))):
            raise part.source.error(
                f"No group of subject={options.subject!r} has two different values of "
                f"{part.readings[0].label}, so nothing tells a member's own value from "
                "its group's mean. Give a row to each member, or leave the reading out "
                "of the mean."
            )
    once, by_row = roles.copied(long), varying is not None
    options = replace(options, read_once=once, observed_by_row=by_row)
    return roles.split(long, once, by_row), options


def of_substudy(spec: Specification, frame: Columns, options: Options) -> Columns:
    """Return a row for each subject of ``external=``, if it names them."""
    if options.subject is None or options.subject not in frame:
        return frame
    long = LongTable.of(frame, options.subject)
    roles = replace(_Roles.of(spec, frame, options), observed=[], of_design={})
    return roles.split(long, roles.copied(long), False)


def new_subjects(
    spec: Specification, frame: Columns, options: Options, known: list[str]
) -> Columns:
    """Split new rows as the training rows were, if they name their subjects."""
    named = options.subject is not None and options.subject in frame
    if not named or frame.visits is not None:
        return frame
    if options.visit_columns:
        return widened(frame, options, known)
    long = LongTable.of(frame, str(options.subject))
    roles = replace(_Roles.of(spec, frame, options), of_design={})
    return roles.split(long, options.read_once, options.observed_by_row)
