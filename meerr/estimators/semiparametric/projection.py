"""The integral equations, solved as one small least-squares system for a row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array, ceil_div, slices
from meerr.core.joint import Joint, Rows
from meerr.distributions.error import ErrorDistribution
from meerr.distributions.family import Sigma
from meerr.distributions.trapezoid import line_rule, uneven_rule
from meerr.quadrature.groups import ErrorGroup, error_reach
from meerr.quadrature.nodes import SPACING, Grid, MeanSteepness, NodeMap, widest_error
from meerr.resources import spent

# The ridge has a part relative to each spline's mass, and a part in rows, which damps
# corrections that a flexible working density has already made as far as the rows can.
RIDGE = 1e-6
RIDGE_ROWS = 0.03
_TILE = 48  # outcomes that are multiplied at once
_RUN = 96  # and nodes
# The fixed cost of a projection, and of a run, in outcomes times nodes.
_FIXED_WORK = 10_000
_RUN_WORK = 2000
_UNEVEN_WORK = 50_000  # of laying out outcomes whose sd varies
_SUMS_PER_WORK = 20
_OWN_NODES = 1.2  # an sd against its group's least, from which fewer nodes will do
_LEAST_LOG_DENSITY = -50.0
_LEAST_PROBABILITY = 1e-14  # of a reading


@dataclass(frozen=True)
class ProjectionGrid:
    """Measurement values to integrate over, with the nodes that can produce them."""

    w: Array
    weights: Array
    grid: Grid
    window: tuple[float, float]
    ridge: float
    outcomes: tuple[Array, Array] | None = None  # values and weights, if sds vary


def _is_small(joint: Joint, sd: float) -> bool:
    """Whether an error is small beside the splines' knots."""
    knots = joint.working.splines.knots
    return bool(sd * widest_error(joint) < np.diff(knots).min() / 5)


