"""The working posterior of the latent variable, for all rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array
from meerr.core.joint import Joint, Rows
from meerr.quadrature.block import RowBlock, Run
from meerr.quadrature.groups import ErrorGroup
from meerr.quadrature.integrand import Integrand
from meerr.quadrature.nodes import Grid
from meerr.quadrature.normal import quickest
from meerr.resources import in_threads


def _runs(joint: Joint, rows: Rows, layout: list[ErrorGroup]) -> Iterator[Run]:
    for group in layout:
        yield from Run.cut(joint, rows, _under(joint, rows, group))


def _under(joint: Joint, rows: Rows, group: ErrorGroup) -> ErrorGroup:
    """Bring a group's tables up to date. An exact row's node is its measurement."""
    if group.node_map is None:
        w = rows.w[group.index]
        if (w != group.grid.x).any():
            return replace(group, grid=Grid.at(joint, w, group.grid.log_weight))
    return replace(group, grid=group.grid.under(joint))


def integrands(
    joint: Joint, rows: Rows, layout: list[ErrorGroup]
) -> Iterator[Integrand]:
    """Yield the density of X, W and Z, for a run of rows at a time."""
    return (quickest(run, None) for run in _runs(joint, rows, layout))


def posteriors(
    joint: Joint, rows: Rows, layout: list[ErrorGroup]
) -> Iterator[RowBlock]:
    """Yield the posterior of X given W and Z."""
    for integrand in integrands(joint, rows, layout):
        yield from integrand.posteriors()


def _visit(
    visit: Callable[[Integrand], None],
    joint: Joint,
    rows: Rows,
    layout: list[ErrorGroup],
    y: Array | None,
) -> None:
    """Call a function on each run's integrand, in any order and in any thread."""
    runs = list(_runs(joint, rows, layout))

    def work(share: slice) -> None:
        for run in runs[share]:
            visit(quickest(run, y))

    in_threads(work, len(rows.w))


def predicted(joint: Joint, rows: Rows, layout: list[ErrorGroup]) -> Array:
    """Return ``E*(Y | W, Z)``."""
    out = np.empty(len(rows.w))

    def record(integrand: Integrand) -> None:
        out[integrand.at] = integrand.predicted()

    _visit(record, joint, rows, layout, None)
    return out


@dataclass(frozen=True)
class Expectations:
    """What the observed rows say under the working model."""

    log_likelihood: Array  # (n,)
    basis: Array  # (n, K), E*(B | O)
    scores: Array  # (n, Q), the basic working scores S*
    # (n, 1), what of the error sd's score X's density can mimic; or else (n, 0).
    nuisance_score: Array


def expectations(
    joint: Joint, rows: Rows, layout: list[ErrorGroup], y: Array
) -> Expectations:
    """Average the splines and the full-data scores over each row's posterior."""
    n, curves = rows.loadings.shape
    width = curves + max(rows.dispersion.shape[1], 1)
    width += joint.further_scores + joint.with_error_sd
    log_likelihood = np.empty(n)
    basis = np.zeros((n, joint.working.splines.size), order="F")
    scores = np.empty((n, width + joint.with_error_sd), order="F")

    def record(integrand: Integrand) -> None:
        at, own = integrand.at, basis[:, integrand.run.splines]
        log_likelihood[at], own[at], scores[at] = integrand.expectations()

    _visit(record, joint, rows, layout, y)
    return Expectations(log_likelihood, basis, scores[:, :width], scores[:, width:])
