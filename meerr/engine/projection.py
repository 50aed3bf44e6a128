"""The integral equations, solved as one small least-squares system for a row."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, slices
from meerr.design.problem import Joint, Rows
from meerr.distributions.lattice import line_rule
from meerr.distributions.laws import ErrorLaw
from meerr.engine.nodes import SPACING, Grid, Pace
from meerr.engine.posterior import Stratum

# The ridge has a part relative to each spline's mass, and a part in rows, which damps
# corrections that a flexible working density has already made as far as the rows can.
RIDGE, RIDGE_ROWS = 1e-6, 0.03
_TILE, _RUN = 48, 96  # outcomes, and nodes, that are multiplied at once


@dataclass(frozen=True)
class Lattice:
    """Measurement values to integrate over, with the nodes that can produce them."""

    w: Array
    weights: Array
    grid: Grid
    window: tuple[float, float]
    ridge: float


def measurement_rule(
    joint: Joint, law: ErrorLaw, sd: float, refine: float
) -> tuple[Array, Array]:
    """Return measurement values and weights for one error sd.

    With X and Y integrated out, what remains varies no faster than the splines, so a
    small error does not call for a fine rule.
    """
    splines = joint.working.splines
    lower, upper = splines.support
    refine *= joint.refine
    if sd < np.diff(splines.knots).min() / 5:
        edges = splines.subdivide(int(np.ceil(6 * refine)))
        return (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    step = SPACING / (refine * min(law.sharpness, 2.0))
    z, weights = line_rule(0, (upper - lower) / sd, step, law.reach - 2)
    return lower + z * sd, weights * sd


def build_lattice(
    joint: Joint, stratum: Stratum, sd: float, pace: Pace, n: int
) -> Lattice:
    """Lay out the integration for rows of one stratum with one error sd."""
    ridge = RIDGE_ROWS / n if joint.working.flexible else 0.0
    if stratum.ruler is None:
        w, weights = measurement_rule(joint, stratum.law, 0.0, 1.0)
        return Lattice(w, weights, Grid.on(joint, w, weights), pace.window, ridge)
    w, weights = measurement_rule(joint, stratum.law, sd, 1.0)
    nodes = stratum.ruler.near(w, stratum.law.reach * sd, bounded=True)
    return Lattice(w, weights, Grid.on(joint, *nodes), pace.window, ridge)


@dataclass(frozen=True)
class System:
    """The projection onto ``b(O) = E*[B(X) | O]``, for one row's covariates."""

    gram: Array  # (K, K), A = E*[b b']
    solver: Array  # (K, K), from an event's probability given X to its coefficients
    score: Array  # (K, Q), a in A a = E*[b S*']
    score_variance: Array  # (Q,), of the efficient scores
    closeness: Array  # (K,), the projection of a smooth stand-in for coverage


