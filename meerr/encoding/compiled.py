"""A formula with every name resolved, and the training rows that it reads."""

import ast
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.data.frames import Columns
from meerr.data.losses import warn_of_lost_class
from meerr.data.options import Options
from meerr.data.table import Table, read_like, read_training
from meerr.data.units import require_one_unit
from meerr.data.visits import Visits, holder, with_own_visits
from meerr.distributions.family import Family
from meerr.errors import InputError, listing, suggest, warn
from meerr.formula.expression import called
from meerr.formula.measurement import AdditivePart, Part
from meerr.formula.specification import Specification
from meerr.formula.terms import Terms
from meerr.latent.base import Latents
from meerr.measurement.base import Reader
from meerr.measurement.kinds import MEASUREMENTS
from meerr.measurement.proportional import Proportional, are_proportional
from meerr.outcomes.base import OutcomeReader
from meerr.outcomes.censored import CensoredReader
from meerr.outcomes.kinds import OUTCOMES
from meerr.terms.censoring import CensoredVariable
from meerr.terms.functions import CATEGORY_FUNCTIONS
from meerr.terms.matrix import TermMatrix
from meerr.terms.members import MembersPredictor
from meerr.terms.predictor import LinearPredictor, MeanFormula, WrittenPredictor
from meerr.terms.scope import Scope

_FEWEST_ROWS = 4  # below this, not even the design's columns can be counted


def _distinct(*lists: list[str]) -> list[str]:
    return list(dict.fromkeys(name for names in lists for name in names))


