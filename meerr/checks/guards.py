"""Warnings of data that do not mean what the formula says, and of a doubtful fit."""

from collections.abc import Iterator

import numpy as np

from meerr._arrays import Array, is_nested, sds_of
from meerr._subsample import subsample
from meerr.checks.derived import derived_from_readings, follows_reading
from meerr.checks.groups import copied_replicates, little_signal_in_sets, shared_errors
from meerr.checks.readings import fill_ins, misread
from meerr.checks.rounding import lost_digits
from meerr.checks.signal import vague_latents
from meerr.checks.values import far_values, gross_errors, rare_levels
from meerr.core.instrumental import instrumental_variance
from meerr.core.measurement import Readings
from meerr.core.offers import Offer
from meerr.core.problem import Problem
from meerr.data.visits import holder
from meerr.distributions.links import LINKS
from meerr.encoding.design import Design
from meerr.errors import MeerrError
from meerr.estimators.base import Fit, Trust
from meerr.estimators.record import Record
from meerr.inference.covariance import covariance, degrees_of_freedom
from meerr.measurement.classical import Classical

_PROBED_ROWS = 5000
_PILE = 0.03  # the share of readings at the lowest value that suggests a limit
_FEW_CLUSTERS = 8  # degrees of freedom
_ROUGH_MEAN = 0.05  # an interpolation error, in outcome sds
_FAR_ROW = 6.0  # sds from the other rows, before a row's influence is looked into
_INFLUENTIAL = 3.0  # standard errors by which one row moves a coefficient


def data_warnings(design: Design, corrects: bool) -> Iterator[str]:
    """Yield what is wrong with the rows, whatever a fit makes of them."""
    yield from _totals_row(design)
    yield from _copied_outcome(design)
    yield from far_values(design)
    yield from rare_levels(design)
    yield from lost_digits(design)
    yield from fill_ins(design)
    yield from misread(design)
    if corrects:
        yield from derived_from_readings(design)
        yield from shared_errors(design)
        yield from copied_replicates(design)
    sampling = design.problem.sampling
    df = degrees_of_freedom(sampling, 0)
    if sampling.cluster is not None and df < _FEW_CLUSTERS:
        yield (
            f"There are few clusters: they leave {df:g} degrees of freedom, so the "
            "standard errors are rough and may be too small. Use smaller clusters if "
            "the design allows."
        )
    for k, (reader, variable) in design.classical.items():
        members = reader.name in design.specification.means_of_members
        if corrects and k < len(design.latents) and not members:
            values = reader.some_values(design.table)
            counts = np.unique(values[np.isfinite(values)], return_counts=True)[1]
            yield from _misclassification(reader, counts)
            yield from _pile_at_the_bottom(design, reader, counts)
            several = design.problem.several
            yield from _sd_from_reading(reader, variable.readings, several)


def _totals_row(design: Design) -> Iterator[str]:
    table = design.table
    names = [*design.outcome.columns, *design.measurements.readers[0].reading_columns]
    columns = [c for c in map(table.columns.get, names) if isinstance(c, np.ndarray)]
    if len(columns) < 2:
        return
    is_total = np.ones(len(table), bool)
    for column in columns:
        total = np.nansum(column)
        is_total &= (np.abs(2 * column - total) < 1e-4 * abs(total)) & (column != 0)
        if not is_total.any():
            return
    yield (
        f"In {table.rows(is_total)} the values are the totals of the other rows, "
        "which gives it great influence on the fit. Drop it."
    )


def _copied_outcome(design: Design) -> Iterator[str]:
    """Warn if a covariate alone has made each of a subject's rows an observation."""
    problem, subject = design.problem, design.problem.sampling.subject
    if subject is None or problem.sampling.leaders.all():
        return
    times = problem.outcome.times
    seen = [problem.y] if times is None else [problem.y, times.time, times.baseline]
    if all(is_nested(subject, values) for values in seen):
        yield (
            f"{design.outcome.label} is the same in all of a subject's rows, but a "
            "covariate differs between them, so each outcome counts once for every "
            "row. If a subject has one outcome, give each covariate one value too, "
            "such as that of the first visit."
        )


