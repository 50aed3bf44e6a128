"""The efficient score held against the corrected score, which assumes less."""

from dataclasses import dataclass

import numpy as np

from meerr._arrays import Array, row_dot
from meerr.core.influence import Influence
from meerr.estimators.record import Record
from meerr.inference.hausman import Hausman


@dataclass(frozen=True)
class Agreement:
    """Hausman's test of the coefficients."""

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
        difference = unwhiten @ (record.fit.theta - other.theta)[span]
        apart = variances(own - theirs)
        test = Hausman.of(difference, apart, efficient, problem.sampling)
        return cls(difference, test.variance, efficient, corrected, test.pvalue)

    @property
    def biases(self) -> Array:
        """The differences, in the efficient estimates' standard errors."""
        return np.asarray(self.difference / np.sqrt(self.efficient))
