"""Columns that carry astropy units. Only their own methods are used."""

from collections.abc import Iterable, Mapping

import numpy as np

from meerr._arrays import Array
from meerr.data.frames import Columns
from meerr.errors import InputError


def units_of(columns: Columns, names: Iterable[str]) -> dict[str, str]:
    """Return the unit of each named column that has one, as text."""
    found = {name: columns.unit(name) for name in names}
    return {name: str(unit) for name, unit in found.items() if unit is not None}


def require_one_unit(columns: Columns, names: Iterable[str], *, strictly: bool) -> None:
    """Refuse columns that meet in one calculation but differ in their unit.

    Unless ``strictly``, units of different kinds may meet, as in ``kg / m^2``.
    """
    found = [(name, unit) for name in names if (unit := columns.unit(name)) is not None]
    firsts = {str(unit): (name, unit) for name, unit in reversed(found)}
    for first, own in firsts.values():
        for name, unit in found:
            alike = strictly or unit.is_equivalent(own)
            if alike and unit != own:
                _refuse(name, unit, first, own)


def require_squared_unit(columns: Columns, variance: str, reading: str) -> None:
    """Refuse a variance that is not in the square of its reading's unit."""
    unit, own = columns.unit(variance), columns.unit(reading)
    if unit is not None and own is not None and unit != own**2:
        _refuse(variance, unit, f"{reading} squared", own**2)


def _refuse(name: str, unit: object, other: str, own: object) -> None:
    raise InputError(
        f"Column {name!r} has the unit {unit}, and {other!r} has {own}. Convert them "
        f"to one unit first, as with .to('{own}')."
    )


def in_training_unit(
    values: Array, columns: Columns, name: str, units: Mapping[str, str]
) -> Array:
    """Convert a new column to the unit that it had in training."""
    unit = columns.unit(name)
    if unit is None or str(unit) == units.get(name):
        return values
    try:
        return np.asarray(unit.to(units[name], values))
    except (KeyError, ValueError, TypeError):
        raise InputError(
            f"Column {name!r} has the unit {unit}, and in training it had "
            f"{units.get(name, 'none')}. Pass plain numbers in the training rows' unit."
        ) from None
