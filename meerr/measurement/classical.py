"""The part ``W ~ a + b*X + N(0, s)``: its terms, its readings and its parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from meerr._arrays import Array, compact
from meerr._subsample import subsample
from meerr.core.measurement import Measurement, Readings
from meerr.core.parameters import STEP, Block, Role
from meerr.data.frames import Columns
from meerr.data.table import Table
from meerr.data.units import require_one_unit, require_squared_unit
from meerr.data.visits import Visits
from meerr.distributions.boxcox import boxcox_by_power, inverse_boxcox
from meerr.distributions.error import ERROR_DISTRIBUTIONS, ErrorDistribution
from meerr.distributions.family import Family
from meerr.errors import InputError, listing
from meerr.formula.measurement import AdditivePart, Part
from meerr.latent.continuous import Continuous
from meerr.measurement.additive import Additive
from meerr.measurement.base import Fact, Reader, constant, reading_variables
from meerr.measurement.coefficients import Term, compile_term
from meerr.measurement.replicates import false_replicates
from meerr.numerics.text import number
from meerr.terms.scope import Scope

_PROBED_ROWS = 5000
_START_SHARE = 0.2  # of a reading's variance, for an error that is yet to be estimated
_RULES = {
    "sd": "It is a standard deviation, so it must be 0 or more",
    "var": "It is a variance, the square of an sd, so it must be 0 or more",
    "reliability": "It must be above 0 and at most 1",
}


@dataclass(frozen=True, kw_only=True)
class Classical(Reader):
    """Reads measurements with an additive error."""

    part: AdditivePart
    scale: Continuous
    bias: list[Term]
    slope: Term
    size: Term
    distribution: ErrorDistribution
    pivots: bool  # whether a Box-Cox power turns about the median reading, or about 1
    # What `learn` finds:
    pivot: float = 1.0
    spread: float = np.nan  # the variance of one reading
    slope_factor: float = 1.0  # what multiplies the slope's unknown
    variance: float = np.nan  # of the error, or its start; times sigma's, if tied

    spelling = "classical"
    is_additive = True
    kind: ClassVar[type[Additive]] = Additive
    # Whether its sd may be left to the outcome, and it may stand beside other parts.
    ordinary: ClassVar[bool] = True
    informed_by: ClassVar[str] = "replicates, validation= or external="  # its sd

    @classmethod
    def compile(cls, part: Part, scope: Scope, validation: str | None) -> Self:
        assert isinstance(part, AdditivePart)
        readings = reading_variables(part, scope)
        terms = *part.bias, part.slope, part.error.size
        names = {name for term in terms for name in term.variables} - {part.latent}
        origins = {name: scope.origin(name) for name in sorted(names)}
        if "sigma" not in scope.known:
            origins.pop("sigma", None)
        power = 1.0 if part.power is None else constant(part.power, scope)
        reader = cls(
            part=part,
            scale=Continuous(part.latent, part.scale, power),
            validation=validation,
            readings=readings,
            bias=[compile_term(term, scope, part.latent) for term in part.bias],
            slope=compile_term(part.slope, scope, part.latent),
            size=compile_term(part.error.size, scope, part.latent),
            distribution=_distribution(part, scope),
            pivots=scope.dialect.version > 3 and part.power_estimated,
            origins={
                n: o for n, o in origins.items() if o is not None and o != "column"
            },
        )
        reader.check_terms()
        return reader

    @property
    def tied(self) -> bool:
        """Whether the error's sd is a known multiple of an estimated ``sigma``."""
        return self.size.unknowns == ["sigma"]

    @property
    def unknowns(self) -> list[str]:
        terms = *self.bias, self.slope, self.size
        return [name for term in terms for name in term.unknowns if name != "sigma"]

    @property
    def noisy_columns(self) -> set[str]:
        return super().noisy_columns if self.variance else set()

    @property
    def covariate_columns(self) -> list[str]:
        return [name for term in self.bias for name in term.variable.columns]

    @property
    def size_columns(self) -> list[str]:
        return self.size.variable.columns

    @property
    def mean_label(self) -> str:
        systematic = self.bias or self.slope.unknown or self.slope_factor != 1
        return super().mean_label + ", less its bias" * bool(systematic)

    @property
    def measures_by_mean(self) -> bool:
        """Whether the mean of several readings is what measures X."""
        return self.is_replicated

    @property
    def subject(self) -> str:
        """What a message calls this error."""
        error = f"A {self.distribution.name} error"
        return "A multiple of sigma" if self.tied else error

    def check_terms(self) -> None:
        """Refuse terms that cannot mean what they say."""
        error = self.part.error
        coefficients = [term.variable.expression for term in (*self.bias, self.slope)]
        if any("sigma" in expression.variables for expression in coefficients):
            raise error.source.error("The name sigma is kept for the outcome's sd.")
        if error.size.label == "sigma":
            raise error.source.error(
                "The name sigma is kept for the outcome's sd. Call this σ_U or "
                "sigma_u, or for equal sds write 1*sigma."
            )
        if len(set(self.unknowns)) < len(self.unknowns):
            raise error.source.error("Each unknown may stand in one term only.")
        if self.slope.variable.columns:
            raise self.part.slope.source.error(
                f"The slope of {self.name} cannot depend on the column "
                f"{listing(self.slope.variable.columns)}. Give the slope another name."
            )
        self._check_size()

    def _check_size(self) -> None:
        error, size = self.part.error, self.size
        bare = error.size.label == size.unknown and error.kind != "reliability"
        if size.unknown and not self.tied and not bare:
            raise error.source.error(
                f"{size.unknown} has no value. Give it with known={{{size.unknown!r}: "
                "...}; only a bare name, as in N(0, s), is estimated."
            )

    def check_company(
        self, others: list[Reader], family: Family, dispersed: bool
    ) -> None:
        normal = self.distribution.closed_under_averaging
        if others and (self.tied or not normal or not self.ordinary):
            raise self.part.error.source.error(
                f"{self.subject} works only with one measurement part. With several, "
                "each has a classical normal error, on a transformed scale if need be."
            )
        if self.tied and not (family.location and family.has_scale):
            raise InputError(
                "N(0, k*sigma) needs an outcome whose sd is sigma, not the "
                f"{family.name} family. State the error's sd."
            )
        if self.tied and dispersed:
            raise InputError(
                "sigma_formula= does not go with an error that is a multiple of sigma. "
                "Leave one out."
            )

    def check_as_outcome(self, family: Family) -> None:
        part = self.part
        if family.name != "gaussian":
            raise InputError(
                f"A latent outcome needs family='gaussian', not {family.name!r}. For a "
                "skewed one use method='moments'."
            )
        if part.bias or part.slope.label != "1" or part.scale or self.validation:
            raise part.source.error(
                f"A latent outcome is measured plainly, as in y ~ {self.name} + N(0, "
                "s): with no bias, slope, transform of it or validation."
            )

    def check_units(self, frame: Columns) -> None:
        plain = [reading.label for reading in self.readings if reading.label in frame]
        size = [name for name in [self.size.variable.label] if name in frame]
        if self.part.error.kind == "var" and plain and size:
            require_squared_unit(frame, size[0], plain[0])
        elif self.part.error.kind == "sd" and plain:
            require_one_unit(frame, [*plain, *size], strictly=True)
        super().check_units(frame)

    def learn(self, tables: list[Table]) -> Self:
        table = tables[0]
        values = self.values(table, learn=True)
        for term in (*self.bias, self.slope):
            if term.unknown and not term.is_multiple(table):
                raise term.variable.expression.source.error(
                    f"{term.unknown} must multiply the rest of its term."
                )
        slope = float(self.slope.values(table))
        if not np.isfinite(slope) or slope == 0:
            raise InputError(f"The slope of {self.name} must be finite and not 0.")
        most = Visits.of(table).count(values).max()
        revisited = table.visits is not None and bool(most > 1)
        learnt = replace(self, slope_factor=slope, revisited=revisited)
        if self.pivots:
            middle = inverse_boxcox(np.nanmedian(values), self.scale.power)
            learnt = replace(learnt, pivot=float(middle))
        return learnt.with_spread(table, values)

    def with_spread(self, table: Table, values: Array) -> Self:
        """Learn the variance of the readings, and the error's size that follows."""
        spread = float(values[np.isfinite(values)].var(ddof=1))
        return replace(self, spread=spread)._learn_size(table)

    def _learn_size(self, table: Table) -> Self:
        size = self.size
        if self.tied:
            plain = not size.variable.columns and self.part.error.kind == "sd"
            if not plain or not size.is_multiple(table):
                raise self.part.error.source.error(
                    "A known ratio of the two sds is written N(0, 0.5*sigma)."
                )
            multiple = float(self._sd(size.values(table), table))
            return replace(self, variance=multiple**2)
        if size.unknowns:
            return self._with_rough_size()
        table = Visits.of(table).table.present(size.variable.columns)[1]
        stated = size.variable.learn(table)
        if stated.ndim:
            return replace(self, per_row=True, variance=1.0)
        return replace(self, variance=float(self._sd(stated, table)) ** 2)

    def _with_rough_size(self) -> Self:
        return replace(self, variance=_START_SHARE * self.spread)

    def error_share(self, reliability: Any) -> Any:
        """Return the error's variance over one reading's, at a reliability."""
        return 1 - reliability

    def _sd(self, size: Array, table: Table) -> Array:
        """Turn a stated size into an sd, refusing one that cannot be."""
        kind = self.part.error.kind
        bad = ~((size > 0) & (size <= 1)) if kind == "reliability" else ~(size >= 0)
        bad |= np.isinf(size)
        if bad.any():
            where = f" in {table.rows(bad)}" if size.ndim else ""
            raise InputError(
                f"The error's {kind}, {self.size.variable.label}, is "
                f"{size[bad][0]:g}{where}, and the measurement's own sd is "
                f"{np.sqrt(self.spread):.4g}. {_RULES[kind]}."
            )
        if kind == "reliability":
            return np.asarray(np.sqrt(self.error_share(size) * self.spread))
        return np.sqrt(size) if kind == "var" else size

    def _sds(self, visits: Visits, values: Array) -> Array:
        """Return the stated sd at each visit, or NaN where nothing was read."""
        read = np.flatnonzero(np.isfinite(values).any(axis=0))
        whole = len(read) == len(visits.table)
        part = visits.table if whole else visits.table.take(read)
        sds = np.full(len(visits.table), np.nan)
        sds[read] = self._sd(self.size.values(part), part)
        return sds

    def face_values(self, table: Table, values: Array) -> Array:
        visits = Visits.of(table)
        if not self.per_row or not set(self.size_columns) <= set(table.columns):
            return super().face_values(table, values)
        weights = visits.precisions(values, self._sds(visits, values))[1]
        return visits.about_their_mean(values, weights)[0]

    def read(self, table: Table, values: Array, relative_sd: float | None) -> Additive:
        return self.kind(**self._fields(table, values, relative_sd))

    def _slopes_in_power(self, table: Table, values: Array) -> Array:
        return boxcox_by_power(values, self.scale.power, self.pivot)

    def _fields(
        self, table: Table, values: Array, relative_sd: float | None
    ) -> dict[str, Any]:
        n = len(table)
        bias = np.empty((n, len(self.bias)))
        for k, term in enumerate(self.bias):
            bias[:, k] = term.values(table)
            term.variable.require_finite(bias[:, k], table)
        visits = Visits.of(table)
        count = visits.count(values)
        relative = np.broadcast_to(1.0 if relative_sd is None else relative_sd, n)
        weights = None
        if self.per_row and relative_sd is None:
            relative, weights = visits.precisions(values, self._sds(visits, values))
        mean, within_ss = visits.about_their_mean(values, weights)
        by_power = np.empty((n, 0))
        estimated = self.part.power_estimated
        if estimated:
            slopes = self._slopes_in_power(table, values)
            of_ss = 2 * visits.total((values - visits.beside(mean)) * slopes)
            by_power = np.column_stack([visits.total(slopes) / count, of_ss])
        readings = Readings(
            mean=mean,
            count=compact(count),
            within_ss=compact(within_ss),
            contrast=compact(visits.contrast(values, weights)),
            relative_sd=relative,
            bias_columns=bias,
            truth=self.truth(table),
            by_power=by_power,
            detail=np.empty((n, 0)),
        )
        return {
            "name": self.name,
            "readings": readings,
            "distribution": self.distribution,
            "tied": self.tied,
            "power": self.scale.power if estimated else None,
            "pivot": self.pivot,
        }

    def _check_estimable(self, seen: Readings, alone: bool) -> None:
        unknown = [term.unknown for term in (*self.bias, self.slope) if term.unknown]
        if unknown and not seen.validated.any():
            raise InputError(
                f"The measurement's {listing(unknown)} is not a column, and cannot be "
                "estimated without true values of the latent variable. Pass "
                "validation=, or give its value with known=."
            )
        needs_repeats = not (self.ordinary and alone)
        if self.size.unknowns and not self.tied and needs_repeats and not seen.repeats:
            raise InputError(
                f"{listing(self.size.unknowns)} is not a column, and here it can be "
                f"estimated only from {self.informed_by}. Add one, or give its value "
                "with known=."
            )

    def blocks(self, own: Measurement, seen: Readings, alone: bool) -> list[Block]:
        self._check_estimable(seen, alone)
        readings = own.readings
        estimated: Role = "first_stage" if seen.repeats else "in_score"

        def coefficients(
            kind: str, terms: list[Term], values: list[float], sizes: Array
        ) -> Block:
            return Block(
                name=own.block(kind),
                labels=tuple(term.label for term in terms),
                values=np.array(values, float),
                roles=tuple(estimated if term.unknown else "fixed" for term in terms),
                step=STEP * np.sqrt(self.spread) / (sizes + 1e-9),
                written_at=np.array(
                    [t.variable.expression.source.start for t in terms]
                ),
            )

        starts = [0.0 if term.unknown else 1.0 for term in self.bias]
        sizes = np.abs(readings.bias_columns).max(axis=0)
        bias = coefficients("bias", self.bias, starts, sizes)
        largest = np.abs(readings.mean).max(keepdims=True) / abs(self.slope_factor)
        slope = coefficients("slope", [self.slope], [self.slope_factor], largest)
        slope = replace(slope, unit=self.slope_factor)
        blocks = [bias, slope, *self._size_blocks(own, estimated)]
        if own.power is not None:
            power = Block.single(own.block("power"), "boxcox", own.power, "first_stage")
            blocks.append(power)
        return blocks

    def _size_blocks(self, own: Measurement, estimated: Role) -> list[Block]:
        role = estimated if self.size.unknown and not self.tied else "fixed"
        block = Block.single(
            own.block("error"), self.size.label, self.variance, role, positive=True
        )
        as_sd = self.part.error.kind != "var"
        # A single reading's error cannot vary more than the reading does.
        whole = self.spread ** (0.5 if as_sd else 1)
        most = whole if estimated == "in_score" else np.inf
        return [replace(block, as_sd=as_sd, most=most)]

    def sigma_start(self, y: Array) -> float | None:
        if not self.tied:
            return None
        most = min(self.spread / (self.variance + 1e-300), float(y.var()))
        return _START_SHARE * most

    def _source(self, estimated_from: str) -> str:
        """Say where the size of the error came from."""
        error = self.part.error
        if self.size.unknowns and not self.tied:
            return f"estimated, {estimated_from}"
        if self.per_row:
            return "column " + ", ".join(self.size_columns)
        if error.kind in ("reliability", "cv"):
            return f"{error.kind}={error.size.label}"
        if error.size.label in self.origins:
            return self.origins[error.size.label]
        return error.size.label if error.size.variables else "given in the formula"

    def some_values(self, table: Table) -> Array:
        """Return the `values` of enough rows for a check."""
        part = table.take(subsample(len(table), _PROBED_ROWS))
        with np.errstate(all="ignore"):
            return self.values(part)

    def doubts(self, table: Table, covariates: Table) -> Iterator[str]:
        if len(self.readings) > 1:
            labels = [reading.label for reading in self.readings]
            yield from false_replicates(self.some_values(table), labels, self.name)

    def facts(self, source: str, size: float, reliability: float) -> list[Fact]:
        error = self.part.error
        facts = [
            ("Measured by", self.label),
            ("Error distribution", self.distribution.name),
            ("Error sd from", self._source(source)),
        ]
        if not np.isfinite(size):
            return facts
        varies = self.per_row or self.name in error.size.variables or error.kind == "cv"
        label = "Error sd (rms)" if varies else "Error sd"
        if error.kind == "sd" and error.size.label in (*self.origins, *self.unknowns):
            label = f"Error sd ({error.size.label})"
        of_mean = " of the mean reading" * self.measures_by_mean
        return [
            *facts,
            (label, number(size)),
            ("Error variance", number(size**2)),
            (f"Reliability{of_mean}", f"{reliability:.3f}"),
        ]


def _distribution(part: AdditivePart, scope: Scope) -> ErrorDistribution:
    error = part.error
    if error.distribution not in ERROR_DISTRIBUTIONS:
        raise error.source.error(
            f"{error.distribution} is not an error distribution. Use one of "
            f"{listing(ERROR_DISTRIBUTIONS)}."
        )
    options = {name: constant(value, scope) for name, value in error.options.items()}
    try:
        return ERROR_DISTRIBUTIONS[error.distribution](**options)
    except TypeError:
        raise error.source.error(
            f"{error.distribution}() does not take {listing(options)}. Its size is "
            "given by sd=, var=, cv= or reliability=."
        ) from None
