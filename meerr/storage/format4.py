"""Format 4, which is written today. It stores names, roles and row positions."""

from collections.abc import Mapping
from dataclasses import asdict, replace

import numpy as np

from meerr._arrays import Array
from meerr.core.parameters import Layout
from meerr.encoding.reuse import Blueprint
from meerr.encoding.training import Origin
from meerr.estimators.base import Settings
from meerr.estimators.record import Choice, Record
from meerr.storage import values
from meerr.storage.members import Contents
from meerr.storage.state import FitState
from meerr.terms.functions import CURRENT, dialect_named

# Files and pickles find these by name, as they do format 1's.
FORMAT_3 = replace(CURRENT, name="format 3", version=3)
FORMAT_2 = replace(CURRENT, name="R", version=2)


def _by_block(layout: Layout, saved: Mapping[str, Array]) -> dict[str, Array]:
    """Split each array that runs along ``theta``, so that its order is not kept."""
    arrays: dict[str, Array] = {}
    for name, array in saved.items():
        if name.startswith("theta"):
            parts = layout.split(array).values()
            arrays |= {f"{name}/{k}": part for k, part in enumerate(parts)}
        else:
            arrays[name] = array
    return arrays


def _joined(
    layout: Layout, blocks: list[str], saved: Mapping[str, Array]
) -> dict[str, Array]:
    """Invert `_by_block`, given the blocks' names in the file's order."""
    arrays = {name: array for name, array in saved.items() if "/" not in name}
    for name in {name.partition("/")[0] for name in saved.keys() - arrays.keys()}:
        parts = {block: saved[f"{name}/{k}"] for k, block in enumerate(blocks)}
        arrays[name] = layout.join(parts)
    return arrays


def dump(record: Record) -> Contents:
    """Return a record as plain data."""
    design, state = record.design, FitState.of(record)
    blueprint, layout = Blueprint.of(design), design.problem.layout
    coordinates, estimates = design.coordinates, state.estimates
    settings = asdict(state.settings)
    table = Contents.of_table(design.table)
    optional = {
        "start": settings.pop("start"),
        "unwhiten_dispersion": coordinates.unwhiten_dispersion,
        "supports": coordinates.supports,
        "units": blueprint.origin.units,
    }
    arrays = {
        **table.arrays,
        **{name: array for name, array in optional.items() if array is not None},
        "params": estimates.params.to_numpy(),
        "covariance": estimates.covariance.to_numpy(),
        "knots": coordinates.splines.knots,
        "unwhiten": coordinates.unwhiten,
        "center": coordinates.whitening.center,
        "rotation": coordinates.whitening.rotation,
        "order": design.order,
    }
    for k, fit in enumerate(state.fits):
        arrays |= {f"fit{k}/{name}": a for name, a in _by_block(layout, fit).items()}
    header = {
        "formula": blueprint.formula,
        "dialect": design.scope.dialect.name,
        "method": state.method,
        "choice": state.choice and asdict(state.choice),
        "settings": settings,
        "fits": len(state.fits),
        "names": list(estimates.params.index),
        "cov_type": estimates.cov_type,
        "failed_resamples": state.failed_resamples,
        "df": estimates.df if estimates.df < np.inf else None,
        "blocks": [{"name": b.name, "roles": list(b.roles)} for b in layout.blocks],
        "options": values.pack_options(design.options),
        "variables": {name: values.pack(v) for name, v in blueprint.variables.items()},
        "dropped": design.dropped,
        "column_units": dict(design.table.units),
        **table.header,
    }
    return Contents(header, arrays).with_part("external", design.external)


def restore(contents: Contents, functions: Mapping[str, object]) -> Record:
    """Invert `dump`."""
    header = contents.header
    roles = {block["name"]: tuple(block["roles"]) for block in header["blocks"]}
    origin = Origin(
        trusted=False,
        dialect=dialect_named(header["dialect"]),
        coordinates=replace(contents.coordinates, roles=roles),
        units=contents.arrays.get("units"),
        dropped=int(header["dropped"]),
        column_units=header["column_units"],
    )
    design = contents.blueprint(functions, origin, contents.part("external")).build()
    fits = [_joined(design.problem.layout, list(roles), fit) for fit in contents.fits]
    settings = Settings(start=contents.arrays.get("start"), **header["settings"])
    estimates = contents.estimates(header["cov_type"], header["df"] or np.inf)
    choice = header["choice"] and Choice(**header["choice"])
    failed = int(header.get("failed_resamples", 0))
    state = FitState(header["method"], fits, settings, estimates, choice, failed)
    return state.restore(design)
