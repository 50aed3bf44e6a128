"""The estimators by name, and which of them can fit a design."""

from meerr.encoding.design import Design
from meerr.errors import InputError, listing
from meerr.estimators.base import Fit
from meerr.estimators.direct import Direct
from meerr.estimators.moments.fit import Moments
from meerr.estimators.naive import Naive
from meerr.estimators.regression_calibration import RegressionCalibration
from meerr.estimators.semiparametric.fit import Semiparametric
from meerr.estimators.simex import Simex
from meerr.estimators.two_phase import TwoPhase

_BUILT_IN: tuple[type[Fit], ...] = (
    *(Semiparametric, Moments, RegressionCalibration, Simex, TwoPhase),
    *(Naive, Direct),
)
ESTIMATORS = {estimator.name: estimator for estimator in _BUILT_IN}


def applicable(design: Design) -> list[str]:
    """Return the methods that can fit a design."""
    return [name for name, each in ESTIMATORS.items() if each.refusal(design) is None]


def require_applicable(design: Design, method: str) -> None:
    """Refuse a method that cannot fit a design, naming the corrections that can."""
    reason = ESTIMATORS[method].refusal(design)
    if reason is None:
        return
    others = [name for name in applicable(design) if ESTIMATORS[name].corrects]
    remedy = (
        f"Use one of the methods {listing(others)}."
        if others
        else "Use validation= for method='two_phase', or simplify the model."
    )
    raise InputError(f"method={method!r} {reason}. {remedy}")
