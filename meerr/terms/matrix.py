"""A list of terms as design columns, kept split into functions of X and of Z."""

import ast
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic import Formula

from meerr._arrays import Array
from meerr.data.table import Table
from meerr.errors import InputError
from meerr.formula.expression import Expression, called
from meerr.formula.terms import MOST_COLUMNS, Terms
from meerr.resources import require_memory
from meerr.terms.factors import Factor, Supplied, count_rows
from meerr.terms.scope import Scope


@dataclass(frozen=True)
class Piece:
    """One of a factor's columns."""

    factor: Factor
    reduced: bool
    position: int


Product = tuple[Piece, ...]


def _without_margins(terms: Terms) -> dict[Expression, Expression]:
    """Give R's own basis to each ``ns`` whose centring no other term would absorb."""

    def uncentered(node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Call) and called(node) == "ns":
            node.keywords.append(ast.keyword("centered", ast.Constant(False)))
        return node

    present = {frozenset(product) for product in terms.products}
    return {
        factor: factor.rewritten(uncentered)
        for product in present
        for factor in product
        if called(factor.tree) == "ns" and product - {factor} not in present
    }


def _require_few_margins(products: list[list[Factor]]) -> None:
    """Refuse a wide design before formulaic spends minutes on its reference levels.

    A term spans each subset of its categories, and each such margin takes a column.
    """
    margins: set[frozenset[Factor]] = set()
    for term in products:
        numbers = frozenset(factor for factor in term if factor.levels is None)
        categories = [factor for factor in term if factor.levels is not None]
        for size in range(len(categories) + 1):
            margins.update(map(numbers.union, itertools.combinations(categories, size)))
        if len(margins - {frozenset()}) > MOST_COLUMNS:
            raise InputError(
                f"The design has over {MOST_COLUMNS} columns, the limit. Use fewer "
                "levels or interactions."
            )


class TermMatrix:
    """The design of some terms. Each column is a product of factors' columns."""

    def __init__(self, terms: Terms, scope: Scope, latents: list[str]) -> None:
        self._terms = terms
        as_in_r = scope.dialect.version > 2 and "ns" not in scope.own_functions
        bare = _without_margins(terms) if as_in_r else {}
        self._factors = {
            e: Factor(bare.get(e, e), scope, latents) for e in terms.factors
        }
        self.factors = list(self._factors.values())
        self.offsets = [self._factors[expression] for expression in terms.offsets]
        self.products: list[Product] = []
        self.names: list[str] = []

    @property
    def separable(self) -> bool:
        """Whether no factor mixes the latent variable with a column."""
        mixed = any(f.has_latent and f.has_columns for f in self.factors)
        return not mixed and not any(f.has_latent for f in self.offsets)

    def learn(self, table: Table, x: Supplied, *, intercept: bool = True) -> None:
        """Fix the factors' states and the columns, with ``x`` standing in for X."""
        for factor in self.factors:
            factor.variable.require_finite(factor.learn(table, x), table)
        for offset in self.offsets:
            if offset.levels is not None or len(offset.names(False)) > 1:
                raise InputError(f"{offset.label} must be one number for each row.")
        structure = [term for term in self._structure() if term or intercept]
        width = sum(
            np.prod([float(len(factor.names(reduced))) for factor, reduced in term])
            for term in structure
        )
        if width > MOST_COLUMNS:
            raise InputError(
                f"The design would have {width:,.0f} columns and the limit is "
                f"{MOST_COLUMNS}. Use fewer levels or interactions."
            )
        require_memory(4 * width * len(table), "The design")
        for term in structure:
            choices = [
                [Piece(factor, reduced, k) for k in range(len(factor.names(reduced)))]
                for factor, reduced in reversed(term)
            ]
            self.products += [pieces[::-1] for pieces in itertools.product(*choices)]
        self.names = [
            ":".join(p.factor.names(p.reduced)[p.position] for p in product)
            or "Intercept"
            for product in self.products
        ]

    def _structure(self) -> list[list[tuple[Factor, bool]]]:
        """Ask formulaic which categories need a reference level in which term."""
        products = [[self._factors[e] for e in term] for term in self._terms.products]
        if all(factor.levels is None for factor in self.factors):
            return [[(factor, False) for factor in product] for product in products]
        if any(sum(f.levels is not None for f in term) > 8 for term in products):
            raise InputError(
                f"Crossing over 8 categories exceeds the limit of {MOST_COLUMNS} "
                "design columns. Use fewer interactions."
            )
        _require_few_margins(products)
        names = {factor: f"f{k}" for k, factor in enumerate(self.factors)}
        stand_in = {
            name: [0.0, 1.0] if factor.levels is None else pd.Categorical(["a", "b"])
            for factor, name in names.items()
        }
        terms = [":".join(names[factor] for factor in term) or "1" for term in products]
        matrix = Formula(terms).get_model_matrix(pd.DataFrame(stand_in), output="numpy")
        return [
            [(self.factors[int(f.factor.expr[1:])], f.reduced) for f in scoped.factors]
            for row in matrix.model_spec.structure
            for scoped in row.scoped_terms
        ]

    def evaluate(self, products: Iterable[Product], table: Table, x: Supplied) -> Array:
        """Multiply out products at the table's rows, or at ``x`` alone."""
        products = list(products)
        out = np.ones((len(products), count_rows(table, x)))
        coded: dict[tuple[Factor, bool], Array] = {}
        for column, product in zip(out, products):
            for piece in product:
                factor, key = piece.factor, (piece.factor, piece.reduced)
                if key not in coded:
                    values = factor.values(table, x)
                    if not factor.has_latent:
                        factor.variable.require_finite(values, table)
                    coded[key] = factor.columns(values, piece.reduced)
                column *= coded[key][:, piece.position]
        return out.T

    def of_covariates(self, table: Table) -> Array:
        """Return each column's function of Z, (n, p)."""
        parts = (tuple(p for p in c if not p.factor.has_latent) for c in self.products)
        return self.evaluate(parts, table, None)

    @property
    def latent_parts(self) -> list[Product]:
        """Each column's function of X."""
        return [tuple(p for p in c if p.factor.has_latent) for c in self.products]

    def at_nodes(self, parts: Iterable[Product], x: Supplied) -> Array:
        """Evaluate functions of X alone."""
        return self.evaluate(parts, Table.empty(), x)

    def offset(self, table: Table, x: Supplied) -> Array:
        """Return the sum of the offsets."""
        parts = [(Piece(factor, False, 0),) for factor in self.offsets]
        return np.asarray(self.evaluate(parts, table, x).sum(axis=1))
