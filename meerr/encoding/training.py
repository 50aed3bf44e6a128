"""From a formula and a table to a `Design`, one step at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from meerr._arrays import Array
from meerr.core.crowding import is_crowded
from meerr.core.first_stage import learnt_values, pooled
from meerr.core.instrumental import is_nearly_perfect
from meerr.core.measurement import Measurement, MeasurementModel
from meerr.core.outcome import shape_blocks
from meerr.core.parameters import Block, Layout, Role
from meerr.core.problem import Problem
from meerr.core.structure import has_jumps, has_one_slope
from meerr.core.whitening import Explained, Whitening, unwhitening
from meerr.data.frames import Columns
from meerr.data.options import Options
from meerr.data.sampling import SamplingColumns
from meerr.distributions.working import Splines
from meerr.encoding import identification, rewrites
from meerr.encoding.compiled import Compiled
from meerr.encoding.context import Context
from meerr.encoding.design import Coordinates, Design, Schema
from meerr.encoding.layouts import parsed
from meerr.encoding.ordering import canonical_order, in_order
from meerr.encoding.supports import Supports
from meerr.errors import InputError
from meerr.formula.specification import Specification
from meerr.latent.base import Latent
from meerr.latent.density import quantiles
from meerr.latent.validated import Validated, overrules_readings
from meerr.measurement.classical import Classical
from meerr.measurement.together import Measurements, stated_correlations
from meerr.outcomes.base import OutcomeValues
from meerr.resources import computing
from meerr.terms.functions import CURRENT, Dialect
from meerr.terms.scope import Scope, State

_USEFUL_COVARIATES = 0.01  # the p-value below which they tilt the working density


@dataclass(frozen=True)
class Origin:
    """Where a design comes from, if not straight from the user."""

    trusted: bool = True  # whether the formula may run any code
    dialect: Dialect = CURRENT
    coordinates: Coordinates | None = None  # with these, the model was accepted before
    units: Array | None = None  # the sampling units in each stratum
    dropped: int | None = None
    column_units: Mapping[str, str] | None = None
    states: Mapping[str, list[State]] | None = None  # that the transforms are to keep


def encode(
    formula: str | Specification,
    frame: Columns,
    options: Options,
    variables: Mapping[str, Any],
    external: Columns | None = None,
    origin: Origin = Origin(),  # noqa: B008
) -> Design:
    """Check and encode the training rows. The formula may have been `parsed`."""
    with computing("", quiet=True):
        if not isinstance(formula, Specification):
            formula = parsed(formula, frame.names, options, external)
        return _Training(formula, frame, options, variables, external, origin).design()


class _Training:
    """The steps of `encode`, with what they share."""

    def __init__(
        self,
        spec: Specification,
        frame: Columns,
        options: Options,
        variables: Mapping[str, Any],
        external: Columns | None,
        origin: Origin,
    ) -> None:
        self.frame = frame
        self.options = options
        self.origin = origin

        family, link = options.outcome_distribution()
        self.scope = Scope(
            frame, options.known, variables, origin.trusted, origin.dialect
        )
        self.scope.settled = origin.states or {}
        if external is not None:
            written = (r for part in spec.measurements for r in part.readings)
            read = (name for reading in written for name in reading.variables)
            self.scope.columns.update(name for name in read if name in external)
        spec = rewrites.with_offsets(spec, options.offset, options.exposure)
        spec = rewrites.with_occasions(spec, options)
        self.exact: list[str] = []
        if frame.visits is None:  # else a row does not hold its subject's reading
            spec, self.exact = rewrites.without_exact(spec, self.scope)
        compiled = Compiled.of(spec, options, self.scope, family)
        self.family = compiled.outcome.family
        self.link = compiled.outcome.link(link)
        compiled.check_names(options, self.scope, self.family)
        identification.check_combination(spec, options, self.family, compiled.readers)

        self.columns = design = SamplingColumns(frame, options, origin.dialect.version)
        table, self.kept = compiled.read(frame, options, design.wanted, external)
        if spec.effects:  # as fixest does, since a singleton is often a whole cluster
            design.count_only(self.kept)
        self.sampling, columns = design.of_rows(self.kept, origin.units)
        if self.sampling.weighted and origin.dialect.version > 3:
            self.scope.weights = self.sampling.weights
        units = origin.column_units or table.units
        self.table = replace(table.with_columns(columns), units=units)
        self.external = None
        if external is not None:
            self.external = compiled.read_external(external, self.table)
        self.tables = [each for each in (self.table, self.external) if each is not None]
        self.compiled = self._with_powers(compiled)

    def _with_powers(self, compiled: Compiled) -> Compiled:
        """Settle each Box-Cox power, and resolve the formula again."""
        spec = compiled.specification
        for reader in compiled.readers[: len(spec.latents)]:
            if not isinstance(reader, Classical) or not rewrites.needs_power(
                reader.part
            ):
                continue
            if "boxcox" in self.scope.captured:  # the caller's own function
                continue
            power = reader.scale.power
            if reader.part.power is None:
                weights = self.sampling.subject_weights
                power = rewrites.estimate_power(reader, self.tables, weights)
            spec = rewrites.with_power(spec, reader.part, power)
        if spec is compiled.specification:
            return compiled
        return Compiled.of(spec, self.options, self.scope, self.family)

    def design(self) -> Design:
        table = self.table
        self.compiled = self.compiled.learnt(self.tables, self.options, self.scope)
        outcome = self.compiled.outcome
        self.scope.seal()
        measurements, measurement = self._measurements()
        values = outcome.read(table)
        outcome.check(values.y, table)
        outcome.check_sampling(values, self.sampling)

        blocks = self._measurement_blocks(measurements, measurement)
        scale = self._sigma_block(values, measurements)
        supports = Supports(self.compiled, table, self.sampling)
        measurement, splines = supports.choose(
            measurement, Layout((scale, *blocks)), self.origin.coordinates
        )
        layout, theta = self._first_stage(measurement, Layout((scale, *blocks)))
        w = self._placed(measurement, layout, theta)
        self._offer_quantiles(measurement, layout, theta)
        gradient = self.compiled.predictor.learn(table, w, splines)
        self._check_signal(values, measurement, layout, theta)
        coordinates = self._coordinates(
            measurement,
            layout,
            theta,
            w,
            outcome.informative(gradient, values, self.compiled.predictor.names),
            splines,
        )

        current = self.origin.dialect.version > 2
        context = Context.none(len(w))
        context = Context.learn(self.compiled, values, w) if current else context
        compiled, link = self.compiled, self.link
        schema = Schema(compiled, outcome, measurements, link, coordinates, context)
        observations, model = schema.bind(table, values, self.sampling, training=True)
        layout = self._whole_layout(layout, coordinates)

        problem = Problem(observations, model, measurement, layout, splines)
        problem = replace(problem, jumps=current and has_jumps(problem, w))
        if self.origin.dialect.version > 3:
            problem = replace(problem, crowded=is_crowded(problem), older=False)
        if measurement.of_outcome and measurement.variables[-1].is_calibrated:
            known = learnt_values(measurement, layout, self.sampling)
            noise = measurement.variables[-1].locate(layout, known)[1] ** 2
            typical = float(np.median(noise) or noise.mean())
            problem = replace(problem, typical_noise=typical)
            if not problem.typical_noise + layout.value(layout.start, "sigma"):
                raise InputError(
                    "With sigma known to be 0, the outcome's errors cannot be 0 too."
                )
        order = coordinates.order
        if order is None:
            first = measurement.first.locate(Layout((scale, *blocks)), theta)[0]
            order = canonical_order(
                first, values.y, gradient, coordinates, observations.covariates
            )
        self.scope.quantiles.clear()  # the terms have kept what they need
        problem, warnings = self._identified(in_order(problem, order))
        dropped = self.origin.dropped
        return Design(
            options=self.options,
            scope=self.scope,
            schema=schema,
            table=table,
            external=self.external,
            source=self.frame,
            kept=self.kept,
            dropped=len(self.frame) - len(table) if dropped is None else dropped,
            order=order,
            problem=problem,
            warnings=warnings,
        )

    def _measurements(self) -> tuple[Measurements, MeasurementModel]:
        readers = self.compiled.readers
        names = [reader.name for reader in readers]
        stated = stated_correlations(self.options.error_corr, names, self.exact)
        of_outcome = self.compiled.outcome.reader is not None
        measurements = Measurements(tuple(readers), of_outcome)
        measurements = measurements.with_correlations(stated, self.tables)
        measurement = self._as_selected(measurements.read(self.table))
        if self.external is None:
            return measurements, measurement
        external = measurements.read_external(self.external)
        informative = zip(readers, (v.with_every_reading() for v in external.variables))
        if not any(d.unknowns and v.readings.repeats for d, v in informative):
            raise InputError(
                "external= has nothing to inform. It needs replicates, or the true "
                "values that validation= names, and the formula needs an unknown "
                "such as N(0, s)."
            )
        return measurements, replace(measurement, external=external)

    def _as_selected(self, measurement: MeasurementModel) -> MeasurementModel:
        """Tell the measurements if their validated rows had unequal chances."""
        validated = measurement.partly_validated
        self.columns.check_validation(self.kept, validated)
        if not self.sampling.states_validation:
            return measurement
        selected = bool(np.ptp(self.sampling.chances(validated)) > 0)
        return measurement.each(lambda _, each: replace(each, selected=selected))

    def _measurement_blocks(
        self, measurements: Measurements, measurement: MeasurementModel
    ) -> list[Block]:
        blocks = []
        readers, seen = measurements.readers, pooled(measurement).variables
        for reader, own, whole in zip(readers, measurement.variables, seen):
            every = whole.with_every_reading().readings
            blocks += reader.blocks(own, every, len(readers) == 1)
        return blocks + [correlation.block for correlation in measurements.correlations]

    def _sigma_block(self, values: OutcomeValues, measurements: Measurements) -> Block:
        known = self.options.known
        variance = measurements.readers[0].sigma_start(values.y)
        variance = known.get("sigma", 1.0) ** 2 if variance is None else variance
        estimated = self.family.has_scale and "sigma" not in known
        role: Role = "in_score" if estimated else "fixed"
        block = Block.single("sigma", "sigma", variance, role, positive=True)
        return replace(block, as_sd=True)

    def _first_stage(
        self, measurement: MeasurementModel, layout: Layout
    ) -> tuple[Layout, Array]:
        theta = learnt_values(measurement, layout, self.sampling)
        for variable in measurement.variables:
            layout, theta = variable.settled(layout, theta)
        return layout, theta

    def _offer_quantiles(
        self, measurement: MeasurementModel, layout: Layout, theta: Array
    ) -> None:
        sampling, older = self.sampling, self.origin.dialect.version < 4

        def of(variable: Measurement, scale: Latent, levels: Array) -> Array:
            if variable.size_is_open(layout):
                raise InputError(
                    f"The quantiles of {variable.name} need the error's size. State "
                    "it, or give the breaks or the knots."
                )
            if not older and overrules_readings(variable, layout, theta, sampling):
                found = Validated.of(variable, sampling).quantiles(levels)
            else:
                weights = sampling.weights
                found = quantiles(variable, layout, theta, weights, levels, older)
            return np.asarray(scale.to_latent(found))

        for variable, scale in zip(measurement.latents, self.compiled.latents.scales):
            self.scope.quantiles[variable.name] = partial(of, variable, scale)

    def _placed(
        self, measurement: MeasurementModel, layout: Layout, theta: Array
    ) -> Array:
        """Return the measurements within their supports, as the mean takes them."""
        latents = measurement.latents
        columns = [np.clip(v.extent(layout, theta)[0], *v.support) for v in latents]
        for column, variable in zip(columns, measurement.latents):
            current = self.origin.dialect.version > 3
            if current and overrules_readings(variable, layout, theta, self.sampling):
                # Terms learn from these, so they must be spread as the true values are.
                rank = np.argsort(np.argsort(variable.readings.mean, kind="stable"))
                levels = rank / (len(rank) - 1)
                column[:] = Validated.of(variable, self.sampling).quantiles(levels)
        x = np.reshape(columns, (-1, len(self.table))).T
        return x[:, 0] if len(columns) == 1 else x

    def _coordinates(
        self,
        measurement: MeasurementModel,
        layout: Layout,
        theta: Array,
        w: Array,
        gradient: Array,
        splines: Splines,
    ) -> Coordinates:
        compiled, table = self.compiled, self.table
        dispersion = compiled.dispersion
        of_dispersion = dispersion.learn(table, w, splines) if dispersion else None
        if compiled.working:
            compiled.working.learn(table, None)
        if self.origin.coordinates is not None:
            return self.origin.coordinates
        names = compiled.predictor.names
        identification.require_rows(len(table), len(names))
        unwhiten = unwhitening(gradient, names)
        own = compiled.predictor.covariates(table)
        self._check_errors(measurement, layout, theta, own)
        given = compiled.working.of_covariates(table) if compiled.working else own
        whitening = Whitening.learn(given)
        located = (each.locate(layout, theta)[0] for each in measurement.latents)
        pvalues = (Explained.by(given, each, whitening).pvalue for each in located)
        useless = all(pvalue > _USEFUL_COVARIATES for pvalue in pvalues)
        if measurement.first.conditional or (useless and not compiled.working):
            # Covariates that say nothing about X would only add noise to predictions.
            whitening = whitening.without_columns()
        if dispersion is not None and of_dispersion is not None:
            labels = [f"sigma:{name}" for name in dispersion.names]
            of_dispersion = unwhitening(of_dispersion, labels)
        supports = np.reshape([each.support for each in measurement.latents], (-1, 2))
        return Coordinates(splines, unwhiten, whitening, of_dispersion, supports)

    def _check_signal(
        self,
        values: OutcomeValues,
        measurement: MeasurementModel,
        layout: Layout,
        theta: Array,
    ) -> None:
        for variable, reader in zip(measurement.latents, self.compiled.readers):
            stated = variable.is_calibrated and not variable.size_is_open(layout)
            if stated and not variable.conditional and self.origin.coordinates is None:
                located = variable.locate(layout, theta)
                self.compiled.outcome.check_signal(values, *located, reader.left_side)

    def _check_errors(
        self, measurement: MeasurementModel, layout: Layout, theta: Array, own: Array
    ) -> None:
        for variable, reader in zip(measurement.latents, self.compiled.readers):
            bounded = isinstance(reader, Classical) and not variable.conditional
            stated = not variable.size_is_open(layout)
            if bounded and stated and not variable.readings.validated.all():
                causes = reader.doubts(self.table, self.table.only([]))
                identification.check_error_size(
                    *variable.locate(layout, theta), own, reader.left_side, causes
                )
        if len(measurement.variables) > 1 and measurement.is_calibrated:
            identification.check_error_covariance(measurement, layout, theta, own)

    def _whole_layout(self, of_measurement: Layout, coordinates: Coordinates) -> Layout:
        """Put the outcome's blocks before the measurement's."""

        def free(name: str, labels: list[str]) -> Block:
            role: Role = "in_score"
            count = len(labels)
            return Block(name, tuple(labels), np.zeros(count), (role,) * count)

        sigma, *measuring = of_measurement.blocks
        blocks = [free("mean", self.compiled.predictor.names), sigma]
        if (dispersion := self.compiled.dispersion) is not None:
            labels = [f"sigma:{name}" for name in dispersion.names[1:]]
            blocks.append(replace(free("dispersion", labels), stride=0.3))
        blocks += self.compiled.outcome.blocks()
        blocks += shape_blocks(self.family, self.options.known)
        return Layout((*blocks, *measuring))

    def _identified(self, problem: Problem) -> tuple[Problem, tuple[str, ...]]:
        """Settle how an error sd is estimated that no replicate reveals."""
        warning = ""
        if problem.layout.has_role(problem.measured.block("error"), "in_score"):
            error = problem.layout[problem.measured.block("error")]
            instruments = self.compiled.instruments
            strength = _instrument_strength(problem) if instruments else None
            (name,) = error.labels
            warning = identification.check_error_identified(problem, name, strength)
            # A file keeps the way in which its fit estimated that sd.
            roles = getattr(self.origin.coordinates, "roles", None) or {}
            as_saved = roles.get(error.name) != ("in_score",)
            current = self.origin.dialect.version > 3 and as_saved
            if instruments and (
                has_one_slope(problem) or (current and is_nearly_perfect(problem))
            ):
                layout = problem.layout.with_role(error.name, "first_stage")
                problem = replace(problem, layout=layout, instrumented=True)
        saved = self.origin.coordinates
        if saved is not None and saved.roles is not None:
            roles = saved.roles
            blocks = (replace(b, roles=roles[b.name]) for b in problem.layout.blocks)
            problem = replace(problem, layout=Layout(tuple(blocks)))
        return problem, (warning,) if warning else ()


def _instrument_strength(problem: Problem) -> float:
    """Return the F statistic of the instruments, given the mean's covariates."""
    rows = problem.observations
    columns = problem.locate(problem.layout.start)[0], rows.features, rows.covariates
    w, own, others = (problem.outcome.within(c, np.ones(problem.n)) for c in columns)
    both = Explained.by(np.hstack([own, others]), w)
    kept = 1 - problem.outcome.absorbed / problem.n
    return kept * both.f_statistic(Explained.by(own, w))
