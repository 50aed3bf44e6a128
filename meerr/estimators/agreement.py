"""The efficient score held against the corrected score, which assumes less."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, row_dot
from meerr.core.influence import Influence
from meerr.estimators.record import Record
from meerr.inference.covariance import smallest_pvalue

# A difference under this share of a standard error is no evidence. Where the two
# estimators are alike, their difference is all second-order terms and tolerances.
_NEGLIGIBLE = 0.15


@dataclass(frozen=True)
class Agreement:
    """The test of Hausman, *Specification tests in econometrics*, by coefficient."""

    difference: Array  # the efficient estimates less the corrected, in users' units
    variance: Array  # of each difference
    efficient: Array  # the efficient estimates' variances
    corrected: Array  # and the corrected estimates'
    pvalue: float

    @classmethod
    def of(cls, record: Record) -> "Agreement | None":
        """Compare a fit with the corrected score, if that has a root."""
        other, problem = record.corrected, record.design.problem
        if other is None:
            return None
        span, unwhiten = problem.layout.span("mean"), record.design.coordinates.unwhiten

        def variances(influence: Influence) -> Array:
            return row_dot(unwhiten @ record.covariance(influence), unwhiten)

        own, theirs = record.fit.influence[span], other.influence[span]
        efficient, corrected = variances(own), variances(theirs)
        variance = variances(own - theirs) + _NEGLIGIBLE**2 * efficient
        difference = unwhiten @ (record.fit.theta - other.theta)[span]
        pvalue = smallest_pvalue(difference / np.sqrt(variance), problem.sampling)
        return cls(difference, variance, efficient, corrected, pvalue)

    @property
    def biases(self) -> Array:
        """The differences, in the efficient estimates' standard errors."""
        return np.asarray(self.difference / np.sqrt(self.efficient))
