"""Tests of the error's variance and shape, from replicates and validated rows."""

from functools import cache

import numpy as np
from scipy import special

from meerr._arrays import Array, by_row, solve_scaled
from meerr.checks.finding import Finding
from meerr.checks.repeats import Repeats, Response
from meerr.core.influence import Influence
from meerr.core.offers import Offer
from meerr.core.whitening import least_squares
from meerr.corrected.replicated import degree
from meerr.data.visits import holder
from meerr.distributions.error import ErrorDistribution, StudentError
from meerr.encoding.design import Design
from meerr.estimators.record import Record
from meerr.estimators.registry import applicable
from meerr.estimators.regression_calibration import RegressionCalibration
from meerr.formula.expression import called
from meerr.formula.specification import renamed
from meerr.inference.covariance import covariance, smallest_pvalue, variance

_CAP = 6.0  # on an error, in mean absolute errors, so that one outlier decides nothing
_LEAST_RANGE = 1.5  # a ratio of readings, within which every power is nearly a line
_OUTLYING = 3.0  # an error, in sds
_DEGREES = (3, 4, 5, 6, 8, 12, 20)  # among which the remedy's t is chosen


def check_error_variance(
    record: Record, k: int, repeats: Repeats, response: Response
) -> Finding:
    """Test whether the errors' size changes with the true value.

    Under an additive normal error, replicates' scatter is independent of their mean. A
    bend is sought in what the outcome and covariates say of X instead, since heavy
    tails alone would bend the scatter in the mean reading.
    """
    problem = record.design.problem
    w = problem.measurement.variables[k].locate(problem.layout, record.fit.theta)[0]
    middle, spread = repeats.level.mean(), repeats.level.std() + 1e-300
    own = [np.tanh((repeats.level - middle) / (2 * spread))]
    everywhere = [np.tanh((w - middle) / (2 * spread))]
    if repeats.rows is not None and k in record.design.classical:
        given = np.column_stack([problem.y, problem.observations.features])
        guess = least_squares(given, w, problem.weights)
        bend = np.minimum((guess - guess.mean()) ** 2 / (guess.var() + 1e-300), 4)
        if len(np.unique(bend[repeats.rows][:200].round(6))) > 2:
            own.append(bend[repeats.rows])
            everywhere.append(bend)
    center = repeats.mean(np.column_stack(own))
    probes = np.column_stack(own) - center

    # The root mean square of df normal errors has this mean, in sds.
    half = repeats.df / 2
    expected = np.exp(special.gammaln(half + 0.5) - special.gammaln(half)) / half**0.5
    size = np.sqrt(repeats.squares / repeats.df) / expected
    excess = size / repeats.mean(size) - 1
    sampling = repeats.sampling
    terms = by_row(excess, probes)
    observed = np.diag(covariance(Influence.of_mean(terms, sampling.weights), sampling))
    implied = repeats.mean(excess**2) * repeats.mean(probes**2) / len(size)
    statistics = repeats.mean(terms) / np.sqrt(np.maximum(observed, implied) + 1e-300)

    def measure() -> Array:
        gram = by_row(sampling.weights, probes).T @ probes / len(size)
        slopes = solve_scaled(gram + 1e-12 * np.eye(len(gram)), repeats.mean(terms))
        return response.to_sd((np.column_stack(everywhere) - center) @ slopes)

    design = record.design
    reader, _ = design.additive[k]
    remedy, alternative = _variance_remedies(record, k)
    departure = f"the error of {reader.label} changes in size with {reader.name}"
    if not repeats.validated.all():
        departure += ", or is skewed"
        if not record.choice and degree(problem) == 2:
            departure += " (the default method corrects for either)"
    return Finding(
        name="error variance",
        pvalue=smallest_pvalue(statistics, sampling),
        departure=departure,
        advice=remedy,
        measure=measure,
        alternative=alternative,
    )


def _boxcox(design: Design, k: int) -> str:
    """Return the formula with a measurement on a Box-Cox scale, if it can be."""
    reader, _ = design.additive[k]
    names = reader.reading_columns
    plain = len(names) == len(reader.readings) and reader.is_replicated
    plain &= (
        not reader.bias and reader.name not in design.specification.means_of_members
    )
    if not plain or reader.part.scale == "boxcox" or reader.validation:
        return ""
    columns = [holder(design.table, names).columns.get(name) for name in names]
    if not all(isinstance(c, np.ndarray) and np.fmin.reduce(c) > 0 for c in columns):
        return ""
    values = np.concatenate([c for c in columns if isinstance(c, np.ndarray)])
    if np.nanmax(values) < _LEAST_RANGE * np.nanmin(values):
        return ""
    quoted = (name if name.isidentifier() else f"`{name}`" for name in names)
    left = " + ".join(f"boxcox({name})" for name in quoted)
    size = reader.size.unknown or f"s_{reader.name}"
    source = reader.part.source
    before, after = source.whole[: source.start], source.whole[source.stop :]
    reading = reader.part.readings[0]
    if reader.part.scale is None and called(reading.tree):
        # The name stood for a function of the true value, and now stands for that
        # value.
        function = renamed(reading.label, reader.reading_columns[0], reader.name)
        mean, bar, rest = before.partition("|")
        before = renamed(mean, reader.name, function) + bar + rest
    return f"{before}{left} ~ boxcox({reader.name}) + N(0, {size}){after}"