@dataclass(frozen=True)
class Compiled:
    """The parts of a formula, ready to be evaluated."""

    specification: Specification
    latents: Latents
    readers: list[Reader]
    outcome: OutcomeReader
    predictor: MeanFormula
    dispersion: LinearPredictor | None
    working: TermMatrix | None

    @classmethod
    def of(
        cls, spec: Specification, options: Options, scope: Scope, family: Family
    ) -> "Compiled":
        """Resolve every name."""
        validation = _validation_columns(spec, options)
        readers = [
            _reader_kind(part, spec)
            .compile(part, scope, validation.get(part.latent))
            .in_role(part is spec.outcome.measurement)
            for part in spec.measurements
        ]
        first, last = readers[0], readers[-1]
        if isinstance(first, Proportional) and isinstance(last, Proportional):
            readers[-1] = last.beside(first, options.known.get("sigma"))
        of_outcome = readers[-1] if spec.outcome.measurement else None
        shadowed = CensoredReader if scope.is_own("censored") else None
        kinds = [kind for kind in OUTCOMES if kind is not shadowed]
        chosen = next(kind for kind in kinds if kind.serves(spec, family))
        outcome = chosen.compile(spec, scope, family, of_outcome)
        return cls._with_terms(spec, options, scope, readers, outcome)

    def learnt(self, tables: list[Table], options: Options, scope: Scope) -> "Compiled":
        """Let the readers and the outcome learn, and give the terms their levels."""
        readers = [reader.learn(tables) for reader in self.readers]
        outcome = self.outcome.learn(tables[0], readers)
        if all(new.scale is old.scale for new, old in zip(readers, self.readers)):
            return replace(self, readers=readers, outcome=outcome)
        return self._with_terms(self.specification, options, scope, readers, outcome)

    @classmethod
    def _with_terms(
        cls,
        spec: Specification,
        options: Options,
        scope: Scope,
        readers: list[Reader],
        outcome: OutcomeReader,
    ) -> "Compiled":
        latents = Latents(tuple(each.scale for each in readers[: len(spec.latents)]))
        predictor: MeanFormula
        if isinstance(spec.mean, Terms):
            intercept = outcome.has_intercept
            members = {
                latents.names.index(name): spec.latent(name).readings[0]
                for name in spec.means_of_members
            }
            arguments = spec.mean, scope, latents
            if members:
                predictor = MembersPredictor(*arguments, members, intercept=intercept)
            else:
                predictor = LinearPredictor(*arguments, intercept=intercept)
        else:
            parameters = options.parameters or {}
            predictor = WrittenPredictor(spec.mean, scope, latents, parameters)
        of_sigma = spec.dispersion
        dispersion = LinearPredictor(of_sigma, scope, latents) if of_sigma else None
        if dispersion and not dispersion.matrix.separable:
            raise InputError(
                "In sigma_formula, a latent variable meets a column only through : "
                "or *, as in X:female, and stands in no offset."
            )
        of_x = spec.working
        working = TermMatrix(of_x, scope, latents.names) if of_x else None
        return cls(spec, latents, readers, outcome, predictor, dispersion, working)

    @property
    def _working_columns(self) -> list[str]:
        factors = self.working.factors if self.working else []
        return _distinct(*(factor.variable.columns for factor in factors))

    @property
    def instruments(self) -> list[str]:
        """The columns that only the latent part has."""
        return [n for n in self._working_columns if n not in self.predictor.columns]

    @property
    def covariates(self) -> list[str]:
        """The error-free columns that a prediction needs."""
        return _distinct(
            self.predictor.columns,
            self.outcome.covariates,
            self._working_columns,
            self.dispersion.columns if self.dispersion else [],
            *(reader.covariate_columns for reader in self.readers),
        )

    @property
    def _censored(self) -> list[CensoredVariable]:
        readings = (reading for reader in self.readers for reading in reader.readings)
        variables = *self.outcome.variables, *readings
        return [each for each in variables if isinstance(each, CensoredVariable)]

    @property
    def cell_columns(self) -> list[str]:
        """The columns whose cells may be limits, such as "<0.28"."""
        return [name for each in self._censored for name in each.cell_columns]

    def check_names(self, options: Options, scope: Scope, family: Family) -> None:
        """Refuse a known value that nothing uses, and warn of a hidden column."""
        for reader in self.readers:
            if reader.name in scope.columns and reader.name != reader.validation:
                warn(
                    f"The column {reader.name!r} is not used: {reader.name} names the "
                    "latent variable. If it holds true values, pass "
                    f"validation={reader.name!r}."
                )
        usable = {*scope.used, "sigma", *family.estimated_shapes}
        usable.update(["df"] if options.family == "t" else [])
        for name in options.known.keys() - usable:
            unknowns = _distinct(*(reader.unknowns for reader in self.readers))
            raise InputError(
                f"known= has {name!r}, which is neither sigma nor a constant in the "
                "formula." + suggest(name, [*usable, *unknowns])
            )

    def read(
        self, frame: Columns, options: Options, wanted: Array, external: Columns | None
    ) -> tuple[Table, Array]:
        """Read the columns, and drop incomplete rows once for all parts.

        Returns the rows that are kept, and a mask of them.
        """
        readings = _distinct(*(reader.reading_columns for reader in self.readers))
        stated = options.error_corr if isinstance(options.error_corr, list) else []
        sizes = _distinct(
            *(reader.size_columns for reader in self.readers),
            [value for _, _, value in stated if isinstance(value, str)],
        )
        of_readings = set(readings)
        sizes = [name for name in sizes if name not in of_readings]
        needed = _distinct(self.outcome.columns, self.covariates, sizes)
        truths = [reader.validation for reader in self.readers if reader.validation]
        names = _distinct(needed, readings, truths)
        if external is not None:  # what only the substudy has is missing here
            lacking = {n for n in (*readings, *truths) if n not in frame}
            lacking &= set(external.names)
            names = [name for name in names if name not in lacking]
        self._check_units(frame)
        used = set(names)
        in_order = _distinct([name for name in frame.names if name in used], names)
        table = read_training(frame, in_order, self._marked())
        for variable in self._censored:
            chosen = table.take(np.flatnonzero(wanted))
            variable.screen(holder(chosen, variable.columns))
        complete = table.complete(needed)
        for reader in self.readers:
            complete &= reader.has_reading(table)
        lost = wanted & ~complete
        keep = wanted & complete
        if lost.any() and (options.missing == "raise" or keep.sum() < _FEWEST_ROWS):
            wanting = *needed, *readings
            gaps = [n for n in wanting if not table.complete([n])[lost].all()]
            remedy = ", or pass missing='drop'." if keep.sum() >= _FEWEST_ROWS else "."
            raise InputError(
                f"Values of {listing(gaps)} are missing in {table.rows(lost)}, leaving "
                f"{keep.sum()} complete rows. Fill them in{remedy}"
            )
        if keep.sum() < _FEWEST_ROWS:
            raise InputError(
                f"There are {keep.sum()} usable rows, too few for any model."
            )
        self.outcome.screen(table, keep)
        if options.observed_by_row:  # a visit may be there for its reading alone
            wanted = wanted & table.complete(self.outcome.own_columns)
        if (wanted & lost).any():
            classes = {f"validated rows of {n!r}": table.complete([n]) for n in truths}
            classes |= self._limits(table, wanted)
            warn_of_lost_class(table, wanted, keep, classes, [*needed, *readings])
        keep = self.outcome.usable(table, keep)
        return with_own_visits(_kept(table, keep)), keep

    def _limits(self, table: Table, wanted: Array) -> dict[str, Array]:
        """Mark the rows of each censored variable that hold a limit, or a value."""
        classes: dict[str, Array] = {}
        written = {each.label: each for each in self.specification.expressions}
        for variable in self._censored:
            rows = np.flatnonzero(wanted & table.complete(variable.columns))
            if not len(rows):
                continue
            side = np.full(len(table), np.nan)
            try:
                # A fresh one, since transforms must learn from the rows that are kept.
                fresh = CensoredVariable(written[variable.label], self.outcome.scope)
                side[rows] = fresh.bounds(table.take(rows)).side
            except InputError:  # a fault in a row that is dropped does no harm
                continue
            kinds = {-1: "upper limits", 0: "detected values", 1: "lower limits"}
            classes |= {f"{k} of {variable.label}": side == s for s, k in kinds.items()}
        return classes

    def read_external(self, frame: Columns, training: Table) -> Table:
        """Read a substudy's readings and true values, keeping the complete rows."""
        names, absent, studied = [], [], []
        for reader in self.readers:
            present = [r for r in reader.readings if all(n in frame for n in r.columns)]
            truth = [n for n in [reader.validation] if n is not None and n in frame]
            latent = reader is not self.outcome.reader
            filled = (frame.get(n).notna().any() for r in present for n in r.columns)
            if latent and not any(filled):
                if truth or not _stands_alone(reader, training):
                    raise _absence(reader, frame)
                absent.append(reader)
                continue
            names += [name for reading in present for name in reading.columns] + truth
            # A gap in a variable that the study cannot inform must not cost the row.
            studied += [reader] * (latent and bool(reader.unknowns or truth))
        own = self.outcome.reader
        if absent and not studied and not (own and own.unknowns):
            raise _absence(next((d for d in absent if d.unknowns), absent[0]), frame)
        needed = _distinct(*(d.substudy_columns for d in self.readers))
        marked = self._marked() - set(training.columns)
        plain = [name for name in _distinct(names, needed) if name not in marked]
        table = read_like(frame, plain, training)
        categories = read_training(frame, marked.intersection(names), marked)
        table = table.with_columns(categories.columns)
        if table.visits is not None and categories.visits is not None:
            visits = table.visits.with_columns(categories.visits.columns)
            table = replace(table, visits=visits)
        keep = table.complete(needed)
        for reader in studied:
            keep &= reader.has_reading(table)
        return with_own_visits(table.take(np.flatnonzero(keep)))

    def _marked(self) -> set[str]:
        """Return the columns that the formula declares to be categories."""
        spec = self.specification
        marked = {*self.cell_columns, *(expression.label for expression in spec.strata)}
        groups = spec.labels_of_groups
        others = (e for e in spec.expressions if not any(e is own for own in groups))
        numbers = {name for expression in others for name in expression.variables}
        marked.update({own.label for own in groups} - numbers)
        marked.update(*(reader.category_columns for reader in self.readers))
        for expression in (*spec.outcome.parts, *spec.covariate_expressions):
            for node in ast.walk(expression.tree):
                if isinstance(node, ast.Call) and called(node) in CATEGORY_FUNCTIONS:
                    marked.update(ast.unparse(argument) for argument in node.args[:1])
        return marked

    def _check_units(self, frame: Columns) -> None:
        def present(names: list[str]) -> list[str]:
            return [name for name in names if name in frame]

        for variable in (*self.outcome.variables, *self.predictor.variables):
            require_one_unit(frame, present(variable.columns), strictly=False)
        for reader in self.readers:
            reader.check_units(frame)


