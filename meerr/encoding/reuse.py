"""The same model again: on other rows, with another error, or in clusters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from meerr._arrays import Array
from meerr.data.frames import Columns
from meerr.data.options import Options
from meerr.data.sampling import attach, own_name
from meerr.data.table import Table
from meerr.encoding.design import Design
from meerr.encoding.training import Origin, encode
from meerr.errors import InputError, collecting_warnings
from meerr.formula.specification import restate_error
from meerr.measurement.base import Reader


@dataclass(frozen=True)
class Blueprint:
    """All that `encode` needs to make a design again, exactly."""

    formula: str
    table: Table
    external: Table | None
    options: Options
    variables: Mapping[str, Any]
    origin: Origin

    @classmethod
    def of(cls, design: Design) -> "Blueprint":
        """Take a design apart."""
        layout = design.problem.layout
        roles = {block.name: block.roles for block in layout.blocks}
        origin = Origin(
            dialect=design.scope.dialect,
            coordinates=replace(design.coordinates, order=design.order, roles=roles),
            units=design.problem.sampling.units,
            dropped=design.dropped,
            column_units=design.table.units,
        )
        return cls(
            formula=design.specification.text,
            table=design.table,
            external=design.external,
            options=design.options,
            variables=design.scope.captured,
            origin=origin,
        )

    def build(self, frame: Columns | None = None) -> Design:
        """Encode the table, or else ``frame``. Its warnings were given before."""
        frame = self.table.to_columns() if frame is None else frame
        external = None if self.external is None else self.external.to_columns()
        with collecting_warnings([]):
            return encode(
                self.formula, frame, self.options, self.variables, external, self.origin
            )


def on_rows(design: Design, rows: Array) -> Design:
    """Return the model on some of its rows. Strata go, since they may lose clusters."""
    blueprint = Blueprint.of(design)
    origin = replace(blueprint.origin, coordinates=None, units=None, dropped=None)
    options = replace(design.options, strata=None, fpc=None)
    frame = design.with_visits(design.frame().iloc[rows])
    return replace(blueprint, options=options, origin=origin).build(frame)


def reweighted(blueprint: Blueprint, factors: Array, external: Array | None) -> Design:
    """Return the model with each row's weight multiplied, and some external rows."""
    options, name = blueprint.options, own_name("weights")
    weights = factors * blueprint.table.columns.get(name, 1)
    table = blueprint.table.with_columns({name: weights})
    other = blueprint.external
    return replace(
        blueprint,
        table=table,
        external=None if other is None or external is None else other.take(external),
        options=replace(options, weights=name, reserved=[*options.reserved, name]),
        origin=replace(blueprint.origin, coordinates=None),
    ).build()


def with_error(design: Design, sizes: dict[str, str]) -> Design:
    """Return the model with errors restated by latent variable, as in ``"sd=0.3"``."""
    formula, unused = restate_error(design.specification, sizes)
    known = {k: v for k, v in design.options.known.items() if k not in unused}
    blueprint = Blueprint.of(design)
    # A substudy may be left with nothing to inform.
    others = [d for d in design.measurements.readers if d.name not in sizes]
    own = [d for d in design.measurements.readers if d.name in sizes]
    unknown = any(d.unknowns for d in others)
    unknown |= any(set(d.unknowns) - unused for d in own)
    return replace(
        blueprint,
        formula=formula,
        external=blueprint.external if unknown else None,
        options=replace(design.options, known=known),
        origin=replace(blueprint.origin, coordinates=None),
    ).build()


def with_rates(design: Design, reader: Reader, rates: Mapping[str, Any]) -> Design:
    """Return the model with a category's rates stated, and its true values unused."""
    blueprint, source = Blueprint.of(design), reader.part.source
    names = {name: f"assumed_{name}" for name in rates}
    stated = ", ".join(f"{name}={own}" for name, own in names.items())
    if "positive" in reader.part.options:
        stated += f", positive={reader.part.options['positive'].label}"
    part = f"{source.split('~')[0].text} ~ misclassified({reader.name}, {stated})"
    others = [d for d in design.measurements.readers if d is not reader]
    validation = {d.name: d.validation for d in others if d.validation} or None
    options = replace(design.options, validation=validation)
    if validation is None:
        options = replace(options, validation_strata=None, validation_prob=None)
    return replace(
        blueprint,
        formula=source.replaced(part),
        external=blueprint.external if any(d.unknowns for d in others) else None,
        options=options,
        variables={**blueprint.variables, **{names[k]: v for k, v in rates.items()}},
        origin=replace(blueprint.origin, coordinates=None),
    ).build()


def in_clusters(design: Design, groups: object) -> Design:
    """Return the model with ``cluster=groups``, given for all rows or those used."""
    if design.options.cluster is not None:
        raise InputError(
            "The model already has clusters. Leave cov_kwds out, or for other clusters "
            "make the model with cluster=."
        )
    frame = design.source
    size = getattr(groups, "__len__", int)()
    if not isinstance(groups, str) and size == len(design.table):
        frame = design.with_visits(design.frame())
    frame, named = attach(frame, {"cluster": groups})
    reserved = [*design.options.reserved, *named["reserved"]]
    options = replace(design.options, cluster=named["cluster"], reserved=reserved)
    if isinstance(groups, str) and groups in design.table.columns:
        options = replace(options, reserved=[n for n in reserved if n != groups])
    blueprint = Blueprint.of(design)
    origin = replace(blueprint.origin, coordinates=None, units=None)
    return replace(blueprint, options=options, origin=origin).build(frame)


def with_options(design: Design, **changes: Any) -> Design:
    """Return the model with other options for its measurements."""
    blueprint = Blueprint.of(design)
    # A spline's knots or a polynomial's basis stay, so that coefficients compare.
    origin = replace(blueprint.origin, coordinates=None, states=design.scope.states)
    options = replace(design.options, **changes)
    return replace(blueprint, options=options, origin=origin).build()


def with_first_readings(design: Design, names: list[str]) -> Design:
    """Return a new model in which only their first readings measure some variables."""
    options = replace(design.options, chosen_repeats=names)
    blueprint = replace(Blueprint.of(design), options=options, origin=Origin())
    return blueprint.build(design.source)
