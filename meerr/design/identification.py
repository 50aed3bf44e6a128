"""Whether the data can tell the model's parameters apart."""

import numpy as np

from meerr._arrays import Array
from meerr.design.gauge import Gauge
from meerr.design.means import FactoredMean
from meerr.design.problem import Problem
from meerr.design.whitening import Explained
from meerr.distributions.links import IDENTITY
from meerr.errors import InputError, listing


def check_systematic(gauge: Gauge) -> None:
    """Refuse unknown bias terms that no validated row can reveal."""
    unknown = [name for name in gauge.unknowns[:-1] if name]
    if unknown and gauge.validation is None:
        raise InputError(
            f"The measurement's {listing(unknown)} is not a column, and cannot be "
            "estimated without true values of the latent variable. Pass validation=, "
            "or give its value with known=."
        )


def check_error_size(w: Array, sd: Array, explained: Explained, label: str) -> None:
    """Refuse an error that would leave the latent variable no variance."""
    noise, spread = float(np.mean(sd**2)), float(w.var(ddof=1))
    left = explained.left * explained.n / (explained.n - explained.count - 1)
    if noise < min(spread, left):
        return
    given = "" if noise >= spread else " given the other covariates"
    spread = spread if noise >= spread else left
    raise InputError(
        f"The error variance, {noise:.4g} (sd {np.sqrt(noise):.4g}), is not below the "
        f"variance of {label}{given}, {spread:.4g} (sd {np.sqrt(spread):.4g}), which "
        "leaves the latent variable none. The second argument of N(0, ...) is an sd, "
        "in the units of the measurement."
    )


def check_error_identified(problem: Problem, name: str, strength: float | None) -> str:
    """Return a caution, or nothing, when only the outcome can reveal the error's sd.

    ``strength`` is the F statistic of the instruments, if there are any.
    """
    if strength is not None:
        if strength >= 10:
            return ""
        return (
            f"The instruments are weak (F = {strength:.3g}, below 10), so {name} and "
            "the coefficients are poorly determined and their intervals unreliable."
        )
    remedies = (
        f"Give its value with known={{{name!r}: ...}} or reliability=, or add "
        "replicates (w1 + w2 ~ ...), validation=, or an instrument (| X ~ s)."
    )
    linear = problem.link is IDENTITY and problem.family.location and _straight(problem)
    if linear and problem.scored[problem.p]:
        raise InputError(
            f"With a mean that is linear in the latent variable, the data cannot tell "
            f"{name} from sigma. {remedies} A known sigma also suffices."
        )
    if linear:
        return ""
    return (
        f"{name} is identified only by the curvature of the mean, which takes many "
        f"rows and a correct model. {remedies}"
    )


def has_one_slope(problem: Problem) -> bool:
    """Whether the mean is a line in X with the same slope in every row."""
    if not isinstance(problem.mean, FactoredMean) or problem.link is not IDENTITY:
        return False
    slopes = problem.mean.loadings(np.cos(np.arange(problem.p)))[:, 1:]
    return _straight(problem) and np.allclose(slopes, slopes[0])


def _straight(problem: Problem) -> bool:
    """Whether the predictor is a straight line in X at arbitrary coefficients."""
    start = problem.mean.start
    beta = np.cos(np.arange(problem.p)) if start is None else start * 1.01 + 0.01
    x = np.linspace(*problem.splines.support, 9)
    eta = (
        problem.mean.loadings(beta)[:: max(1, problem.n // 200)]
        @ problem.mean.curves(x).T
    )
    return bool(np.abs(np.diff(eta, 2)).max() <= 1e-7 * np.abs(np.diff(eta)).max())
