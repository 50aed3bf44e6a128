"""Whether a model's parts go together, and whether the data can tell them apart."""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import Array, average, sds_of
from meerr.core.calibration import noise_weights
from meerr.core.measurement import MeasurementModel
from meerr.core.offers import Offer
from meerr.core.parameters import Layout
from meerr.core.problem import Problem
from meerr.core.structure import is_straight
from meerr.core.whitening import Explained, least_squares
from meerr.data.options import Options
from meerr.distributions.family import Family
from meerr.errors import InputError, listing
from meerr.formula.specification import Specification
from meerr.measurement.base import Reader

_SPARE_ROWS = 4  # beyond the coefficients; with fewer, the two variances are guesswork
_STRONG_INSTRUMENT = 10  # Staiger and Stock's rule for the F statistic


def check_combination(
    spec: Specification, options: Options, family: Family, readers: list[Reader]
) -> None:
    """Refuse parts and options that do not go together, naming what does."""
    for reader in readers:
        others = [other for other in readers if other is not reader]
        reader.check_company(others, family, spec.dispersion is not None)
    names = [name for reader in readers for name in reader.unknowns]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"The unknown {listing(repeated)} stands in two measurement parts. Give "
            "each part its own name, as in s_X and s_Z. For Deming's line with equal "
            "sds, write y ~ X | x ~ X + N(0, 1*sigma)."
        )
    _check_dispersion(spec, options, family)
    known = options.known.get("sigma", 1.0)
    if known < 0 or (known == 0 and spec.outcome.measurement is None):
        raise InputError(
            f"sigma is the outcome's error sd and must be above 0, not {known:g}. "
            "Only a latent outcome, whose own errors are stated, can have no scatter."
        )


def _check_dispersion(spec: Specification, options: Options, family: Family) -> None:
    if spec.dispersion is None:
        return
    if not family.variable_scale:
        raise InputError(
            f"sigma_formula= does not serve the {family.name} family. It serves "
            "'gaussian', 'shash', 't' and 'gamma'; for overdispersed counts use "
            "'negativebinomial'."
        )
    clashes = {
        "a known sigma": "sigma" in options.known,
        "a latent outcome": spec.outcome.measurement is not None,
    }
    for subject, present in clashes.items():
        if present:
            raise InputError(
                f"sigma_formula= does not go with {subject}. Leave one out, or use "
                "method='moments', which needs no model of the variance."
            )


def require_rows(n: int, p: int) -> None:
    """Refuse too few rows for the coefficients."""
    if n < p + _SPARE_ROWS:
        raise InputError(
            f"There are {n} usable rows, and this model needs at least "
            f"{p + _SPARE_ROWS}. Use more rows or fewer terms."
        )


def check_error_size(
    w: Array, sd: Array, covariates: Array, label: str, causes: Iterator[str]
) -> None:
    """Refuse an error that would leave X no variance, by the first of any causes."""
    usual = noise_weights(w[:, None], sd[:, None] ** 2) == 1
    if not usual.all():
        w, sd, covariates = w[usual], sd[usual], covariates[usual]
    explained = Explained.by(covariates, w)
    noise, spread = float(np.mean(sd**2)), float(w.var(ddof=1))
    left = explained.left * explained.n / max(explained.n - explained.count - 1, 1)
    if noise < min(spread, left):
        return
    if cause := next(causes, None):
        raise InputError(cause)
    if left < 1e-9 * spread:
        raise InputError(
            f"A covariate or an offset repeats the reading {label}, so it shares that "
            "reading's error. Leave it out. If it names the groups that share a "
            "reading, absorb it in a part of its own, as in y ~ X:post | id | ...."
        )
    given = "" if noise >= spread else " given the other covariates"
    spread = spread if noise >= spread else left
    raise InputError(
        f"The error variance, {noise:.4g} (sd {np.sqrt(noise):.4g}), is not below the "
        f"variance of {label}{given}, {spread:.4g} (sd {np.sqrt(spread):.4g}), which "
        "leaves the latent variable none. The second argument of N(0, ...) is an sd, "
        "in the units of the measurement."
    )


def check_error_covariance(
    measurement: MeasurementModel, layout: Layout, theta: Array, covariates: Array
) -> None:
    """Refuse an error covariance that is impossible, or exceeds the readings'."""
    names = np.array([variable.name for variable in measurement.variables])
    w, errors = measurement.measure(layout, theta)
    sd = sds_of(errors) + 1e-150
    values, vectors = np.linalg.eigh(errors / sd[:, None] / sd[:, :, None])
    worst = np.argmin(values[:, 0])
    if values[worst, 0] < -1e-9:
        raise InputError(
            "The correlations of the errors of "
            f"{_involved(names, vectors[worst, :, 0])} cannot all hold: their matrix "
            "is not positive semidefinite. Correct error_corr=, or state it if it "
            "was estimated from few pairs."
        )
    d = len(measurement.latents)
    w, errors = w[:, :d], errors[:, :d, :d]
    weights = noise_weights(w, np.einsum("njj->nj", errors)) * np.ones(len(w))
    residual = w - least_squares(covariates, w, weights)
    unit = np.outer(*[residual.std(axis=0)] * 2)
    noise = errors[0] if len(errors) == 1 else average(errors, weights)
    total = np.atleast_2d(np.cov(residual.T, aweights=weights))
    values, vectors = np.linalg.eigh((total - noise) / unit)
    if values[0] <= 0:
        raise InputError(
            "The errors' covariance exceeds that of the readings of "
            f"{_involved(names[:d], vectors[:, 0])}, given the covariates, which "
            "leaves a combination of them no true variance. Check the sds, and "
            "whether the errors correlate: error_corr= states that."
        )


def _involved(names: Array, direction: Array) -> str:
    return listing(names[np.abs(direction) > 0.2 * np.abs(direction).max()])


def check_error_identified(problem: Problem, name: str, strength: float | None) -> str:
    """Return a warning, or nothing, when only the outcome can reveal the error's sd.

    ``strength`` is the F statistic of the instruments, if there are any.
    """
    if strength is not None:
        if strength >= _STRONG_INSTRUMENT:
            return ""
        return (
            f"The instruments are weak (F = {strength:.3g}, below "
            f"{_STRONG_INSTRUMENT}), so {name} and the coefficients are poorly "
            "determined and their intervals unreliable."
        )
    remedies = (
        f"Give its value with known={{{name!r}: ...}} or reliability=, or add "
        "replicates (w1 + w2 ~ ...), validation=, or an instrument (| X ~ s)."
    )
    linear = problem.outcome.is_additive and is_straight(problem)
    if linear and problem.layout.has_role("sigma", "in_score"):
        raise InputError(
            f"With a mean that is linear in the latent variable, the data cannot tell "
            f"{name} from sigma. {remedies}"
            + " A known sigma also suffices."
            * (Offer.ROWS in problem.outcome.offers)
        )
    if linear:
        return ""
    return (
        f"{name} is identified only by the curvature of the mean, which takes many "
        f"rows and a correct model. {remedies}"
    )
