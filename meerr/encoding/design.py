"""The training rows as a `Problem`, with the frozen encoding that made them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr._subsample import subsample
from meerr.core.means import TabulatedMean
from meerr.core.measurement import MeasurementModel
from meerr.core.observations import Observations, Sampling
from meerr.core.parameters import Role
from meerr.core.problem import Outcome, Problem
from meerr.core.whitening import Whitening
from meerr.data.frames import SUBJECT, Columns
from meerr.data.options import Options
from meerr.data.table import Table
from meerr.distributions.families import GENERALISED_LINEAR
from meerr.distributions.links import Link
from meerr.distributions.working import Splines
from meerr.encoding.compiled import Compiled
from meerr.encoding.context import Context
from meerr.formula.specification import Specification
from meerr.latent.base import Latents
from meerr.measurement.additive import Additive
from meerr.measurement.classical import Classical
from meerr.measurement.together import Measurements
from meerr.outcomes.base import OutcomeReader, OutcomeValues
from meerr.terms.predictor import MeanFormula
from meerr.terms.scope import Scope

_COMPARED_ROWS = 1000


@dataclass(frozen=True)
class Coordinates:
    """What gives the internal parameters their meaning. Saved results keep it."""

    splines: Splines  # of the first latent variable
    unwhiten: Array
    whitening: Whitening  # of the working density's covariates
    unwhiten_dispersion: Array | None = None
    supports: Array | None = None  # (latent variables, 2)
    order: Array | None = None  # the table's positions of the problem's rows
    roles: Mapping[str, tuple[Role, ...]] | None = None


@dataclass(frozen=True)
class Schema:
    """Turns any complete rows into arrays, as it did the training rows."""

    compiled: Compiled
    outcome: OutcomeReader
    measurements: Measurements
    link: Link
    coordinates: Coordinates
    context: Context

    def working_columns(self, table: Table, own: Array) -> Array:
        """Return the working density's covariates, given the mean's ``own``."""
        working = self.compiled.working
        return working.of_covariates(table) if working else own

    def bind(
        self, table: Table, values: OutcomeValues, sampling: Sampling, training: bool
    ) -> tuple[Observations, Outcome]:
        """Encode the outcome's side of the rows."""
        predictor, coordinates = self.compiled.predictor, self.coordinates
        own = predictor.covariates(table)
        covariates = np.empty((len(table), 0))
        if coordinates.whitening.rotation.shape[1]:
            covariates = coordinates.whitening(self.working_columns(table, own))
        dispersion = None
        terms, unwhiten = self.compiled.dispersion, coordinates.unwhiten_dispersion
        if terms is not None and unwhiten is not None:
            # The first direction is the constant, for which sigma itself stands.
            dispersion = terms.factored(table, terms.covariates(table), unwhiten[:, 1:])
        mean = predictor.bind(table, own, coordinates.unwhiten)
        observations = Observations(
            y=values.y,
            features=own,
            covariates=covariates,
            sampling=sampling,
            context=self.context.read(table, training),
        )
        outcome = self.outcome.kind(
            self.outcome.family, self.link, mean, dispersion, **values.fields
        )
        return observations, outcome


