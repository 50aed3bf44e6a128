"""Points that integrate over a normal distribution of the latent variables."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import special

from meerr._arrays import Array, apply_rows, halton, root_rows
from meerr.core.calibration import NormalCalibration
from meerr.core.means import BoundMean
from meerr.core.problem import Problem
from meerr.core.structure import Polynomial

# Gauss-Hermite nodes along each axis, by the number of latent variables. More
# variables get quasi-random points.
_NODES = {1: 15, 2: 7, 3: 5}
_QUASI_RANDOM_POINTS = 128
_EVEN_POINTS = 100


def standard_points(
    d: int, nodes: int | None = None, *, halved: bool = False
) -> tuple[Array, Array]:
    """Return points (J, d) and probabilities that integrate over a standard normal.

    ``nodes`` is their number for one variable. ``halved`` keeps one of each opposite
    pair, which is enough for an even function.
    """
    if d in _NODES:
        axis, mass = special.roots_hermitenorm(nodes if nodes and d == 1 else _NODES[d])
        points = np.array(list(itertools.product(axis, repeat=d)))
        shares = np.prod(list(itertools.product(mass / mass.sum(), repeat=d)), axis=1)
    else:
        uniform = halton(d, _QUASI_RANDOM_POINTS // 2)
        points = special.ndtri(np.vstack([uniform, 1 - uniform[::-1]]))
        # Exact second moments make the rule exact for a quadratic.
        root = root_rows(np.cov(points.T, bias=True)[None])[0]
        points = points @ np.linalg.inv(root).T
        shares = np.full(len(points), 1 / len(points))
    if not halved:
        return points, shares
    # Opposite points stand equally far from the two ends of the list.
    pairs, middle = divmod(len(points), 2)
    kept = pairs + middle
    return points[:kept], shares[:kept] * np.append(np.full(pairs, 2), np.ones(middle))


def normal_points(
    problem: Problem, mean: Array, covariance: Array
) -> Iterator[tuple[Array, float]]:
    """Yield values (n, d) and probabilities that integrate over each row's normal."""
    root, d = root_rows(covariance), mean.shape[1]
    certain = np.zeros((1, d)), np.ones(1)
    points, shares = standard_points(d) if covariance.any() else certain
    if problem.jumps and covariance.any():  # Gauss's few nodes would misplace a step
        shares = np.full(_EVEN_POINTS, 1 / _EVEN_POINTS)
        even = (np.cumsum(shares) - shares / 2)[:, None]
        points = special.ndtri(np.hstack([even, halton(d, _EVEN_POINTS)[:, 1:]]))
    for point, share in zip(points, shares):
        yield mean + apply_rows(root, point[None]), share


def expected_mean(
    problem: Problem, theta: Array, calibration: NormalCalibration
) -> BoundMean:
    """Return the predictor with each term at its expectation given the readings."""
    mean, covariance = calibration.posterior(problem, theta)
    if polynomial := Polynomial.of(problem):
        curves = polynomial.expected_curves(mean, covariance)
        return problem.curve_mean.with_curves(curves)
    points = normal_points(problem, mean, covariance)
    defined = ((problem.defined_argument(x, theta), share) for x, share in points)
    return problem.mean.averaged(defined)
