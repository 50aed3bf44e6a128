"""The estimators by name, and which of them can fit a design."""

from meerr.core.offers import Offer
from meerr.core.support import unmet
from meerr.encoding.design import Design
from meerr.errors import InputError, listing
from meerr.estimators.base import Fit
from meerr.estimators.detected import DetectedRows
from meerr.estimators.direct import Direct
from meerr.estimators.groups.fit import InGroups
from meerr.estimators.groups.within import CorrectedWithin, NaiveWithin
from meerr.estimators.moments.conditional import ConditionalScore
from meerr.estimators.moments.fit import Moments
from meerr.estimators.moments.ordinal import OrdinalScore
from meerr.estimators.moments.share import Share
from meerr.estimators.moments.stacked import CorrectedLikelihood
from meerr.estimators.naive import Naive
from meerr.estimators.precision import ConstantCv, MetaRegression, York
from meerr.estimators.regression_calibration import (
    CalibratedLevels,
    RegressionCalibration,
)
from meerr.estimators.semiparametric.fit import Semiparametric
from meerr.estimators.semiparametric.truncated import TruncatedScore
from meerr.estimators.simex import Simex
from meerr.estimators.two_phase import TwoPhase
from meerr.measurement.limits import Limited

_BUILT_IN: tuple[type[Fit], ...] = (
    *(Semiparametric, Moments, RegressionCalibration, Simex, TwoPhase),
    *(Naive, Direct),
)
ESTIMATORS = {estimator.name: estimator for estimator in _BUILT_IN}
# The first that serves a design stands in for the method of its name.
VARIANTS: tuple[type[Fit], ...] = (
    *(CorrectedWithin, NaiveWithin, InGroups),
    *(Share, DetectedRows, CorrectedLikelihood, ConditionalScore),
    *(OrdinalScore, CalibratedLevels, MetaRegression, ConstantCv, York),
    TruncatedScore,
)


def estimator_of(design: Design, method: str) -> type[Fit]:
    """Return the estimator that a method's name means for a design."""
    suited = (each for each in VARIANTS if each.name == method and each.serves(design))
    return next(suited, ESTIMATORS[method])


def applicable(design: Design) -> list[str]:
    """Return the methods that can fit a design."""
    return [m for m in ESTIMATORS if not estimator_of(design, m).refusal(design)]


def way_out(design: Design, *methods: str) -> str:
    """Name the first of some methods that can fit a design, or else what would help."""
    for name in methods:
        if not estimator_of(design, name).refusal(design):
            return f'method="{name}"'
    return "validation= with the true values of every noisy variable"


def last_resort(design: Design) -> str:
    """Say what would let some correction serve a model that none does."""
    problem, remedy = design.problem, ""
    if not problem.outcome.weighs_rows:
        return "Matched sets need an additive error, whose sd is stated or replicated."
    if Offer.GROUPS in problem.outcome.offers:
        return (
            "Rows in groups need smooth terms, and a normal error whose sd is stated, "
            "replicated or validated."
        )
    if Offer.PROPORTION in problem.measured.offers:
        return "Give each row's sd in a column, or fit the readings' logs."
    if isinstance(problem.measured, Limited):
        return (
            "Only the efficient score corrects a noisy reading with a limit. If the "
            "error is negligible, write N(0, 0), which fits the detected rows."
        )
    if problem.error_in_score:
        remedy = ", or state the error's sd, or write a second reading as a replicate"
    elif problem.measurement.is_calibrated and unmet(problem, [Offer.NOISE]):
        remedy = ", or state a plain normal error"
    return f"Give validation= with the true values of every noisy variable{remedy}."


def require_applicable(design: Design, method: str) -> None:
    """Refuse a method that cannot fit a design, naming the corrections that can."""
    reason = estimator_of(design, method).refusal(design)
    if reason is None:
        return
    others = [name for name in applicable(design) if ESTIMATORS[name].corrects]
    remedy = f"Use one of the methods {listing(others)}."
    if not others:
        remedy = f"No other correction serves this model either. {last_resort(design)}"
    raise InputError(f"method={method!r} {reason}. {remedy}")