def _last_resort(record: Record) -> str:
    """Return the method that takes only the error's variance, if it is not in use."""
    name = RegressionCalibration.name
    if record.fit.name == name or name not in applicable(record.design):
        return "meerr.studies.sensitivity(model)"
    return f'method="{name}"'


def _stands_alone(design: Design) -> bool:
    """Whether the efficient score, which takes any error, serves the model."""
    problem = design.problem
    fits = Offer.DISTRIBUTION in problem.outcome.offers
    return fits and len(problem.measurement.variables) == 1


def _with_a_method(record: Record, error: str, needs: set[Offer]) -> str:
    """Name the default too, if the user's method has a need that the error fails."""
    refused = not record.choice and needs.intersection(record.fit.needs)
    return f'{error} with method="auto"' if refused else error


def _variance_remedies(record: Record, k: int) -> tuple[str, str]:
    design = record.design
    reader, transform = design.additive[k][0], _boxcox(design, k)
    served = _stands_alone(design) and k in design.classical
    if not served or reader.part.scale == "boxcox":
        return transform or _last_resort(record), ""
    error = f"N(0, exp(sd_0 + sd_1*{reader.scale.label}))"
    return _with_a_method(record, error, {Offer.VARIANCE, Offer.NOISE}), transform


def _geary(size: Array, mass: Array) -> tuple[float, Array]:
    """Return the log of the root mean square over the mean size, and the rows' terms.

    The test is that of Geary, *The ratio of the mean deviation to the standard
    deviation as a test of normality*.
    """
    mass = mass / mass.sum()
    size = np.minimum(size, _CAP * (mass @ size))
    first, second = mass @ size, mass @ size**2
    terms = size**2 / (2 * second) - size / first
    return float(np.log(second) / 2 - np.log(first)), terms


def _expected_geary(distribution: ErrorDistribution, count: int) -> tuple[float, float]:
    """Return the ratio for the mean of ``count`` errors, and one row's variance."""
    z = np.arange(0.005, 40, 0.01)
    mass = np.exp(distribution.of_mean(count).logpdf(z))
    ratio, terms = _geary(z, mass)
    return ratio, float(np.cov(terms, aweights=mass, ddof=0))


@cache
def _student_geary(df: int, count: int) -> float:
    return _expected_geary(StudentError(df), count)[0]


def check_error_shape(
    record: Record, k: int, repeats: Repeats, response: Response
) -> Finding:
    """Test whether the errors' tails are those of their stated distribution."""
    design = record.design
    reader, _ = design.additive[k]
    # A contrast of two errors is closer to normal than one error is.
    validated = repeats.validated.mean() > 0.5
    rows = np.flatnonzero(repeats.validated == validated)
    count = 1 if validated else 2
    sampling = repeats.sampling.take(rows)
    ratio, terms = _geary(np.abs(repeats.error[rows]) + 1e-300, sampling.weights)
    expected, spread = _expected_geary(reader.distribution, count)
    observed = variance(Influence.of_mean(terms, sampling.weights), sampling)
    statistic = (ratio - expected) / np.sqrt(max(observed, spread / len(rows)))
    # As in a normal whose variance is lognormal.
    excess = 3 * count * (np.exp(8 * ratio) - np.exp(8 * expected)) / (np.pi / 2) ** 4

    def remedy() -> str:
        size = reader.part.error.size.label
        kind = reader.part.error.kind
        size = size if kind == "sd" else f"{kind}={size}"
        if ratio < _student_geary(_DEGREES[-1], count):
            normal = reader.distribution.closed_under_averaging
            return _last_resort(record) if normal else f"N(0, {size})"
        if not _stands_alone(design):
            return _boxcox(design, k) or _last_resort(record)
        df = min(_DEGREES, key=lambda df: abs(_student_geary(df, count) - ratio))
        error = f"t(0, {size}, df={df})"
        return _with_a_method(record, error, {Offer.NOISE, Offer.UNBIASED})

    def measure() -> Array:
        bias = response.to_kurtosis(excess)
        if repeats.rows is None or validated or ratio < expected:
            return bias
        error = repeats.error[rows]
        outlying = np.abs(error) > _OUTLYING * np.sqrt(np.mean(error**2))
        moves = response.of_outliers(repeats.rows[rows], outlying)
        return np.asarray(np.hypot(bias, moves))

    tails = "heavier" if ratio > expected else "lighter"
    return Finding(
        name="error shape",
        pvalue=smallest_pvalue(np.array([statistic]), sampling),
        departure=f"the error of {reader.label} has {tails} tails than the "
        f"{reader.distribution.name} distribution",
        advice=remedy,
        measure=measure,
    )
