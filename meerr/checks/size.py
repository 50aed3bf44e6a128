"""The error's size, held against the data wherever they can contradict it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from meerr._arrays import Array, average
from meerr._subsample import subsample
from meerr.arguments import two_sided
from meerr.checks.finding import REAL, Finding
from meerr.checks.refits import moved_by
from meerr.checks.repeats import LEAST_ROWS, Repeats, Response
from meerr.core.calibration import noise_weights
from meerr.core.influence import Influence
from meerr.core.offers import Offer
from meerr.core.whitening import least_squares
from meerr.estimators.record import Record
from meerr.estimators.semiparametric.fit import Semiparametric
from meerr.inference.covariance import degrees_of_freedom, variance

_TRIFLING_RATIO = 0.1  # the log of two sds' ratio that only a bias can make matter
_CAP = 9.0  # on a squared error, in stated variances
_LEFTOVER = 0.2  # the p-value below which a caller's variable is called into doubt
_SENSITIVITY = "meerr.studies.sensitivity(model)"
_BOUNDED_ROWS = 50_000  # settle the bound to under 1%


def check_error_size(
    record: Record, k: int, repeats: Repeats | None, response: Response
) -> Iterator[Finding]:
    """Yield a finding for each way in which the data bear on the error's size."""
    problem = record.design.problem
    reader, variable = record.design.additive[k]
    if variable.size_is_open(problem.layout):
        return
    stated, constant = not reader.size.unknowns, Offer.VARIANCE in variable.offers
    if repeats is not None and stated and constant:
        yield _against_repeats(record, k, repeats)
    outcome = len(problem.measurement.latents)
    shared = problem.measurement.outcome_error_correlates
    if k == outcome or k not in record.design.classical or problem.instrumented:
        return
    if not shared and constant and problem.n >= LEAST_ROWS + problem.p:
        yield from _against_outcome(record, k, response)
    if not k:
        yield from _at_sigma_bound(record, response)


def _against_repeats(record: Record, k: int, repeats: Repeats) -> Finding:
    problem, sampling = record.design.problem, repeats.sampling
    stated = problem.measurement.variables[k].variance(problem.layout, record.fit.theta)
    seen = float(repeats.mean(repeats.squares) / repeats.mean(repeats.df))
    terms = (repeats.squares / seen - repeats.df) / repeats.mean(repeats.df)
    observed = variance(Influence.of_mean(terms, sampling.weights), sampling)
    log_ratio = np.log(seen / (stated + 1e-300))
    statistic = log_ratio / np.sqrt(max(observed, 2 / repeats.df.sum()))
    df = degrees_of_freedom(sampling, 0)
    # A gross error makes that test blind. Capping errors can only lower their variance,
    # so if they still scatter more than was stated, the statement is wrong.
    relative = repeats.squares / (stated + 1e-300)
    capped = np.minimum(relative, _CAP * repeats.df) - repeats.df
    spread = variance(Influence.of_mean(capped, sampling.weights), sampling)
    spread += 2 / len(capped) ** 2
    excess = max(repeats.mean(capped).item(), 0) / np.sqrt(spread)
    pvalue = min(two_sided(statistic, df).item(), two_sided(excess, df).item())
    reader, _ = record.design.additive[k]
    leftover = "your variable" in reader.origins.values()
    source = "validated rows" if repeats.validated.all() else "replicates"
    origins = "".join(f", from {name} ({own})" for name, own in reader.origins.items())
    departure = (
        f"the {source} put the error sd of {reader.name} at {np.sqrt(seen):.3g}, and "
        f"the model says {np.sqrt(stated):.3g}{origins}"
    )
    remedy = f"N(0, {reader.name}_error_sd)"
    if reader.per_row:
        departure = (
            f"the {source} scatter {np.sqrt(seen):.3g} times as much as "
            f"{reader.size.label} says"
        )
        remedy = f"N(0, {np.sqrt(seen):.3g} * {reader.size.label})"
    return Finding(
        name="error size",
        pvalue=pvalue,
        departure=departure,
        advice=remedy,
        measure=lambda: _with_variance(record, k, seen),
        contradiction=abs(log_ratio) / 2 > _TRIFLING_RATIO,
        # A variable that happens to have the name was perhaps never meant.
        real=_LEFTOVER if leftover else REAL,
    )


