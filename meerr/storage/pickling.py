"""Designs in pickles, which hold compiled code no better than modules."""

import importlib
from dataclasses import replace
from types import ModuleType

from meerr.encoding.design import Design
from meerr.encoding.reuse import Blueprint
from meerr.terms.functions import dialect_named


class _PickledModule:
    def __init__(self, module: ModuleType) -> None:
        self._name = module.__name__

    def __reduce__(self) -> tuple[object, ...]:
        return importlib.import_module, (self._name,)


class PickledDesign:
    """Stands for a design in a pickle, and comes back as the real thing."""

    def __init__(self, design: Design) -> None:
        self._blueprint = Blueprint.of(design)

    def __reduce__(self) -> tuple[object, ...]:
        blueprint = self._blueprint
        variables = {
            name: _PickledModule(value) if isinstance(value, ModuleType) else value
            for name, value in blueprint.variables.items()
        }
        return _build, (replace(blueprint, variables=variables),)


def _build(blueprint: Blueprint) -> Design:
    # Pickles up to format 3 hold a dialect without its functions.
    dialect = dialect_named(blueprint.origin.dialect.name)
    origin = replace(blueprint.origin, dialect=dialect)
    return replace(blueprint, origin=origin).build()
