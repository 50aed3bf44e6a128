"""``method="auto"``: the efficient score where the data support it, or else less."""

from dataclasses import replace

import numpy as np

from meerr._arrays import Array
from meerr._subsample import is_large
from meerr.checks.diagnostics import Checks
from meerr.checks.method import LARGE_SHARE, stated
from meerr.core.crowding import error_free
from meerr.core.offers import Offer
from meerr.encoding.design import Design
from meerr.encoding.shared_readings import shared_reading
from meerr.errors import FitError, InputError, MeerrError
from meerr.estimators.base import Settings
from meerr.estimators.moments.equations import exact_polynomial, is_least_squares
from meerr.estimators.moments.fit import Moments
from meerr.estimators.record import (
    Choice,
    Record,
    corrected_fit,
    require_separate_readings,
)
from meerr.estimators.registry import ESTIMATORS, applicable, estimator_of, last_resort
from meerr.estimators.semiparametric.fit import Semiparametric
from meerr.estimators.semiparametric.scope import sharpness
from meerr.estimators.separation import refuse_separation
from meerr.estimators.two_phase import TwoPhase
from meerr.resources import Overworked, work_limit

# The efficient score is left below the first p-value. From the second down to the
# first, its limits widen by a growing share of its distance from the corrected score.
_LEAVE = 0.01
_DOUBT = 0.15
_USUAL_COST = 2.0  # the corrected score's variance over the efficient score's
# By chance the two differ most where the corrected score is furthest off, so leaving
# for their difference alone takes more evidence.
_LEAVE_FOR_DIFFERENCE = 0.002
# Beyond this `sharpness` the efficient score is slow, and the least overdispersion
# would outweigh what it assumes.
_SHARP = 10.0
# A ratio of standard errors. An efficient score so imprecise is far from its model,
# and its checks have lost their power too.
_LESS_PRECISE = 1.5
# Of the projections, in outcomes times nodes. It takes a few seconds.
_MOST_WORK = 3e7
_WORK_PER_ROW = 1000
# Times the root of the rows. The efficient score's bias, in standard errors, grows so.
_MANY_COEFFICIENTS = 0.25
_FOR_COX = ["moments", "regression_calibration"]
_NEGLIGIBLE = 0.1  # of a standard error
_ROWS_PER_COEFFICIENT = 10  # validated ones, that let the two-phase fit take over


def choose(design: Design, settings: Settings) -> Checks:
    """Fit by the method that the data support, and return the fit with its checks."""
    measurement = design.problem.measurement
    if TwoPhase.refusal(design):
        return _by_a_model(design, settings)
    # Only the two-phase fit keeps the variance that the error leaves in a census.
    census = np.max(design.problem.sampling.sampled) > LARGE_SHARE
    modelled = measurement.is_calibrated and not measurement.first.selected
    if not modelled or census or shared_reading(design):
        return _two_phase(
            design,
            settings,
            "the validated rows make a model of the error needless",
            {},
        )
    checks = _by_a_model(design, settings)
    found = [f for f in checks.of_errors if f.name.startswith("error")]
    worst = min(found, key=lambda finding: finding.pvalue, default=None)
    enough = measurement.validated.sum() >= _ROWS_PER_COEFFICIENT * design.problem.p
    if (
        worst is None
        or not worst.pvalue < _LEAVE_FOR_DIFFERENCE
        or not enough
        or design.has_richer_outcome
        or stated(design)
    ):
        return checks
    cause = f"the check of the {worst.name} fails (p = {worst.pvalue:.1g})"
    left = {f.name: f.pvalue for f in checks.findings if f.name != "validation sample"}
    try:
        return _two_phase(design, settings, cause, left)
    except MeerrError:
        return checks


def _two_phase(
    design: Design, settings: Settings, cause: str, pvalues: dict[str, float]
) -> Checks:
    record = Record.run(design, TwoPhase.name, settings)
    choice = Choice(f'method="two_phase" was chosen: {cause}.', pvalues)
    return Checks(replace(record, choice=choice))


