"""What the corrected score would miss if the true mean stepped where the formula does.

No function of the readings is unbiased for a step. The kernel is right if the true
curve is smooth, and the data can hardly tell whether it is.
"""

import numpy as np

from meerr._arrays import Array, by_row, solve_scaled
from meerr._subsample import subsample
from meerr.core.calibration import NormalCalibration
from meerr.core.means import FactoredMean
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.core.support import unmet
from meerr.corrected.corrections import Products
from meerr.corrected.kernel import Kernel

_ROWS = 4000


def step_bias(whole: Problem, theta: Array) -> Array:
    """Return the coefficients' bias, as least squares on the predictor has it."""
    stepped = whole.jumps and isinstance(whole.mean, FactoredMean) and not whole.several
    if not stepped or unmet(whole, [Offer.UNBIASED, Offer.DENSITY]):
        return np.zeros(whole.p)
    calibration = NormalCalibration.fit(whole, theta)
    kernel = Kernel.lay_out(whole, theta, calibration)
    problem = whole if whole.crowded else whole.take(subsample(whole.n, _ROWS))
    mean, beta = problem.mean, problem.beta(theta)
    assert isinstance(mean, FactoredMean)
    curves = problem.curves_at(theta)(kernel.x)
    products = curves[:, :, None] * curves[:, None]
    seen = kernel.expected(problem, theta, products.reshape(len(curves), -1))
    seen = seen.reshape(products.shape)

    center, covariance = calibration.posterior(problem, theta)
    exact = problem.locate(theta)[1] == 0
    width = np.sqrt(covariance[:, 0]) + kernel.x[1] - kernel.x[0]
    posterior = np.exp(-(((kernel.x - center) / width) ** 2) / 2) + 1e-300
    posterior /= posterior.sum(axis=1, keepdims=True)
    with_outcome = np.tensordot(posterior, seen[:, 0, :, None] * curves[:, None], 1)
    own = np.tensordot(posterior, seen, 1)
    gaps = np.einsum("nst,nt->ns", with_outcome - own, mean.loadings(beta))
    total = mean.pull_back(beta, by_row(problem.weights * ~exact, gaps)).sum(axis=0)
    equations = Products(problem.y, own.transpose(1, 2, 0))
    information = equations.information(mean, problem.weights)
    if Offer.RISK_SETS in problem.outcome.offers:  # whose baseline is an intercept
        shared = problem.weights @ mean.pull_back(beta, own[:, 0]) / problem.n
        information -= problem.n * np.outer(shared, shared)
        total -= shared * (problem.weights * ~exact @ gaps[:, 0])
    information += 1e-9 * problem.n * np.eye(problem.p)  # for a level that they lack
    return solve_scaled(information, total)
