"""Whether a model's parts go together, and whether the data can tell them apart."""

import numpy as np

from meerr._arrays import Array, average
from meerr.core.calibration import noise_weights
from meerr.core.means import FactoredMean
from meerr.core.measurement import MeasurementModel
from meerr.core.parameters import Layout
from meerr.core.problem import Problem
from meerr.core.whitening import Explained, least_squares
from meerr.distributions.family import Family
from meerr.distributions.links import IDENTITY
from meerr.encoding.device import Device
from meerr.encoding.options import Options
from meerr.errors import InputError, listing
from meerr.formula.specification import Specification
from meerr.formula.terms import Terms

SPARE_ROWS = 6  # beyond the coefficients; with fewer, the two variances are guesswork
_STRONG_INSTRUMENT = 10  # Staiger and Stock's rule for the F statistic


def check_combination(
    spec: Specification, options: Options, family: Family, devices: list[Device]
) -> None:
    """Refuse parts and options that do not go together, naming what does."""
    if len(devices) > 1:
        for device in devices:
            _check_one_of_several(device)
    names = [name for device in devices for name in device.unknowns]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"The unknown {listing(repeated)} stands in two measurement parts. Give "
            "each part its own name, as in s_X and s_Z."
        )
    _check_dispersion(spec, options, family, devices)
    if spec.outcome.measurement is not None:
        _check_latent_outcome(devices[-1], family)
    known = options.known.get("sigma", 1.0)
    if known < 0 or (known == 0 and spec.outcome.measurement is None):
        raise InputError(
            f"sigma is the outcome's error sd and must be above 0, not {known:g}. "
            "Only a latent outcome, whose own errors are stated, can have no scatter."
        )
    if devices[0].tied and not (family.location and family.has_scale):
        raise InputError(
            f"N(0, k*sigma) needs an outcome whose sd is sigma, not the {family.name} "
            "family. State the error's sd."
        )
    if spec.strata and family.name != "cox":
        raise InputError(
            "strata() in a formula is for family='cox'. For a survey's strata, pass "
            "strata=."
        )
    if family.name == "cox" and (
        options.mean_function or not isinstance(spec.mean, Terms)
    ):
        raise InputError("family='cox' takes terms, not mean_function= or parameters=.")


def _check_one_of_several(device: Device) -> None:
    distribution = device.distribution
    faults = {
        "Berkson error": device.part.berkson,
        f"A {distribution.name} error": not distribution.closed_under_averaging,
        f"An sd that depends on {device.name}": device.depends_on_truth,
        "A multiple of sigma": device.tied,
    }
    for subject, present in faults.items():
        if present:
            raise device.part.error.source.error(
                f"{subject} works only with one measurement part. With several, each "
                "has a classical normal error, on a transformed scale if need be."
            )


def _check_dispersion(
    spec: Specification, options: Options, family: Family, devices: list[Device]
) -> None:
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
        "an error that is a multiple of sigma": devices[0].tied,
    }
    for subject, present in clashes.items():
        if present:
            raise InputError(
                f"sigma_formula= does not go with {subject}. Leave one out, or use "
                "method='moments', which needs no model of the variance."
            )


def _check_latent_outcome(device: Device, family: Family) -> None:
    part = device.part
    if family.name != "gaussian":
        raise InputError(
            f"A latent outcome needs family='gaussian', not {family.name!r}. For a "
            "skewed one use method='moments'."
        )
    if part.bias or part.slope.label != "1" or part.scale or device.validation:
        raise part.source.error(
            f"A latent outcome is measured plainly, as in y ~ {device.name} + N(0, s): "
            "with no bias, slope, transform of it or validation."
        )


def check_estimable(
    device: Device, validated: bool, repeats: bool, alone: bool
) -> None:
    """Refuse unknowns that nothing in the data can reveal."""
    unknown = [term.unknown for term in (*device.bias, device.slope) if term.unknown]
    if unknown and not validated:
        raise InputError(
            f"The measurement's {listing(unknown)} is not a column, and cannot be "
            "estimated without true values of the latent variable. Pass validation=, "
            "or give its value with known=."
        )
    needs_repeats = device.depends_on_truth or device.part.berkson or not alone
    if device.size.unknowns and not device.tied and needs_repeats and not repeats:
        raise InputError(
            f"{listing(device.size.unknowns)} is not a column, and here it can be "
            "estimated only from replicates, validation= or external=. Add one, or "
            "give its value with known=."
        )


def require_rows(n: int, p: int) -> None:
    """Refuse too few rows for the coefficients."""
    if n < p + SPARE_ROWS:
        raise InputError(
            f"There are {n} usable rows, and this model needs at least "
            f"{p + SPARE_ROWS}. Use more rows or fewer terms."
        )


def check_error_size(w: Array, sd: Array, covariates: Array, label: str) -> None:
    """Refuse an error that would leave the latent variable no variance."""
    usual = noise_weights(w[:, None], sd[:, None] ** 2) == 1
    if not usual.all():
        w, sd, covariates = w[usual], sd[usual], covariates[usual]
    explained = Explained.by(covariates, w)
    noise, spread = float(np.mean(sd**2)), float(w.var(ddof=1))
    left = explained.left * explained.n / max(explained.n - explained.count - 1, 1)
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


def check_error_covariance(
    measurement: MeasurementModel, layout: Layout, theta: Array, covariates: Array
) -> None:
    """Refuse an error covariance that is impossible, or exceeds the readings'."""
    names = np.array([variable.name for variable in measurement.variables])
    w, errors = measurement.measure(layout, theta)
    sd = np.sqrt(np.einsum("njj->nj", errors)) + 1e-150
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
    linear = problem.outcome.is_additive and _straight(problem)
    if linear and problem.layout.has_role("sigma", "in_score"):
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
    mean = problem.curve_mean
    beta = (
        np.cos(np.arange(problem.p)) if mean.start is None else mean.start * 1.01 + 0.01
    )
    x = np.linspace(*problem.splines.support, 9)
    eta = mean.loadings(beta)[:: max(1, problem.n // 200)] @ mean.curves(x).T
    return bool(np.abs(np.diff(eta, 2)).max() <= 1e-7 * np.abs(np.diff(eta)).max())


def require_variation_within_strata(centered: Array, names: list[str]) -> None:
    """Refuse a column whose effect the strata's own baseline hazards absorb."""
    if flat := [name for name, column in zip(names, centered.T) if not column.any()]:
        raise InputError(
            f"The design column {listing(flat)} is constant within each stratum, whose "
            "baseline hazard absorbs it. Leave its term out: for a slope in each "
            "stratum, write X:C(g) + strata(g)."
        )