def _misclassification(reader: Classical, counts: Array) -> Iterator[str]:
    if reader.variance and len(counts) == 2:
        yield (
            f"{reader.label} takes only two values, so its error is misclassification, "
            "which depends on the true value, and these estimates are biased. Write "
            f"{reader.left_side} ~ misclassified({reader.name}), with "
            "its sensitivity= and specificity=, or with validation=."
        )


def _pile_at_the_bottom(
    design: Design, reader: Classical, counts: Array
) -> Iterator[str]:
    share = counts[0] / counts.sum()
    piled = len(counts) >= 20 and counts[0] >= max(10, 3 * counts[1:6].max())
    if not piled or share < _PILE:
        return
    name = reader.reading_columns[0]
    column = holder(design.table, [name]).columns.get(name)
    zeros = ""
    if isinstance(column, np.ndarray) and np.nanmin(column) == 0:
        zeros = (
            " True zeros, such as days without alcohol, are not censored. Their error "
            "is not normal either, so the correction is rough: check it with "
            'validation= and method="two_phase", which assumes nothing of the error.'
        )
    yield (
        f"{share:.0%} of the readings in {reader.label} share the lowest value. If "
        "that is a fill-in below a limit of detection, it biases the fit: write "
        f"censored({name}, left=flag, limit=...).{zeros}"
    )


def _sd_from_reading(
    reader: Classical, readings: Readings, several: bool
) -> Iterator[str]:
    """Warn of an sd that was worked out from the reading, and so shares its error."""
    if not reader.per_row:
        return
    rows = subsample(len(readings.mean), _PROBED_ROWS)
    w, sd = readings.mean[rows], readings.relative_sd[rows]
    derived = bool(set(reader.size_columns) & set(reader.reading_columns))
    if not derived and len(np.unique(sd)) > 5:
        derived = follows_reading(w, sd, np.median(sd**2) / w.var())
    if not derived:
        return
    name, multiple = reader.name, _as_multiple(w, sd)
    remedy = (
        "Let it depend on the true value instead, as in "
        f"N(0, {multiple}*{name}) or N(0, cv={multiple})."
    )
    if several:  # an sd may follow the true value of a lone latent variable only
        remedy = f"Give one sd for all rows, as in N(0, {np.mean(sd**2) ** 0.5:.2g})."
        if w.min() > 0 and not reader.part.scale and len(reader.readings) == 1:
            remedy = (
                "If it is in proportion to the true value, write "
                f"log({reader.readings[0].label}) ~ log({name}) + N(0, {multiple})."
            )
    yield (
        f"The error's sd, {reader.size.label}, is a function of the reading itself, "
        f"so it shares the reading's error and biases the fit. {remedy}"
    )


def _as_multiple(w: Array, sd: Array) -> str:
    return f"{np.median(sd / (np.abs(w) + 1e-300)):.2g}"


def fit_warnings(record: Record) -> Iterator[str]:
    """Yield what puts a fit in doubt, apart from its assumptions."""
    design, fit = record.design, record.fit
    if not fit.converged:
        yield (
            "The fit did not converge, so its estimates and standard errors cannot be "
            "trusted. Try start_params, a simpler mean, or known values for sigma or "
            "the error sd."
        )
    if fit.reported.any() and not design.interpolation_error(fit.theta) < _ROUGH_MEAN:
        yield (
            "At these estimates the mean has a jump, a pole or a wiggle too sharp to "
            "be interpolated in the latent variable, so the fit cannot be trusted. Try "
            "other start values, or write the mean as terms with mean_function."
        )
    if Trust.OUTCOME in fit.trusts:
        yield from design.warnings
    if fit.corrects and not design.instruments:
        yield from vague_latents(design.problem, fit)
        yield from little_signal_in_sets(design, fit.theta)
    if fit.corrects and design.problem.instrumented:
        yield from _error_at_its_edge(design.problem)
    gross = list(gross_errors(record)) if Trust.ERROR in fit.trusts else []
    yield from gross
    if fit.reported.any():
        yield from _impossible_means(fit)
        if not (gross or any(_totals_row(design)) or any(far_values(design))):
            yield from _influential_row(record)
    yield from fit.warnings(design)


