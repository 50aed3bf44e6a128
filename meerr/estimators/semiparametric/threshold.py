"""The efficient threshold, its variance, its small-sample correction, and the check."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from meerr._arrays import Array, average
from meerr._subsample import is_large, subsample
from meerr.core.influence import Influence
from meerr.errors import FitError
from meerr.estimators.semiparametric.coverage import Coverage
from meerr.estimators.semiparametric.estimate import Estimate
from meerr.inference.covariance import degrees_of_freedom, variance
from meerr.intervals.regions import Region
from meerr.intervals.threshold import Check, Threshold

_SHARE_ROWS = 5000


def solve(
    coverage: Callable[[float], float],
    level: float,
    guess: float,
    step: float,
    least: float,
) -> float:
    """Return the ``zeta`` near a guess at which coverage reaches the level."""
    if level > 1 - 0.999e-6:
        raise FitError(
            "The integrals cannot resolve an alpha below 1e-6. Use a larger one."
        )
    known: dict[float, float] = {}

    def excess(zeta: float) -> float:
        if zeta not in known:
            # On the probit scale the curve is nearly straight.
            probit = special.ndtri(np.clip([coverage(zeta), level], 1e-12, 1 - 1e-12))
            known[zeta] = probit[0] - probit[1]
        return known[zeta]

    tolerance, near = 1e-6 * step, guess
    direction = -1.0 if excess(guess) > 0 else 1.0
    for _ in range(40):
        far = max(near + direction * step, least)
        if excess(far) * direction >= 0:
            root = optimize.brentq(excess, near, far, xtol=tolerance)
            return float(root + 2 * tolerance)  # past the jump, if coverage has one
        if far == least:
            return least
        near, step = far, 2 * step
    raise FitError(
        f"The estimated coverage never reaches {level:.6g}. Use a less extreme alpha, "
        "or calibration='empirical'."
    )


@dataclass(frozen=True)
class Solved:
    """The root of the estimating equation, with what the check needs."""

    threshold: Threshold  # corrected for small samples
    root: float
    terms: Array  # (n,), c'E*(B | O_i)
    gradient: Array  # of their mean in theta, with the regions held


def efficient_threshold(
    coverage: Coverage,
    region: Region,
    perturbed: list[Region] | None,
    alpha: float,
    guess: float,
    step: float,
) -> Solved:
    """Solve ``mean_i c'E*(B | O_i) = 1 - alpha``, and find the variance of the root.

    With ``psi`` that term, ``v* = var(psi + gradient' influence) / (dpsi/dzeta)**2``.
    The gradient moves the distribution, the projection and, through ``perturbed``, the
    regions.
    """
    estimate = coverage.estimate
    problem = estimate.problem
    level, least = 1 - alpha, region.least
    root = solve(lambda z: coverage(*region.bounds(z)), level, guess, step, least)
    ends = np.array(region.bounds(root))
    terms, gradient = coverage.linearize(*ends)
    pull = np.array([-coverage.end_densities(ends[0]), coverage.end_densities(ends[1])])

    by_zeta = _movement(ends, region, root + 1e-4 * step) / (1e-4 * step)
    slope = float(np.sum(pull * by_zeta))
    if coverage.family.discrete:
        wide, narrow = (coverage(*region.bounds(root + d)) for d in (step, -step))
        slope = (wide - narrow) / (2 * step)
    total = np.zeros(estimate.width)
    total[: len(gradient)] = gradient
    moves = []
    for perturbation, other, multipliers in zip(
        estimate.perturbations, perturbed or (), coverage.cell_multipliers
    ):
        moves.append(_movement(ends, other, root) / perturbation.size)
        by_cell = np.sum(pull * moves[-1], axis=(0, 2))
        total[perturbation.columns] += by_cell @ multipliers
    if not slope > 0:  # a discrete outcome can leave coverage flat
        return Solved(Threshold(root, np.nan), root, terms, gradient)
    influence = Influence.of_mean(terms, problem.weights) + estimate.influence_on(total)
    zeta_variance = variance(influence, problem.sampling) / slope**2

    # The fitted ends miss the ideal ones by their sampling error, which costs coverage.
    jitter = by_zeta**2 * zeta_variance
    if moves:
        stacked = np.array(moves)
        spread = np.tensordot(estimate.perturbation_covariance, stacked, axes=1)
        jitter += (1 + _sigma_share(coverage)) * np.sum(stacked * spread, axis=0)
    jitter = np.minimum(np.sqrt(np.abs(jitter)), (ends[1] - ends[0]) / 4)
    loss = coverage(*ends) - (coverage(*ends + jitter) + coverage(*ends - jitter)) / 2
    allowance = max(loss, 0.0) / slope
    threshold = Threshold(
        zeta=root + allowance,
        variance=problem.n * zeta_variance,
        allowance=allowance,
        influence=estimate.left_out(influence @ np.array([1 / slope])),
    )
    return Solved(threshold, root, terms, gradient)


def _movement(ends: Array, region: Region, zeta: float) -> Array:
    """Return a small change in the ends, ignoring pieces that appear or jump."""
    moved = np.full(ends.shape, np.nan)
    other = np.array(region.bounds(zeta))[:, :, : ends.shape[2]]
    moved[:, :, : other.shape[2]] = other
    change = moved - ends
    return np.where(np.abs(change) <= 0.01 * np.nanmean(ends[1] - ends[0]), change, 0)


def _sigma_share(coverage: Coverage) -> float:
    """Return the share of the residual variance that is an estimated ``sigma``'s.

    Fitting shrinks that part by as much as it adds to the error on new rows.
    """
    estimate = coverage.estimate
    problem, joint = estimate.problem, coverage.predictive.joint
    if not problem.layout.has_role("sigma", "in_score"):
        return 0.0
    if is_large(problem.n):
        problem = problem.take(subsample(problem.n, _SHARE_ROWS)).unvalidated()
        fitted = estimate.predictive(problem).mean
    else:
        fitted = estimate.fitted.mean
    noise = np.mean(joint.family.variance(fitted, joint.sigma))
    return float(min(noise / average((problem.y - fitted) ** 2, problem.weights), 1.0))


def check_coverage(
    estimate: Estimate, solution: Solved, covered: Array, rows: Array
) -> Check:
    """Test, on some rows, that ``1{covered} - c'E*(B | O)`` has mean zero."""
    sampling = estimate.problem.sampling
    weights = sampling.take(rows).weights
    terms = solution.terms[rows]
    observed = float(average(covered, weights))
    expected = float(average(terms, weights))
    gaps = Influence.of_mean(covered - terms, weights).among(rows, estimate.problem.n)
    spread = variance(gaps + estimate.influence_on(-solution.gradient), sampling)
    # With few misses their sample variance is too small to test against.
    shortfall = expected * (1 - expected) - observed * (1 - observed)
    spread += max(0.0, shortfall) * np.mean(weights**2) / len(rows)
    # A count cannot come closer to its expectation than half a row.
    excess = max(abs(observed - expected) - 0.5 / len(rows), 0.0)
    z = excess / np.sqrt(spread + 1e-300)
    df = np.inf if sampling.cluster is None else degrees_of_freedom(sampling, 0)
    return Check(observed, expected, float(2 * special.stdtr(df, -z)))