def _with_variance(record: Record, k: int, seen: float) -> Array:
    """Return how far a quick correction moves when an error's variance does."""
    problem = record.design.problem
    layout, variable = problem.layout, problem.measurement.variables[k]
    error = replace(layout[variable.block("error")], values=np.array([seen]))
    restated = replace(problem, layout=layout.with_block(error))
    return moved_by(record, restated)


def _against_outcome(record: Record, k: int, response: Response) -> Iterator[Finding]:
    """Test that the error is no more than the outcome and covariates leave of W."""
    whole, theta = record.design.problem, record.fit.theta
    rows = subsample(whole.n, _BOUNDED_ROWS)
    problem = whole.take(rows)
    layout, variable = problem.layout, problem.measurement.variables[k]
    w, sd = variable.locate(layout, theta)
    if not sd.any():
        return
    weights = problem.weights * noise_weights(w[:, None], sd[:, None] ** 2)
    weights /= weights.mean()
    y = (problem.y - problem.y.mean()) / (problem.y.std() or 1.0)
    given = np.column_stack([y, y**2, problem.observations.features])
    squares = (w - least_squares(given, w, weights)) ** 2
    squares *= problem.n / (problem.n - given.shape[1] - 1)
    left, noise = float(average(squares, weights)), float(average(sd**2, weights))
    influence = Influence.of_mean(squares / left - sd**2 / noise, weights)
    influence = influence.among(rows, whole.n)
    if layout.has_role(variable.block("error"), "first_stage"):
        marks = layout.marks(variable.block("error"))
        influence += record.fit.influence @ (-1.0 * marks / theta[marks])
    spread = max(variance(influence, whole.sampling), 2 / problem.n)
    statistic = np.log(left / noise + 1e-300) / np.sqrt(spread)
    df = degrees_of_freedom(problem.sampling, problem.p)
    pvalue = float(two_sided(statistic, df)) / 2
    reader, _ = record.design.additive[k]
    shrink = min(left / noise, 1.0)
    most = variable.variance(layout, theta) * shrink
    least = 1 - most / reader.spread
    limit = (
        f"an sd of at most {np.sqrt(most):.3g} and a reliability of at least "
        f"{least:.3g}"
    )
    remedy = f"N(0, reliability={min(np.ceil(100 * least) / 100, 1):g})"
    if reader.per_row:
        limit = f"sds of at most {np.sqrt(shrink):.3g} times {reader.size.label}"
        remedy = f"N(0, {np.sqrt(shrink):.3g} * {reader.size.label})"
    yield Finding(
        name="error size",
        pvalue=pvalue if statistic < 0 else 1 - pvalue,
        departure=(
            f"the error of {reader.name} cannot be so large: "
            f"{record.design.outcome.label} and the covariates predict {reader.label} "
            f"well enough to imply {limit}"
        ),
        advice=remedy if shrink < 1 else _SENSITIVITY,
        measure=lambda: (
            response.to_sd((shrink - 1) / 2) if shrink < 1 else np.zeros(problem.p)
        ),
        contradiction=True,
    )


def _at_sigma_bound(record: Record, response: Response) -> Iterator[Finding]:
    """Test whether sigma's score asks for less than no scatter."""
    fit = record.fit
    at_bound = fit.problem.layout.value(fit.at_bound, "sigma")
    if not isinstance(fit, Semiparametric) or not at_bound:
        return
    problem, solved = fit.problem, fit.solved
    (column,) = np.flatnonzero(problem.layout.marks("sigma")[problem.layout.in_score])
    scores = solved.root.evaluation.scores[:, column]
    influence = Influence.of_rows(scores)
    influence += solved.influence @ solved.derivatives.jacobian[column]
    statistic = scores.mean() / np.sqrt(variance(influence, problem.sampling) + 1e-300)
    df = degrees_of_freedom(problem.sampling, problem.p)
    yield Finding(
        name="error size",
        pvalue=float(two_sided(statistic, df)),
        departure=(
            f"the stated error would scatter {record.design.outcome.label} more than "
            "it is scattered, even with sigma at 0"
        ),
        advice=_SENSITIVITY,
        contradiction=True,
    )