def _stands_alone(reader: Reader, training: Table) -> bool:
    """Whether a variable's error is stated, or shows in the study's own rows."""
    visits = Visits.of(training)
    taken = [visits.table.complete(reading.columns) for reading in reader.readings]
    read = visits.total(np.array(taken))
    shown = (read > 1).any() or reader.validation in training.columns
    return bool(not reader.unknowns or shown)


def _absence(reader: Reader, frame: Columns) -> InputError:
    for name in reader.reading_columns:
        if name not in frame:
            return InputError(f"external=: {frame.absence(name)}")
    return InputError(
        f"external= has no value of {listing(reader.reading_columns)}. Fill them in."
    )


def _reader_kind(part: Part, spec: Specification) -> type[Reader]:
    if are_proportional(spec):
        return Proportional
    return next(kind for kind in MEASUREMENTS if kind.serves(part))


def _kept(table: Table, keep: Array) -> Table:
    if keep.all():
        return table
    table = table.take(np.flatnonzero(keep))
    return table.with_columns(
        {
            name: column.remove_unused_categories()
            for name, column in table.columns.items()
            if isinstance(column, pd.Categorical)
        }
    )


def _validation_columns(spec: Specification, options: Options) -> dict[str, str]:
    names = [part.latent for part in spec.measurements]
    given = options.validation
    if isinstance(given, str):
        # Of several parts, one with no additive error is the one that needs it.
        others = [
            p.latent for p in spec.measurements if not isinstance(p, AdditivePart)
        ]
        if len(others) == 1:
            return {others[0]: given}
        if len(spec.latents) > 1 or others:
            raise InputError(
                "With several latent variables, validation= is a dict by name, such as "
                f"{{{names[0]!r}: {given!r}}}."
            )
        return {names[0]: given}
    for name in (given or {}).keys() - set(names):
        raise InputError(
            f"validation= names {name!r}, and the latent variables are "
            f"{listing(names)}.{suggest(name, names)}"
        )
    return given or {}
