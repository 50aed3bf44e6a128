"""The terms of an additive measurement, whose constants may have to be estimated."""

import ast
from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array
from meerr.data.table import Table
from meerr.errors import listing, suggest
from meerr.formula.expression import Expression
from meerr.terms.scope import Scope
from meerr.terms.variable import Variable


@dataclass(frozen=True)
class Term:
    """A term of the measurement: a variable, in which some names may be unknown."""

    variable: Variable
    unknowns: list[str]

    @property
    def unknown(self) -> str | None:
        """The name of the term's coefficient, if it is to be estimated."""
        return next(iter(self.unknowns), None)

    def values(self, table: Table, coefficient: float = 1.0) -> Array:
        """Evaluate the term with its unknown at a value."""
        return self.variable.numbers(table, dict.fromkeys(self.unknowns, coefficient))

    @property
    def label(self) -> str:
        """The unknown's name, or else the term as written."""
        return self.unknown or self.variable.label

    def is_multiple(self, table: Table) -> bool:
        """Whether the unknown multiplies the rest of the term."""
        return np.allclose(self.values(table, -2.0), -2 * self.values(table))


def compile_term(expression: Expression, scope: Scope, latent: str) -> Term:
    """Resolve a term's names. One that has no value is an unknown."""
    owners = {
        node.value.id
        for node in ast.walk(expression.tree)
        if isinstance(node, ast.Attribute | ast.Subscript)
        and isinstance(node.value, ast.Name)
    }

    def is_unknown(name: str) -> bool:
        if name == "sigma":  # never a leftover variable of the caller's
            return name not in scope.known and name not in scope.columns
        return scope.origin(name) is None and name not in (*owners, "pi", latent)

    unknowns = [name for name in expression.variables if is_unknown(name)]
    for name in unknowns:
        twin = [c for c in scope.columns if c.strip().casefold() == name.casefold()]
        if (scope.holds_values(name) and name != "sigma") or (len(name) > 1 and twin):
            advice = suggest(name, twin) or (
                " It is an array of yours. To estimate the value, give it another "
                f"name, as in N(0, {latent}_error_sd). To use the array, add it to the "
                "data as a column."
            )
            raise expression.pointing_at(name).error(
                f"The data have no column {name!r}.{advice}"
            )
    if len(unknowns) > 1 and latent not in expression.variables:
        raise expression.source.error(
            f"{listing(unknowns)} are neither columns nor known values, and a term can "
            f"have only one unknown.{suggest(unknowns[-1], scope.columns)}"
        )
    return Term(Variable(expression, scope, [*unknowns, latent]), unknowns)