def _by_a_model(design: Design, settings: Settings) -> Checks:
    """Choose among the methods that trust the model of the error."""
    require_separate_readings(design, Moments)
    problem = design.problem
    many = error_free(problem).sum() > _MANY_COEFFICIENTS * np.sqrt(problem.n)
    crowded = problem.crowded and many and is_least_squares(problem)
    if crowded and not stated(design) and (other := _stand_in(design, settings)):
        cause = "it allows for the error that so many coefficients absorb"
        return _leave(design, settings, other, cause, {})
    if sharpness(design.problem) > _SHARP and (other := _stand_in(design, settings)):
        cause = "the counts are so large that their own scatter is lost in the error's"
        return _leave(design, settings, other, cause, {})
    if design.has_categories_of_latent and (other := _stand_in(design, settings)):
        cause = "it compares the categories whatever the true curve within them"
        return _leave(design, settings, other, cause, {})
    if reason := Semiparametric.refusal(design):
        return _next_best(design, settings, reason)
    try:
        checks = Checks(_efficient(design, settings))
    except Overworked:
        if other := _stand_in(design, settings):
            cause = 'method="semiparametric" would be slow for this model'
            return _leave(design, settings, other, cause, {})
        checks = Checks(Record.run(design, Semiparametric.name, settings))
    except FitError:
        if (other := _stand_in(design, settings)) is None:
            raise
        return _leave(design, settings, other, "the efficient score has no root", {})
    record = checks.record
    if design.has_richer_outcome:
        return _keep(checks, "the model names a distribution for the outcome")
    if reason := Moments.refusal(design):
        return _keep(checks, f"the corrected score {reason}")
    if not record.fit.converged:
        if settings.maxiter is None and (other := _stand_in(design, settings)):
            cause = "the efficient score did not converge"
            return _leave(design, settings, other, cause, {})
        return _keep(checks, "no other estimator converged")
    if names := stated(design):
        return _keep(checks, f"no other method can use {' or '.join(names)}")
    return _by_the_checks(checks)


def _efficient(design: Design, settings: Settings) -> Record:
    """Solve the efficient score, within a limit if the corrected one could stand in."""
    limit = _MOST_WORK + _WORK_PER_ROW * design.problem.n
    needed = design.has_richer_outcome or stated(design) or Moments.refusal(design)
    if needed or design.problem.link.forward is None:
        limit = np.inf
    with work_limit(limit):
        return Record.run(design, Semiparametric.name, settings)


def _by_the_checks(checks: Checks) -> Checks:
    record, problem = checks.record, checks.record.design.problem
    findings = checks.of_outcome
    # No correction is near enough to exact for any mean function, so there it takes a
    # departure that does harm to prefer one.
    if problem.link.forward is None:
        findings = [f for f in findings if f.matters and f.name != "mean form"]
    causes = {f"the check of the {f.name} fails": f.pvalue for f in findings}
    doubted = min(causes.values(), default=1.0) < _DOUBT
    quick = is_least_squares(problem) or (
        not is_large(problem.n) and exact_polynomial(problem)
    )
    agreement = checks.agreement if doubted or quick else None
    cause, pvalue = min(causes.items(), key=lambda c: c[1], default=("", 1.0))
    # The more precision that leaving would cost, the more evidence it takes.
    cost = np.max(agreement.corrected / agreement.efficient) if agreement else 1.0
    leave = pvalue < _LEAVE * min(1.0, _USUAL_COST / cost)
    if agreement is not None and agreement.pvalue < pvalue and not leave:
        cause, pvalue = (
            "its estimates differ from the efficient score's",
            agreement.pvalue,
        )
        leave = pvalue < _LEAVE_FOR_DIFFERENCE
    if (
        agreement
        and (agreement.efficient > _LESS_PRECISE**2 * agreement.corrected).any()
    ):
        cause = cause if leave else "it is the more precise, which the model rules out"
        leave = True
    if pvalue >= _DOUBT and not leave:
        return _keep(checks, "the data support its assumptions")
    if agreement is None or record.corrected is None:
        return _keep(checks, "the corrected score has no root")
    if leave:
        pvalues = {f.name: f.pvalue for f in checks.of_outcome if f.name != "mean form"}
        cause += f" (p = {pvalue:.1g})" * (pvalue < _LEAVE)
        return _leave(record.design, record.settings, record.corrected, cause, pvalues)
    share = min(float(np.log(_DOUBT / pvalue) / np.log(_DOUBT / _LEAVE)), 1.0)
    reason = (
        f"no check rejects it. One comes near (p = {pvalue:.2g}), so the "
        "standard errors allow for a bias too small to be sure of"
    )
    return _widened(checks, reason, np.sqrt(share) * agreement.difference)


