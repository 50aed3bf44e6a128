"""What its checks say of the efficient score: whether the default should leave it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from meerr._subsample import is_large
from meerr.corrected.corrections import exact_polynomial, is_least_squares
from meerr.estimators.agreement import Agreement
from meerr.estimators.record import Record
from meerr.inference.hausman import LEAVE_FOR_DIFFERENCE

# The efficient score is left below the first p-value. From the second down to the
# first, its limits widen by a growing share of its distance from the corrected score.
LEAVE = 0.01
DOUBT = 0.15
_USUAL_COST = 2.0  # the corrected score's variance over the efficient score's
# A ratio of standard errors. An efficient score so imprecise is far from its model,
# and its checks have lost their power too.
_LESS_PRECISE = 1.5


class Test(Protocol):
    """A check of one assumption."""

    @property
    def name(self) -> str: ...

    @property
    def pvalue(self) -> float: ...

    @property
    def matters(self) -> bool: ...


class Checked(Protocol):
    """A record with the checks of its fit, which `meerr.checks` makes."""

    record: Record

    @property
    def of_outcome(self) -> Sequence[Test]: ...

    @property
    def of_errors(self) -> Sequence[Test]: ...

    @property
    def findings(self) -> Sequence[Test]: ...

    @property
    def agreement(self) -> Agreement | None: ...

    def reported_as(self, record: Record) -> Self: ...


@dataclass(frozen=True)
class Verdict:
    """What the checks say of the efficient score: the worst, and whether to leave."""

    cause: str
    pvalue: float
    leave: bool
    agreement: Agreement | None

    @classmethod
    def of(cls, checks: Checked) -> "Verdict":
        """Weigh the checks against the precision that leaving would cost."""
        problem, findings = checks.record.design.problem, checks.of_outcome
        # No correction is near enough to exact for any mean function, so there it
        # takes a departure that does harm to prefer one.
        if problem.link.forward is None:
            findings = [f for f in findings if f.matters and f.name != "mean form"]
        causes = {f"the check of the {f.name} fails": f.pvalue for f in findings}
        cause, pvalue = min(causes.items(), key=lambda c: c[1], default=("", 1.0))
        small = not is_large(problem.n)
        quick = is_least_squares(problem) or (small and exact_polynomial(problem))
        agreement = checks.agreement if pvalue < DOUBT or quick else None
        if agreement is None:
            return cls(cause, pvalue, False, None)
        # The more precision that leaving would cost, the more evidence it takes.
        cost = np.max(agreement.corrected / agreement.efficient)
        leave = pvalue < LEAVE * min(1.0, _USUAL_COST / cost)
        if agreement.pvalue < pvalue and not leave:
            cause = "its estimates differ from the efficient score's"
            pvalue = agreement.pvalue
            leave = pvalue < LEAVE_FOR_DIFFERENCE
        imprecise = agreement.efficient > _LESS_PRECISE**2 * agreement.corrected
        if imprecise.any() and not leave:
            cause, leave = "it is the more precise, which the model rules out", True
        return cls(cause, pvalue, leave, agreement)