def project(
    joint: Joint,
    row: Rows,
    stratum: Stratum,
    lattice: Lattice,
    with_sd: bool,
    probe: bool = False,
) -> System:
    """Solve ``A a = E*[b S*']``, so that ``S* - a'b`` has mean zero given X and Z.

    On the lattice of measurements and outcomes, every numerator of ``b`` and ``S*``
    is a product of a measurement kernel, the working density and an outcome kernel.
    ``probe`` also projects the stand-in for coverage.
    """
    grid, working, family = lattice.grid, joint.working, joint.family
    size = working.splines.size
    log = grid.basis @ (working.coefficients + row.tilt[0] * working.splines.line)
    prior = np.exp(np.maximum(log - log.max(), -150) + grid.log_weight)
    if stratum.ruler is None:
        return _exact_system(joint, row, grid, prior / prior.sum(), with_sd)

    z = (lattice.w - grid.x[:, None]) / row.sd[0]
    near = np.abs(z) < stratum.law.reach + 1
    kernel = np.zeros(z.shape)
    kernel[near] = np.exp(stratum.law.logpdf(z[near]))
    kernel *= prior[:, None]
    kernel *= lattice.weights / (kernel @ lattice.weights).sum()
    by_sd = None
    if with_sd:
        blur = row.sd[0] ** 2 * working.blur(grid.x) @ row.tilt[0] ** np.arange(3)
        by_sd = kernel * (stratum.law.scale_score(z) - blur[:, None])

    loadings = row.loadings[0].copy()
    if joint.shifts:
        loadings[0] = 0
    eta = grid.curves @ loadings
    mean = joint.mean(eta)
    gradient = np.ascontiguousarray(grid.curves.T * joint.slope(eta, mean))
    stable = family.stabilize(mean, joint.sigma)
    low, high = np.clip([stable.min(), stable.max()], *lattice.window)
    y, y_weights = family.outcomes(low, high, joint.sigma, SPACING / joint.refine)
    y_stable = family.stabilize(family.clip(y), joint.sigma)
    reach = np.inf if len(y) <= _TILE else family.reach(joint.sigma)
    if probe:
        center, width = _predictive(kernel, mean, family.variance(mean, joint.sigma))

    at_sigma = size + len(loadings)
    moments = np.zeros((at_sigma + with_sd + 2,) * 2)
    for tile in slices(len(y), -(-len(y) // -(-len(y) // _TILE))):
        low, high = y_stable[tile][[0, -1]]
        reached = np.flatnonzero((stable > low - reach) & (stable < high + reach))
        if not len(reached):
            continue
        outcome, window = y[tile, None], _span(near[reached])
        log_weights = np.log(y_weights[tile, None])
        sums = np.zeros((len(moments), len(outcome), window.stop - window.start))
        for run in slices(len(reached), _RUN * _TILE // len(outcome)):
            nodes = reached[run]
            density = family.logpdf(outcome, mean[nodes], joint.sigma)
            density += log_weights
            # Zero, not a floor: the scores of impossible outcomes can be vast.
            density = np.exp(density, out=np.zeros(density.shape), where=density > -50)
            by_mean, by_sigma = family.scores(outcome, mean[nodes], joint.sigma)
            # A run of nodes meets only a few splines and a few measurements.
            splines, close = _span(grid.basis[nodes] > 0), _span(near[nodes])
            part = sums[:, :, close.start - window.start : close.stop - window.start]
            left, basis = kernel[nodes, close], grid.basis[nodes, splines].T.copy()
            part[splines] += (density * basis[:, None]) @ left
            by_curve = (density * by_mean) * gradient.take(nodes, axis=1)[:, None]
            part[size:at_sigma] += by_curve @ left
            part[at_sigma] += (density * by_sigma) @ left
            if by_sd is not None:
                part[-2] += density @ by_sd[nodes, close]
        mass = sums[:size].sum(axis=0)
        if probe:
            sums[-1] = mass * np.exp(-0.5 * ((outcome - center[window]) / width) ** 2)
        sums /= np.sqrt(mass + 1e-200)
        flat = sums.reshape(len(sums), -1)
        moments += flat @ flat.T

    gram = moments[:size, :size]
    inverse, solver = _invert(gram, lattice.ridge)
    solved = inverse @ moments[:size, size:]
    explained = np.einsum("kq,kq->q", solved, moments[:size, size:])
    variance = np.diag(moments)[size:] - explained
    return System(gram, solver, solved[:, :-1], variance[:-1], solved[:, -1])


def _span(marks: Array) -> slice:
    """Return the columns from the first to the last that any row marks."""
    marked = np.flatnonzero(marks.any(axis=0))
    return slice(marked[0], marked[-1] + 1) if len(marked) else slice(0, 0)


def _predictive(
    kernel: Array, mean: Array, variance: Array | float
) -> tuple[Array, float]:
    """Return E*(Y | w) along the lattice, and the overall sd of Y about it."""
    mass = kernel.sum(axis=0) + 1e-300
    center = mean @ kernel / mass
    scatter = kernel.sum(axis=1) @ (mean**2 + variance) - mass @ center**2
    return center, float(np.sqrt(scatter))


def _exact_system(
    joint: Joint, row: Rows, grid: Grid, prior: Array, with_sd: bool
) -> System:
    """With X observed, ``b = B(X)`` and the score needs no correction."""
    gram = grid.basis.T @ (prior[:, None] * grid.basis)
    (inverse, solver), count = _invert(gram, 1e-12), row.loadings.shape[1] + 1 + with_sd
    # Coverage still depends on the row, through the shape of its mean.
    level = joint.stable(grid.curves @ row.loadings[0])
    level = level - prior @ level if joint.shifts else level
    closeness = inverse @ (grid.basis.T @ (prior * np.tanh(level / 3)))
    return System(gram, solver, np.zeros((len(gram), count)), np.ones(count), closeness)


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