def measurement_rule(
    joint: Joint, distribution: ErrorDistribution, sd: float, refine: float
) -> tuple[Array, Array]:
    """Return measurement values and weights for one error sd.

    With X and Y integrated out, what remains varies no faster than the splines, so a
    small error does not call for a fine rule.
    """
    splines = joint.working.splines
    lower, upper = splines.support
    refine *= joint.refine
    if _is_small(joint, sd):
        edges = splines.subdivide(int(np.ceil(6 * refine)))
        return (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    if joint.sd_profile is not None:
        x = splines.subdivide(4)
        widths = sd * joint.sd_profile(x)
        return uneven_rule(x, widths, 0.8 * SPACING / refine, distribution.reach - 2)
    step = SPACING / (refine * min(distribution.sharpness, 2.0))
    z, weights = line_rule(0, (upper - lower) / sd, step, distribution.reach - 2)
    return lower + z * sd, weights * sd


def projection_grid(
    joint: Joint,
    group: ErrorGroup,
    sd: float,
    steepness: MeanSteepness,
    n: int,
    finer: float = 1.0,
) -> ProjectionGrid:
    """Lay out the integration for rows of one group with one error sd."""
    ridge = RIDGE_ROWS / n if joint.working.flexible else 0.0
    if group.node_map is None:
        w, weights = measurement_rule(joint, group.distribution, 0.0, 1.0)
        grid = Grid.on(joint, w, weights)
        return ProjectionGrid(w, weights, grid, steepness.window, ridge)
    w, weights = measurement_rule(joint, group.distribution, sd, finer)
    reach = max(group.distribution.reach, error_reach(joint, group.distribution))
    reach *= sd * widest_error(joint)
    node_map = group.node_map
    if sd > _OWN_NODES * node_map.sd and _is_small(joint, sd):
        node_map = NodeMap(joint, steepness, group.distribution, sd)
    nodes = node_map.near(w, reach, bounded=True)
    return ProjectionGrid(w, weights, Grid.on(joint, *nodes), steepness.window, ridge)


@dataclass(frozen=True)
class System:
    """The projection onto ``b(O) = E*[B(X) | O]``, for one row's covariates."""

    gram: Array  # (K, K), A = E*[b b']
    solver: Array  # (K, K), from an event's probability given X to its coefficients
    score: Array  # (K, Q), a in A a = E*[b S*']
    covariance: Array  # (Q, Q), of the efficient scores; 0 for an exact row
    closeness: Array  # (K,), the projection of a smooth stand-in for coverage
    work: float = _FIXED_WORK  # in outcomes times nodes
    row: Rows | None = None  # that it was solved for


@dataclass(frozen=True)
class _Conditional:
    """One row's outcome distribution along the nodes."""

    mean: Array
    gradient: Array  # (T, J), of the mean in the loadings
    sigma: Sigma

    @classmethod
    def of(cls, joint: Joint, row: Rows, grid: Grid) -> "_Conditional":
        loadings = row.loadings[0].copy()
        if joint.is_additive:
            loadings[0] = 0
        eta = grid.curves @ loadings
        mean = joint.outcome.response(eta)
        gradient = grid.curves.T * joint.outcome.slope(eta, mean)
        sigma = joint.sigma_at(row.dispersion, grid.dispersion)
        if not isinstance(sigma, float):
            sigma = sigma[0] if sigma.size > 1 else sigma.item()
        return cls(mean, np.ascontiguousarray(gradient), sigma)

    def sigma_at(self, nodes: Array) -> Sigma:
        return self.sigma if isinstance(self.sigma, float) else self.sigma[nodes]


def with_outcomes(joint: Joint, row: Rows, lattice: ProjectionGrid) -> ProjectionGrid:
    """Fix one row's outcome values, where an sd that moves with X makes them uneven."""
    if joint.dispersion_curves is None:
        return lattice
    spent(_UNEVEN_WORK)
    family = joint.family
    own = _Conditional.of(joint, row, lattice.grid)
    sigma = own.sigma * np.ones(len(own.mean))
    centers = np.clip(family.stabilize(own.mean, joint.sigma), *lattice.window)
    above = family.restore(family.stabilize(own.mean, sigma) + 1, sigma)
    widths = family.stabilize(above, joint.sigma)
    widths = widths - family.stabilize(own.mean, joint.sigma)
    reach = family.reach(float(np.median(sigma)))
    stable, weights = uneven_rule(centers, widths, 0.9 * SPACING / joint.refine, reach)
    step = 1e-4
    rise = family.restore(stable + step, joint.sigma)
    rise -= family.restore(stable - step, joint.sigma)
    y = family.restore(stable, joint.sigma)
    return replace(lattice, outcomes=(y, weights * rise / (2 * step)))


def project(
    joint: Joint,
    row: Rows,
    group: ErrorGroup,
    lattice: ProjectionGrid,
    *,
    probe: bool = False,
) -> System:
    """Solve ``A a = E*[b S*']``, so that ``S* - a'b`` has mean zero given X and Z.

    This is the integral equation of Tsiatis and Ma, *Locally efficient semiparametric
    estimators for functional measurement error models*, with its solution expanded in
    splines. ``probe`` also projects the stand-in for coverage.
    """
    grid, working = lattice.grid.under(joint), joint.working
    size = working.splines.size
    log = grid.basis @ (working.coefficients + row.tilt[0] * working.splines.line)
    prior = np.exp(np.maximum(log - log.max(), -150) + grid.log_weight)
    if group.node_map is None:
        return _exact_system(joint, row, grid, prior / prior.sum())
    lattice = replace(lattice, grid=grid)
    moments, work = _moments(joint, row, group, lattice, prior, probe)
    spent(work)
    gram = moments[:size, :size]
    inverse, solver = _invert(gram, lattice.ridge)
    solved = inverse @ moments[:size, size:]
    covariance = moments[size:, size:] - solved.T @ moments[:size, size:]
    score, closeness = solved[:, :-1], solved[:, -1]
    return System(gram, solver, score, covariance[:-1, :-1], closeness, work, row)


def _score_count(joint: Joint, row: Rows) -> int:
    dispersion = max(row.dispersion.shape[1], 1)
    further = joint.further_scores + joint.with_error_sd
    return int(row.loadings.shape[1] + dispersion + further)


def _outcome_tiles(
    joint: Joint, own: _Conditional, lattice: ProjectionGrid
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield runs of outcome values, their weights, and the nodes that reach them."""
    family = joint.family
    sigma = own.sigma if isinstance(own.sigma, float) else joint.sigma
    stable = family.stabilize(own.mean, sigma)
    window = np.multiply(lattice.window, joint.sigma / sigma)
    if lattice.outcomes is None:
        low, high = np.clip([stable.min(), stable.max()], *window)
        y, weights = family.outcomes(low, high, sigma, SPACING / joint.refine)
    else:
        y, weights = lattice.outcomes
    y_stable = family.stabilize(family.clip(y), sigma)
    if joint.ripples:
        kept = _before_unresolved(y_stable, stable, window)
        y, weights, y_stable = y[kept], weights[kept], y_stable[kept]
    reach = family.reach(sigma) * (own.sigma / sigma) if len(y) > _TILE else np.inf
    for tile in slices(len(y), ceil_div(len(y), ceil_div(len(y), _TILE))):
        low, high = y_stable[tile][[0, -1]]
        near = (stable > low - reach) & (stable < high + reach)
        if len(y) > _TILE and np.isinf(reach).all():  # only the density can tell
            nearest = np.clip(own.mean, *y[tile][[0, -1]])
            near = family.logpdf(nearest, own.mean, own.sigma) > _LEAST_LOG_DENSITY
        reached = np.flatnonzero(near)
        if len(reached):
            yield y[tile, None], weights[tile, None], reached


def _before_unresolved(outcomes: Array, means: Array, window: Array) -> Array:
    """Mark the outcomes that stop short of any means beyond the window.

    A heavy tail's sparse outcomes would hit or miss those means by chance, and the
    score would ripple as the coefficients move them.
    """
    low = window[0] if means.min() < window[0] else -np.inf
    high = window[1] if means.max() > window[1] else np.inf
    return (outcomes >= low) & (outcomes <= high)


def _moments(
    joint: Joint,
    row: Rows,
    group: ErrorGroup,
    lattice: ProjectionGrid,
    prior: Array,
    probe: bool,
) -> tuple[Array, float]:
    """Return ``E*[v v']`` for ``v = (b, S*, the stand-in for coverage)``, and the work.

    On the lattice of measurements and outcomes, every numerator of ``v`` is a product
    of the error's density, the working density and the outcome's density.
    """
    grid, family, distribution = lattice.grid, joint.family, group.distribution
    z = (lattice.w - grid.x[:, None]) / row.sd[0]
    if grid.sd_profile is not None:
        z /= grid.sd_profile[:, None]
        prior = prior / grid.sd_profile
    if joint.reading is None:
        near = np.abs(z) < distribution.reach + 1
        of_w = np.zeros(z.shape)
        of_w[near] = np.exp(distribution.logpdf(z[near]))
        of_w *= lattice.weights
    else:
        of_w = joint.reading.possible(row.detail[0], grid.x)
        near = of_w > _LEAST_PROBABILITY
    of_w = of_w * prior[:, None]
    of_w /= of_w.sum()
    if joint.with_error_sd:
        nuisance = joint.working.nuisance_score(grid.x) @ row.tilt[0] ** np.arange(3)
        mimicked = row.sd[0] ** 2 * nuisance[:, None]
        by_sd = of_w * (distribution.scale_score(z) - mimicked)
    own = _Conditional.of(joint, row, grid)
    if probe:
        variance = family.variance(own.mean, own.sigma)
        center, width = _predictive(of_w, own.mean, variance)

    of_splines, of_readings = _spans(grid.basis > 0), _spans(near)
    size = joint.working.splines.size
    at_sigma = size + len(own.gradient)
    at_others = at_sigma + grid.dispersion.shape[1]
    moments = np.zeros((size + _score_count(joint, row) + 1,) * 2)
    work = _FIXED_WORK + of_w.size * (joint.reading is not None)
    for outcome, weights, reached in _outcome_tiles(joint, own, lattice):
        window = of_readings(reached)
        sums = np.zeros((len(moments), len(outcome), window.stop - window.start))
        for nodes in _runs(reached, _RUN * _TILE // len(outcome)):
            work += _RUN_WORK + len(outcome) * len(nodes)
            mean, sigma = own.mean[nodes], own.sigma_at(nodes)
            log = family.logpdf(outcome, mean, sigma) + np.log(weights)
            # Zero, not a floor: the scores of impossible outcomes can be vast.
            possible = log > _LEAST_LOG_DENSITY
            density = np.exp(log, out=np.zeros(log.shape), where=possible)
            x = grid.x[nodes]
            others = joint.scores(outcome, mean, sigma, x)
            by_mean, by_sigma = next(others), next(others)
            # A run of nodes meets only a few splines and a few measurements.
            splines, close = of_splines(nodes), of_readings(nodes)
            part = sums[:, :, close.start - window.start : close.stop - window.start]
            left = of_w[nodes, close]
            basis = grid.basis[nodes, splines].T.copy()
            part[splines] += _product(density * basis[:, None], left)
            gradient = own.gradient.take(nodes, axis=1)
            part[size:at_sigma] += _product(density * by_mean * gradient[:, None], left)
            dispersion = grid.dispersion[nodes].T
            part[at_sigma:at_others] += density * by_sigma * dispersion[:, None] @ left
            for k, values in enumerate(others, at_others):
                part[k] += (density * values) @ left
            if joint.with_error_sd:
                part[-2] += density @ by_sd[nodes, close]
        work += sums.size // _SUMS_PER_WORK
        mass = sums[:size].sum(axis=0)
        if probe:
            sums[-1] = mass * np.exp(-0.5 * ((outcome - center[window]) / width) ** 2)
        sums /= np.sqrt(mass + 1e-200)
        flat = sums.reshape(len(sums), -1)
        moments += flat @ flat.T
    return moments, work


def _runs(nodes: Array, most: int) -> Iterator[Array]:
    """Cut nodes into even runs, apart where a curve leaves the outcomes and returns."""
    for piece in np.split(nodes, np.flatnonzero(np.diff(nodes) > most // 2) + 1):
        size = ceil_div(len(piece), ceil_div(len(piece), most))
        yield from (piece[run] for run in slices(len(piece), size))


def _product(stack: Array, matrix: Array) -> Array:
    """Return ``stack @ matrix`` as one product, which is quicker than many."""
    flat = stack.reshape(-1, stack.shape[-1]) @ matrix
    return np.asarray(flat.reshape(*stack.shape[:-1], matrix.shape[1]))


def _spans(marks: Array) -> Callable[[Array], slice]:
    """Return a map from some rows to the first and last column that they mark."""
    width, marked = marks.shape[1], marks.any(axis=1)
    first = np.where(marked, marks.argmax(axis=1), width)
    last = np.where(marked, width - marks[:, ::-1].argmax(axis=1), 0)

    def span(rows: Array) -> slice:
        start, stop = first[rows].min(), last[rows].max()
        return slice(start, stop) if start < stop else slice(0, 0)

    return span


def _predictive(
    kernel: Array, mean: Array, variance: Array | float
) -> tuple[Array, float]:
    """Return E*(Y | w) along the lattice, and the overall sd of Y about it."""
    mass = kernel.sum(axis=0) + 1e-300
    center = mean @ kernel / mass
    scatter = kernel.sum(axis=1) @ (mean**2 + variance) - mass @ center**2
    return center, float(np.sqrt(scatter))


def _exact_system(joint: Joint, row: Rows, grid: Grid, prior: Array) -> System:
    """With X observed, ``b = B(X)`` and the score needs no correction."""
    gram = grid.basis.T @ (prior[:, None] * grid.basis)
    inverse, solver = _invert(gram, 1e-12)
    count = _score_count(joint, row)
    # Coverage still depends on the row, through the shape of its mean.
    level = joint.stable(grid.curves @ row.loadings[0])
    level = level - prior @ level if joint.is_additive else level
    closeness = inverse @ (grid.basis.T @ (prior * np.tanh(level / 3)))
    correction = np.zeros((len(gram), count))
    return System(
        gram, solver, correction, np.zeros((count, count)), closeness, row=row
    )


def _invert(gram: Array, ridge: float) -> tuple[Array, Array]:
    """Return the inverse of ``A + R``, and that times ``diag(E*B) + R``.

    The ridge R shrinks the score's correction towards none, and the coverage's
    towards the working model's own probability, so that a certain event stays certain.
    """
    mass = gram.sum(axis=1) + 1e-150
    diagonal = RIDGE * mass + ridge
    scale = np.sqrt(np.outer(mass + diagonal, mass + diagonal))
    inverse = np.linalg.inv((gram + np.diag(diagonal)) / scale) / scale
    return inverse, inverse * (mass + diagonal)
