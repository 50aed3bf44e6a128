"""The probabilities of an ordinal outcome's levels, given the readings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from meerr._arrays import Array
from meerr._subsample import subsample
from meerr.core.calibration import NormalCalibration
from meerr.core.integrable import Integrable, integrable
from meerr.core.joint import State
from meerr.core.means import CurveMean
from meerr.core.problem import Problem
from meerr.distributions.families import Gaussian
from meerr.distributions.links import IDENTITY
from meerr.distributions.ordinal import probability
from meerr.estimators.base import Fit
from meerr.outcomes.cumulative import CUTS
from meerr.outcomes.plain import Plain
from meerr.quadrature.groups import group_rows
from meerr.quadrature.nodes import MeanSteepness
from meerr.quadrature.points import normal_points
from meerr.quadrature.posterior import posteriors
from meerr.working.density import fit_density

_PROBED_ROWS = 2000


def level_probabilities(fit: Fit, rows: Problem) -> Array:
    """Average each level's probability over X given a row's readings, (n, levels)."""
    cuts = rows.layout.get(fit.theta, CUTS)
    out = np.zeros((rows.n, len(cuts) + 1))
    for index, eta, shares in _predictors(fit, rows):
        for k in range(len(cuts) + 1):
            out[index, k] += np.sum(shares * probability(k, eta, cuts), axis=1)
    return out


def _predictors(fit: Fit, rows: Problem) -> Iterator[tuple[Array, Array, Array]]:
    """Yield rows, values (r, J) of their linear predictor, and those values' shares."""
    theta, every = fit.theta, np.arange(rows.n)
    beta = rows.beta(theta)
    if not fit.corrects:
        yield every, rows.at_face_value().predictor(beta)[:, None], np.ones(1)
        return
    points = fit.predictor.plausible(rows)
    if points is None and not rows.several and isinstance(rows.mean, CurveMean):
        yield from _under_flexible_density(fit, rows)
        return
    if points is None:
        normal = NormalCalibration.fit(fit.problem, theta).posterior(rows, theta)
        points = ((x, np.array(share)) for x, share in normal_points(rows, *normal))
    for x, shares in points:
        eta = rows.mean.at(beta, rows.defined_argument(x, theta))
        yield every, eta[:, None], shares.reshape(-1, 1)


def _of_predictor(rows: Problem) -> Integrable:
    """Return the rows with a unit normal about their predictor, to space the nodes."""
    return integrable(
        replace(rows, outcome=Plain(Gaussian(), IDENTITY, rows.mean, None))
    )


def _under_flexible_density(
    fit: Fit, rows: Problem
) -> Iterator[tuple[Array, Array, Array]]:
    state = State(fit.theta, fit_density(fit.problem, fit.first).working)
    few = fit.problem.take(subsample(fit.problem.n, _PROBED_ROWS)).unvalidated()
    eta = few.at_face_value().predictor(few.beta(fit.theta))
    probed, wanted = _of_predictor(few), _of_predictor(rows)
    steepness = MeanSteepness.measure(probed.joint(state), probed.rows(state), eta)
    joint, own = wanted.joint(state), wanted.rows(state)
    for block in posteriors(
        joint, own, group_rows(joint, own, steepness, bounded=False)
    ):
        yield block.index, block.eta, block.weight / block.total