def _error_at_its_edge(problem: Problem) -> Iterator[str]:
    if instrumental_variance(problem).clipped:
        name = "".join(problem.layout[problem.measured.block("error")].labels)
        yield (
            f"The instruments put {name} at the edge of what is possible. It was moved "
            "just inside, so the standard errors are rough. Either the data say little "
            "about it, or the instruments bear on the outcome other than through the "
            "latent variable. State the error's sd if you know it."
        )


def _impossible_means(fit: Fit) -> Iterator[str]:
    """Warn if the link leaves the outcome's range at values of X that rows may have."""
    problem = fit.problem
    lower, upper = problem.family.support
    if problem.link is LINKS[problem.family.link] or np.isinf([lower, upper]).all():
        return
    w, errors = problem.measure(fit.theta)
    reach = 2 * sds_of(errors) * fit.corrects
    ends = problem.inside(w - reach), problem.inside(w + reach)
    sides = (problem.defined_argument(end, fit.theta) for end in ends)
    means = problem.link.mean(
        np.array([problem.mean.at(problem.beta(fit.theta), x) for x in sides])
    )
    if ((means < lower) | (means > upper)).any():
        yield (
            f"The {problem.link.name} link gives an impossible mean at values of the "
            "latent variable that some rows may have. It is cut off there, which moves "
            f"the estimates. The {problem.family.link} link avoids that."
        )


def _farthest_row(problem: Problem) -> int | None:
    """Return the row that lies farthest from the rest, if it could matter."""
    latents = problem.measurement.latents
    columns = [variable.readings.mean for variable in latents if not variable.levels]
    if np.isinf(problem.family.support[1]) and Offer.MEAN in problem.outcome.offers:
        columns.append(problem.y)
    if not columns:
        return None
    n = problem.n
    squares = np.max([(c - c.mean()) ** 2 / (c.var() + 1e-300) for c in columns], 0)
    row = int(squares.argmax())
    against_others = squares[row] * n / max(n - 1 - squares[row], 1e-9)
    return row if against_others > max(_FAR_ROW**2, np.sqrt(n)) else None


def _moves(whole: Fit, rest: Problem) -> Array:
    """Return how far the coefficients move without a row, in standard errors."""
    without, unwhiten = whole.refit(rest), rest.mean.unwhiten
    span = rest.layout.span("mean")
    spread = covariance(without.influence, rest.sampling)[span, span]
    change = unwhiten @ (whole.theta - without.theta)[span]
    return np.asarray(np.abs(change) / np.sqrt(np.diag(unwhiten @ spread @ unwhiten.T)))


def _influential_row(record: Record) -> Iterator[str]:
    design, problem = record.design, record.design.problem
    row = _farthest_row(problem)
    if row is None:
        return
    rest = problem.take(np.delete(np.arange(problem.n), row))
    try:
        # The naive fit is quick, and spares most refits.
        moves = _moves(record.naive, rest)
        if moves.max() > _INFLUENTIAL and record.fit.corrects:
            moves = _moves(record.fit, rest)
    except (MeerrError, np.linalg.LinAlgError):
        return
    if moves.max() > _INFLUENTIAL:
        marked = np.arange(problem.n) == design.order[row]
        yield (
            f"One row has great influence: without {design.table.rows(marked)}, "
            f"{design.predictor.names[moves.argmax()]} moves by {moves.max():.2g} "
            "standard errors. Check that it is data, and not a total or a slip."
        )
