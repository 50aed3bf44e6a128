"""Changes to a specification that depend on the data or on the caller's constants."""

import ast
import copy
from dataclasses import replace

import numpy as np
from scipy import optimize

from meerr._arrays import Array
from meerr.data.options import Options
from meerr.data.table import Table
from meerr.data.visits import Visits
from meerr.distributions.boxcox import boxcox
from meerr.errors import FitError, InputError, MeerrError
from meerr.formula.expression import Expression, called
from meerr.formula.measurement import AdditivePart, Part
from meerr.formula.specification import Specification
from meerr.formula.terms import Terms
from meerr.measurement.additive import power_equation
from meerr.measurement.base import constant
from meerr.measurement.classical import Classical
from meerr.measurement.kinds import MEASUREMENTS
from meerr.measurement.occasions import Occasions
from meerr.measurement.shifts import without_shifts
from meerr.terms.censoring import is_censored
from meerr.terms.scope import Scope

_POWERS = np.linspace(-1.5, 2.5, 17)  # among which a Box-Cox power is bracketed


def with_offsets(
    spec: Specification, offset: str | None, exposure: str | None
) -> Specification:
    """Add the columns of ``offset=`` and ``exposure=`` to the mean."""
    source = spec.outcome.expression.source
    trees: list[ast.expr] = [ast.Name(offset, ast.Load())] if offset else []
    if exposure:
        column = ast.Name(exposure, ast.Load())
        trees.append(ast.Call(ast.Name("log", ast.Load()), [column], []))
    if not trees:
        return spec
    if not isinstance(spec.mean, Terms):
        raise source.error("A written mean takes no offset= or exposure=. Write it in.")
    added = tuple(Expression.of_tree(tree, source) for tree in trees)
    return replace(spec, mean=replace(spec.mean, offsets=spec.mean.offsets + added))


def _is_exact(part: Part, scope: Scope) -> bool:
    if not isinstance(part, AdditivePart) or any(map(is_censored, part.readings)):
        return False
    plain = len(part.readings) == 1 and not part.bias and part.slope.label == "1"
    size = part.error.size
    if not plain or part.scale or not all(scope.origin(n) for n in size.variables):
        return False
    try:
        return constant(size, scope) == (part.error.kind == "reliability")
    except MeerrError:
        return False


def without_exact(spec: Specification, scope: Scope) -> tuple[Specification, list[str]]:
    """Turn latent variables that have no error into covariates, and name them.

    One is always kept.
    """
    exact = {p.latent: p.readings[0] for p in spec.latents if _is_exact(p, scope)}
    if exact and len(exact) == len(spec.latents):
        del exact[spec.latents[0].latent]

    def substitute(node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Name) and node.id in exact:
            return copy.deepcopy(exact[node.id].tree)
        return node

    if not exact:
        return spec, []
    latents = tuple(part for part in spec.latents if part.latent not in exact)
    return replace(spec.rewritten(substitute), latents=latents), list(exact)


def needs_power(part: AdditivePart) -> bool:
    """Whether the part has a Box-Cox transform."""
    called = {name for reading in part.readings for name in reading.functions}
    read = part.kind == "classical" and "boxcox" in called
    return read or part.scale == "boxcox"


def estimate_power(reader: Classical, tables: list[Table], weights: Array) -> float:
    """Find the power at which the replicates' scatter does not depend on their level.

    The readings have the power 1, so that they are the raw ones less 1.
    """
    part = reader.part
    each = [(Visits.of(table), reader.values(table) + 1) for table in tables]
    df = np.concatenate([visits.count(raw) for visits, raw in each]) - 1
    weights = np.append(weights, np.ones(len(df) - len(weights)))
    all_boxcox = all(called(r.tree) == "boxcox" for r in part.readings)
    if np.count_nonzero(df > 0) < 10 or not all_boxcox:
        raise part.source.error(
            "The Box-Cox power is estimated from replicates in at least 10 rows, as "
            "in boxcox(w1) + boxcox(w2) ~ boxcox(X) + N(0, s). Or state it: "
            "boxcox(W, 0.3)."
        )
    repeated, visits = df > 0, [own for own, _ in each]
    middle = np.nanmedian(np.hstack([raw for _, raw in each]))

    def equation(power: float) -> float:
        values = [boxcox(raw / middle, power) for _, raw in each]
        if part.shifted:
            values = without_shifts(list(zip(visits, values)))
        parts = list(map(Visits.about_their_mean, visits, values))
        mean, within_ss = np.hstack(parts)[:, repeated]
        terms = power_equation(mean, within_ss, df[repeated], weights[repeated])
        return float(terms.sum())

    signs = np.sign([equation(power) for power in _POWERS])
    crossings = np.flatnonzero(np.diff(signs) > 0)
    if not len(crossings):
        raise FitError(
            f"No Box-Cox power from {_POWERS[0]:g} to {_POWERS[-1]:g} makes the error "
            f"of {reader.name} even. Let its sd depend on it, as in N(0, exp(a + "
            f"b*{reader.name}))."
        )
    k = min(crossings, key=lambda k: abs(_POWERS[k] - 0.5))
    return float(optimize.brentq(equation, *_POWERS[k : k + 2], xtol=1e-12))


def with_power(spec: Specification, part: AdditivePart, power: float) -> Specification:
    """Give the power to each ``boxcox`` of the part's readings or latent variable."""
    value = ast.Constant(power)

    def of_reading(node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Call) and called(node) == "boxcox":
            return ast.Call(node.func, [node.args[0], value], [])
        return node

    def of_latent(node: ast.expr) -> ast.expr:
        bare = ast.unparse(node) == f"boxcox({part.latent})"
        return of_reading(node) if bare else node

    settled = replace(
        part,
        readings=tuple(reading.rewritten(of_reading) for reading in part.readings),
        power=Expression.of_tree(value, part.source),
        power_estimated=part.power is None,
    )
    latents = tuple(settled if p.latent == part.latent else p for p in spec.latents)
    return replace(spec.rewritten(of_latent), latents=latents)


def with_occasions(spec: Specification, options: Options) -> Specification:
    """Mark the latent covariates' replicates as ``shift=`` and ``repeats=`` say."""
    calibrates = options.repeats == "calibration"
    if not (options.shift or calibrates or options.chosen_repeats):
        return spec
    option = "shift=True" if options.shift else 'repeats="calibration"'

    def marked(part: Part) -> Part:
        replicated = len(part.readings) > 1 or options.subject is not None
        if not isinstance(part, AdditivePart) or not replicated:
            return part
        first_only = calibrates or part.latent in options.chosen_repeats
        if not (options.shift or first_only):
            return part
        own = replace(part, shifted=options.shift, first_only=first_only)
        plain = next(kind for kind in MEASUREMENTS if kind.serves(own)) is Occasions
        if not plain or part.latent in spec.means_of_members:
            raise part.source.error(
                f"{option} is for plain replicates: uncensored, with a classical error "
                "whose sd does not depend on the true value, and not in the mean. "
                "Leave it out, or for an sd that grows, use log or boxcox."
            )
        return own

    latents = tuple(map(marked, spec.latents))
    if latents == spec.latents:
        raise InputError(
            f"{option} is for replicates of a covariate, as in w1 + w2 ~ X + N(0, s). "
            "Leave it out."
        )
    return replace(spec, latents=latents)