def _widened(checks: Checks, reason: str, bias: Array) -> Checks:
    """Keep the fit, with the square of a bias added to the coefficients' covariance."""
    record, design = checks.record, checks.record.design
    names = design.predictor.names
    covariance = record.estimates.covariance.copy()
    covariance.loc[names, names] += np.outer(bias, bias)
    estimates = replace(record.estimates, covariance=covariance)
    doubt = np.linalg.solve(design.coordinates.unwhiten, bias).tolist()
    choice = Choice(f"The efficient score was kept: {reason}.", {}, doubt)
    return checks.reported_as(replace(record, estimates=estimates, choice=choice))


def _keep(checks: Checks, reason: str) -> Checks:
    choice = Choice(f"The efficient score was kept: {reason}.", {})
    return checks.reported_as(replace(checks.record, choice=choice))


def _stand_in(design: Design, settings: Settings) -> Moments | None:
    refuse_separation(design)
    return None if design.has_richer_outcome else corrected_fit(design, settings.start)


def _leave(
    design: Design,
    settings: Settings,
    fit: Moments,
    cause: str,
    pvalues: dict[str, float],
) -> Checks:
    fit.report_whole()
    reason = f'The corrected score (method="moments") was chosen: {cause}.'
    record = Record.of(design, [fit], settings)
    return Checks(replace(record, choice=Choice(reason, pvalues)))


def _next_best(design: Design, settings: Settings, refusal: str) -> Checks:
    """Take the first correction that applies, where the efficient score does not."""
    methods = [name for name in applicable(design) if ESTIMATORS[name].corrects]
    if not methods:
        reason = estimator_of(design, Moments.name).refusal(design)
        raise InputError(
            f"No correction serves this model. The nearest {reason}. "
            + last_resort(design)
        )
    if "a known sigma" in stated(design):
        raise InputError(
            f"Only the efficient score can use a known sigma, and it {refusal}. "
            f"Use method={methods[0]!r} for a fit that ignores that sigma."
        )
    if Offer.RISK_SETS in design.problem.outcome.offers and methods[:2] == _FOR_COX:
        return _for_cox(design, settings)
    record = Record.run(design, methods[0], settings)
    if isinstance(record.fit, Moments) and not design.has_richer_outcome:
        record.fit.report_whole()
        record = Record.of(design, record.fits, settings)
    reason = f'method="{methods[0]}" was chosen: the semiparametric fit {refusal}.'
    return Checks(replace(record, choice=Choice(reason, {})))


def _for_cox(design: Design, settings: Settings) -> Checks:
    """Keep regression calibration where it agrees with the consistent fit."""
    record = Record.run(design, "regression_calibration", settings)
    problem, cause = design.problem, "its approximation makes no difference here"
    try:
        exact = Record.run(design, "moments", settings)
    except FitError:
        if problem.jumps:  # the calibration would take the true curve for steps
            raise
        cause = "it is approximate, but the consistent score has no root"
    else:
        gap = exact.in_standard_errors(problem.beta(exact.fit.theta - record.fit.theta))
        if problem.jumps:
            record, cause = exact, "its limits allow for the doubt in a step"
        elif (largest := np.abs(gap).max()) > _NEGLIGIBLE:
            record = exact
            cause = f"regression calibration differs by {largest:.1f} standard errors"
    reason = f'method="{record.fit.name}" was chosen: {cause}.'
    return Checks(replace(record, choice=Choice(reason, {})))