@dataclass(frozen=True)
class Design:
    """A formula bound to its training rows.

    ``table`` holds the rows used, in the user's order. ``problem`` holds them sorted,
    so that their order cannot matter; its rows are those of the table at ``order``.
    """

    options: Options
    scope: Scope
    schema: Schema
    table: Table
    external: Table | None
    source: Columns
    kept: Array  # marks the source's rows that the table has
    dropped: int
    order: Array
    problem: Problem
    warnings: tuple[str, ...] = ()  # of an error sd that is barely identified

    @property
    def specification(self) -> Specification:
        """The parsed formula."""
        return self.schema.compiled.specification

    @property
    def latents(self) -> Latents:
        """The latent covariates."""
        return self.schema.compiled.latents

    @property
    def predictor(self) -> MeanFormula:
        """The mean's encoding."""
        return self.schema.compiled.predictor

    @property
    def outcome(self) -> OutcomeReader:
        """The outcome's encoding."""
        return self.schema.outcome

    @property
    def measurements(self) -> Measurements:
        """The measurements' encodings."""
        return self.schema.measurements

    @property
    def additive(self) -> dict[int, tuple[Classical, Additive]]:
        """The measurements that are the true value plus an error, by position."""
        variables = self.problem.measurement.variables
        pairs = enumerate(zip(self.measurements.readers, variables))
        return {
            k: (reader, variable)
            for k, (reader, variable) in pairs
            if isinstance(reader, Classical) and isinstance(variable, Additive)
        }

    @property
    def classical(self) -> dict[int, tuple[Classical, Additive]]:
        """Those of the `additive` measurements that scatter about the true value."""
        return {k: own for k, own in self.additive.items() if not own[1].conditional}

    @property
    def has_categories_of_latent(self) -> bool:
        """Whether the mean cuts a noisy variable into categories."""
        called = {f for e in self.specification.mean_expressions for f in e.functions}
        return self.problem.jumps and not called.isdisjoint({"cut", "qcut"})

    @property
    def coordinates(self) -> Coordinates:
        """What gives the internal parameters their meaning."""
        return self.schema.coordinates

    @property
    def instruments(self) -> list[str]:
        """The instrumental variables."""
        return self.schema.compiled.instruments

    @property
    def has_richer_outcome(self) -> bool:
        """Whether the outcome's model says more than a generalised linear one would."""
        outcome = self.problem.outcome
        plain = type(outcome.family) in GENERALISED_LINEAR
        return not plain or outcome.dispersion is not None

    def curve_coefficients(self, latents: Sequence[str]) -> list[str]:
        """Return the coefficients of the terms that are curves in some variables."""
        terms, is_curve = self.predictor.terms, self.predictor.is_curve
        curves = (term for term in terms if any(is_curve(term, x) for x in latents))
        return [name for term in curves for name in terms[term]]

    def as_typed(self, formula: str) -> str:
        """Return a variant of the formula with the outcome as the user wrote it."""
        if self.options.typed_outcome is None:
            return formula
        return f"{self.options.typed_outcome} ~{formula.partition('~')[2]}"

    def frame(self) -> pd.DataFrame:
        """Return the rows used, with all the columns that they came with."""
        frame = self.source.to_frame().loc[self.kept].copy()
        for name, column in self.table.columns.items():
            if isinstance(column, np.ndarray) and name in frame.columns:
                frame[name] = column  # as fitted, whatever the caller has done since
        return frame

    def with_visits(self, rows: pd.DataFrame) -> Columns:
        """Join some rows of the `frame` to their subjects' visits."""
        visits = self.table.visits
        if visits is None or SUBJECT not in rows:
            return Columns.of(rows)
        return replace(Columns.of(rows), visits=visits.to_columns())

    def with_iterations(self, iterations: int | None) -> "Design":
        """Return the design with a limit on its solver's steps."""
        if iterations is None:
            return self
        return replace(self, problem=replace(self.problem, iterations=iterations))

    def bind(
        self, table: Table, values: OutcomeValues, measurement: MeasurementModel
    ) -> Problem:
        """Return the problem on other complete rows."""
        observations, outcome = self.schema.bind(
            table, values, Sampling.simple(len(table)), training=False
        )
        rows = replace(self.problem, observations=observations, outcome=outcome)
        return replace(rows, measurement=measurement)

    def interpolation_error(self, theta: Array) -> float:
        """Return how far the tabulated mean is from the formula's, in outcome sds."""
        if not isinstance(self.problem.mean, TabulatedMean):
            return 0.0
        index = subsample(self.problem.n, _COMPARED_ROWS)
        part = self.problem.take(index)
        table = self.table.take(self.order[index])
        beta = part.beta(theta)
        t = np.clip(part.locate(theta)[0], *part.splines.support)
        with np.errstate(all="ignore"):
            exact = self.predictor.exactly(table, t, self.coordinates.unwhiten @ beta)
            means = part.outcome.response(np.array([exact, part.mean.at(beta, t)]))
            scatter = part.scatter(theta) / part.outcome.usual_precision
            sigma = float(np.sqrt(scatter + part.typical_noise))
            gaps = np.diff(part.family.stabilize(means, sigma), axis=0)
            return float(np.sqrt(np.mean(gaps**2)))
